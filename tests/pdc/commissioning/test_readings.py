"""The readings that a report gives beside its checks, from short, long and senseless recordings."""

import json
import random
from dataclasses import replace

import numpy as np
import pytest

from pdc.commissioning.assessment import assess
from pdc.commissioning.bay import Expected, Origin
from pdc.commissioning.watch import SAMPLE, StreamSampler
from protocol.batches.shapes import end_to_end, rows_of
from tests.kit.bays import AMPS, VOLTS, Bay, having, polar, three, with_sequences

RNG = random.Random(0)
PLAIN = Bay(three(RNG, VOLTS, 132_790, 40) | three(RNG, AMPS, 400, 25), noise=1e-4)


def test_the_readings_are_the_analytic_ones():
    [readings] = replace(PLAIN.times(IC=0.7), noise=0).report()["readings"]
    assert [round(each["angle"]) for each in readings["phasors"]] == [0, -120, 120, -15, -135, 105]
    means = {(row["of"][0], row["name"]): row["mean"] for row in readings["derived"]}
    power = 2.7 * 132_790 * polar(400, 15) / 1e6
    wanted = {("V", "Line to line"): 230, ("I", "Active power"): power.real, ("I", "Reactive power"): power.imag}
    wanted |= {("I", "Power factor"): 0.9659, ("I", "Positive sequence"): 360, ("I", "Zero sequence"): 40}
    assert {key: means[key] for key in wanted} == pytest.approx(wanted, rel=1e-4)


def test_a_fault_in_a_long_recording_shows_in_the_ranges_and_fails_nothing():
    batch = end_to_end([replace(PLAIN, frames=3 * SAMPLE, frequency=60.2).decoded()])
    batch.values.polar[500:700, 1, 0] *= 0.1
    batch.values.polar[700:, :, 1] -= 0.5
    batch.values.stat[::2] = 0x8000  # as a PDC of twice its rate would send it
    watch = StreamSampler(batch.config)
    for first in range(0, len(batch.time), 77):
        watch.add(rows_of(batch, slice(first, first + 77)))
    report = assess([(watch, Origin())], Expected())
    assert not having(report, "fail") and "60.200 Hz" in having(report, "pass")["frequency"]
    volts, row = batch.values.polar[1::2, 1, 0], report["readings"][0]["phasors"][1]
    assert [row[key] for key in ("least", "mean", "greatest")] == pytest.approx(
        [volts.min(), volts.mean(), volts.max()]
    )
    assert len(next(watch.seen()).sample.frequency) == SAMPLE
    assert "one frame of every 2" in having(report, "pass")["status"]


@pytest.mark.filterwarnings("error")
def test_any_numbers_at_all_give_a_report():
    rng = np.random.default_rng(1)
    batch = with_sequences(PLAIN).decoded()
    clean = batch.values.polar.copy()
    for _ in range(300):
        batch.values.polar[:] = clean
        for _ in range(rng.integers(1, 6)):
            rows = slice(None) if rng.random() < 0.7 else slice(rng.integers(12))
            columns = slice(first := rng.integers(10), first + rng.integers(1, 4))
            batch.values.polar[rows, columns, rng.integers(2)] = rng.choice(
                [0, 0, 0, np.nan, np.inf, 3e38, 1e-44, -1, 1]
            )
        batch.values.frequency[:] = rng.choice([60, 60, 60, 0, np.nan, np.inf, 3e38])
        watch = StreamSampler(batch.config)
        watch.add(batch)
        report = assess([(watch, Origin())], Expected(*[(None, None), (230, 1e8)][rng.integers(2)]))
        json.dumps(report, allow_nan=False)
