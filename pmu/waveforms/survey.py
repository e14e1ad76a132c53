"""A look at a record's first seconds, for what its header does not say."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from pmu.waveforms.base import LEAST_CYCLE, Block
from pmu.waveforms.resample import resampled
from protocol.errors import InputError
from protocol.kernels import Doubles

_RATE = 1200
_PIECE = _RATE // 10  # A whole number of cycles at 50 and at 60 Hz.
_SECONDS = 10
_MOST_VALUES = 2**24
_FREQUENCIES = np.arange(44.0, 67.0)
_SOME_TONE, _TONAL = 0.15, 0.6  # shares of a channel's power. A rectifier's current has little of its fundamental.


class Survey(NamedTuple):
    nominal: int | None
    """50 or 60, unless no channel has a tone near either."""
    rate: float
    """The highest sample rate that was seen."""
    levels: Doubles
    """Each channel's highest RMS over a tenth of a second, without its offset."""
    tonal: np.ndarray
    """Whether each channel is mostly a tone near 50 or 60 Hz."""


def is_fast_enough(rate: float, nominal: int) -> bool:
    return rate >= 0.98 * LEAST_CYCLE * nominal


def survey(blocks: Iterable[Block], place: object) -> Survey:
    seen: list[Block] = []
    rate = seconds = values = 0.0
    for block in blocks:
        rate = max(rate, block.rate)
        if is_fast_enough(block.rate, 50):
            seen.append(block.part(slice(0, int(_SECONDS * block.rate))))
            seconds, values = seconds + len(block.times) / block.rate, values + block.samples.size
        if seconds >= _SECONDS or values >= _MOST_VALUES or len(seen) > 10_000:
            break
    if not seen:
        raise too_slow(place, rate, 50)
    channels = len(seen[0].samples)
    fitted, power, levels = np.zeros((channels, len(_FREQUENCIES))), np.zeros(channels), np.zeros(channels)
    for piece in _pieces(seen, [0.0] * channels):
        piece = np.nan_to_num(piece)
        piece -= piece.mean(axis=1, keepdims=True)
        angles = 2 * np.pi / _RATE * np.outer(_FREQUENCIES, np.arange(piece.shape[1]))
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        bases = np.linalg.qr(waves - waves.mean(axis=1, keepdims=True)).Q
        fitted += ((piece @ bases) ** 2).sum(axis=-1).T
        power += (piece**2).sum(axis=1)
        levels = np.maximum(levels, piece.std(axis=1))
    shares = fitted / np.maximum(power, 1e-300)[:, None]
    nominal = 50 if _FREQUENCIES[(shares**4).sum(axis=0).argmax()] < 55 else 60
    return Survey(nominal if shares.max() > _SOME_TONE else None, rate, levels, shares.max(axis=1) > _TONAL)


def too_slow(place: object, rate: float, nominal: int) -> InputError:
    hint = ". If its times are not in seconds, name their unit, as in 'time (ms)', or give --sample-rate"
    return InputError(
        f"{place} has {rate:.6g} samples/s, and a phasor at {nominal} Hz needs {LEAST_CYCLE * nominal} or more"
        + (hint if rate < 50 else "")
    )


def _pieces(blocks: Sequence[Block], skews: Sequence[float]) -> Iterable[Doubles]:
    runs: list[list[Doubles]] = []
    end = None
    for even in resampled(blocks, _RATE, skews):
        if even.first != end:
            runs.append([])
        runs[-1].append(even.samples)
        end = even.first + even.samples.shape[1]
    for run in runs[:100]:
        samples = np.concatenate(run, axis=1)
        if samples.shape[1] >= _RATE // 70:
            yield from np.array_split(samples, max(samples.shape[1] // _PIECE, 1), axis=1)
