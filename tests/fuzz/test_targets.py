"""Keeps the fuzzer's targets working, and holds what it has found."""

import os
import subprocess
import sys

import pytest

from tests.fuzz import phasors, targets, waveforms


@pytest.mark.parametrize("target", [targets.frames, targets.configuration, targets.capture])
def test_every_cut_of_every_seed_raises_only_our_errors(target):
    for seed in targets.seeds(target):
        for size in [*range(0, len(seed), 37), len(seed)]:
            target(seed[:size])


@pytest.mark.parametrize("target", [waveforms.comtrade, waveforms.datagrams, waveforms.waveform])
def test_every_cut_of_every_waveform_raises_only_our_errors(target):
    for seed in waveforms.seeds(target):
        for size in [*range(0, len(seed), 53), len(seed)]:
            target(seed[:size])


@pytest.mark.parametrize("target", [phasors.table, phasors.packed, phasors.phasor_record])
def test_cuts_of_every_phasor_file_raise_only_our_errors(target):
    for seed in phasors.seeds(target):
        assert target(seed) or seed.startswith(b"PK")  # A workbook needs an extra.
        for size in range(0, len(seed), len(seed) // 8):
            target(seed[:size])


def test_bounds_checks_reach_the_byte_loads():
    code = "import numba, numpy; from protocol.c37118.wire import load_u32 as f; "
    code += "numba.njit(lambda a: f(a, 5))(numpy.zeros(8, 'u1'))"
    result = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"NUMBA_BOUNDSCHECK": "1"}, capture_output=True
    )
    assert b"IndexError" in result.stderr
