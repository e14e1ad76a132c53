"""The decoding and estimating kernels, beside the plain ways to do the same."""

import collections
import collections.abc
import re
import struct
import time
from binascii import crc_hqx

import numba
import numpy as np

from benchmarks import workload
from benchmarks.harness import SUBJECT_CORE, pinned
from pmu.estimators import ESTIMATORS, fir
from protocol.c37118.config_frames import unpack_config
from protocol.c37118.decoder import Decoder
from protocol.c37118.frames import FrameType
from protocol.kernels import aligned_zeros

FRAMES = 60_000  # a second of 1,000 PMUs


def fastest(*works, rounds=9):
    """The least CPU time of each, taking turns so that they meet the same machine."""
    best = [float("inf")] * len(works)
    with pinned(SUBJECT_CORE):
        for _ in range(rounds):
            for n, work in enumerate(works):
                started = time.process_time()
                work()
                best[n] = min(best[n], time.process_time() - started)
    return best


def decoder_of(cfg2):
    return Decoder(unpack_config(FrameType.CFG2, 1, cfg2[14:-2]))


def decode(figures):
    """batches of 60,000 frames of 100 bytes, with the CRC checked"""
    frames = [workload.data_frames(1, slot) for slot in range(FRAMES)]
    data, decoder, unpack = b"".join(frames), decoder_of(workload.cfg2(1)), struct.Struct(">HHHIIH20fHH").unpack

    def with_struct():
        for frame in frames:
            if crc_hqx(frame, 0xFFFF) == 0:
                unpack(frame)

    values = decoder.decode(data).values
    ours = np.hstack(
        [values.polar.reshape(FRAMES, -1), values.frequency, values.rocof, values.analogs, values.digitals]
    )
    assert np.array_equal(ours, [unpack(frame)[6:-1] for frame in frames])
    ours, theirs = fastest(lambda: decoder.decode(data), with_struct)
    figures.add(
        "decoding, per frame", 1e9 * ours / FRAMES, "ns", note=f"(struct and crc_hqx {1e9 * theirs / FRAMES:.0f} ns)"
    )
    figures.add("against struct.unpack with crc_hqx", theirs / ours, "times", at_least=4)

    # The synchrophasor package refuses absolute float FREQ, so both read the same frames with integer FREQ.
    collections.Sequence = collections.abc.Sequence
    from synchrophasor.frame import CommonFrame

    cfg2 = workload.cfg2(1, form=0x7)
    frames = [workload.frame(1, 1, frame[14:80] + struct.pack(">hh", -12, 25) + frame[88:-2], 1, 1) for frame in frames]
    data, decoder, config = b"".join(frames), decoder_of(cfg2), CommonFrame.convert2frame(cfg2)

    def with_package():
        return [CommonFrame.convert2frame(frame, config).get_measurements() for frame in frames[:1000]]

    np.testing.assert_allclose(
        decoder.decode(data).values.polar[:1000], [m["measurements"][0]["phasors"] for m in with_package()]
    )
    ours, theirs = fastest(lambda: decoder.decode(data), with_package)
    figures.add("against the synchrophasor package", (theirs / 1000) / (ours / FRAMES), "times", at_least=200)


def estimate(figures):
    """the filters at 60 frames/s and 4,800 samples/s, with frequency and ROCOF; numpy does the products alone"""
    for name in ("P", "M"):
        for pmus in (10, 1000):
            ours, theirs = _estimate(name, pmus)
            note = f"({ours:.0f} ns a channel; numpy {theirs:.0f} ns)"
            figures.add(
                f"{name} class, {6 * pmus:,} channels, against numpy", theirs / ours, "times", at_least=1, note=note
            )
    # A cached kernel cannot be disassembled, so compile it afresh with the same options.
    options = {key: value for key, value in fir._estimate.targetoptions.items() if key != "nopython"}
    fresh = numba.njit(fir._estimate.signatures[0], **options)(fir._estimate.py_func)
    found = re.findall(r"vfn?madd\w+ps\s.*%([yz]mm)|(fmla)\s+v", fresh.inspect_asm(fresh.signatures[0]))
    figures.add(
        "vector multiply-adds in the compiled kernel",
        len(found),
        at_least=1,
        note=f"({', '.join(sorted({''.join(f) for f in found}))})",
    )


def _estimate(name, pmus):
    estimator = ESTIMATORS[name](60, 60, 4800)
    angles = 2 * np.pi * (np.arange(estimator.length) / 80 - np.arange(6)[:, None] / 3)
    windows = aligned_zeros((pmus, 6, estimator.length))
    windows += np.cos(angles) + np.random.default_rng(0).normal(0, 0.001, windows.shape)
    floors, out, repeats = np.zeros(pmus), fir.Estimates.empty(pmus, 6), 2000 // pmus
    rows, taps = windows.reshape(6 * pmus, -1), np.ascontiguousarray(estimator.taps.T)
    voltages, currents = (np.ascontiguousarray(windows[:, at : at + 3]).reshape(3 * pmus, -1) for at in (0, 3))
    phasor_taps = np.ascontiguousarray(taps[:, :2])

    def repeated(work):
        return lambda: [work() for _ in range(repeats)]

    # numpy gets the best of three arrangements. Only the voltages need the derivative taps.
    ours, *theirs = fastest(
        repeated(lambda: estimator.estimate(windows, 0, floors, out)),
        repeated(lambda: rows @ taps),
        repeated(lambda: (voltages @ taps, currents @ phasor_taps)),
        repeated(lambda: (estimator.taps @ voltages.T, estimator.taps[:2] @ currents.T)),
    )
    np.testing.assert_allclose(out.phasors.ravel(), (rows @ phasor_taps) @ [1, 1j], atol=1e-4)
    return (1e9 * seconds / (6 * pmus * repeats) for seconds in (ours, min(theirs)))
