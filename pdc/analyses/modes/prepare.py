"""From signals as they were recorded to samples that a method can trust."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdc.analyses.modes.signals import ANGLE, CURRENT_ANGLE, FREQUENCY, Channel, MeasuredChannels, check_size
from protocol.kernels import Doubles, Flags
from protocol.text import listed, plural

MAX_HOLE = 2
"""Lost samples in a row that are filled in, if they last no more than 0.1 s. Anything longer is a gap."""
COMPONENTS = 8
_GAP_SECONDS = 5  # of a long gap are kept as empty rows, which is more than any smoothing reaches across


@dataclass(frozen=True, eq=False)
class EvenSamples:
    """Evenly spaced rows. A gap is rows of NaN, though a long one has fewer than its time would need."""

    channels: list[Channel]
    values: Doubles
    time: Doubles
    rate: float

    def rows(self, rows: slice) -> Self:
        return replace(self, values=self.values[rows], time=self.time[rows])

    def columns(self, columns: list[int]) -> Self:
        return replace(self, channels=[self.channels[i] for i in columns], values=self.values[:, columns])

    def of_kind(self, *kinds: str) -> list[int]:
        return [i for i, channel in enumerate(self.channels) if channel.kind in kinds]

    @property
    def seconds(self) -> float:
        return len(self.time) / self.rate


def lay_out(signals: MeasuredChannels, columns: list[int], rows: slice, notes: list[str]) -> EvenSamples:
    """Put each row at its own time, unwrap the angles, and fill the smallest holes."""
    slots = signals.slots[rows]
    steps = np.minimum(np.diff(slots, prepend=slots[0]), MAX_HOLE + 2 + math.ceil(_GAP_SECONDS * signals.rate))
    places = np.cumsum(steps)
    check_size(places[-1] + 1, len(columns))
    values = np.full((places[-1] + 1, len(columns)), np.nan)
    values[places] = signals.values[rows, columns]
    time = signals.origin + np.interp(np.arange(len(values)), places, slots) / signals.rate
    window = EvenSamples([signals.channels[i] for i in columns], values, time, signals.rate)
    for column in window.of_kind(ANGLE, CURRENT_ANGLE):
        known = ~np.isnan(values[:, column])
        values[known, column] = np.unwrap(values[known, column], period=360)
    return without_holes(window, notes)


def without_holes(window: EvenSamples, notes: list[str]) -> EvenSamples:
    """Fills them in place."""
    if filled := sum(_fill_holes(column, min(MAX_HOLE, int(0.101 * window.rate))) for column in window.values.T):
        notes.append(f"{plural(filled, 'lone missing value')} interpolated")
    return window


def _fill_holes(values: Doubles, longest: int) -> int:
    """With the cubic through the two samples on either side."""
    known = np.flatnonzero(~np.isnan(values))
    steps, filled = np.diff(known), 0
    if len(known) in range(4) or len(known) == len(values):
        return 0
    for size in range(1, longest + 1):
        near = np.maximum(steps[:-2], steps[2:]) <= longest + 1
        nodes = sliding_window_view(known, 4)[(steps[1:-1] == size + 1) & near]
        for offset in range(1, size + 1):
            at = nodes[:, 1] + offset
            values[at] = sum(
                values[nodes[:, i]]
                * np.prod([(at - nodes[:, j]) / (nodes[:, i] - nodes[:, j]) for j in range(4) if j != i], axis=0)
                for i in range(4)
            )
        filled += size * len(nodes)
    return filled


def runs(flags: Flags) -> list[slice]:
    """The stretches that are true."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return [slice(int(first), int(end)) for first, end in edges.reshape(-1, 2)]


def complete_part(
    window: EvenSamples, shortest: float | None, notes: list[str], weights: Doubles | None = None
) -> tuple[EvenSamples, list[slice]]:
    """Channels, and stretches in which none of them lacks a value: the longest, or all of ``shortest`` seconds.

    A channel with gaps of its own is left out if that keeps more than cutting the time would. ``weights``
    says what each row is worth, if they are not all alike.
    """
    present = ~np.isnan(window.values)
    by_gaps = np.argsort(-present.sum(axis=0), kind="stable")
    together = np.ones(len(present), bool)
    totals = np.cumsum(np.insert(np.ones(len(present)) if weights is None else weights, 0, 0))

    def size(run: slice) -> float:
        return float(totals[run.stop] - totals[run.start])

    best: tuple[float, int, list[slice]] = 0, len(by_gaps), []
    for count, column in enumerate(by_gaps, 1):
        together &= present[:, column]
        found = sorted(runs(together), key=size, reverse=True)
        found = found[:1] if shortest is None else [r for r in found if r.stop - r.start >= shortest * window.rate]
        if (worth := sum(map(size, found)) * math.sqrt(count)) > best[0]:
            best = worth, count, sorted(found, key=lambda run: run.start)
    _, count, stretches = best
    _note_left_out(window, by_gaps[count:].tolist(), "for missing values", notes)
    return window.columns(sorted(by_gaps[:count].tolist())), stretches


def distinct(window: EvenSamples, rows: list[slice], notes: list[str]) -> EvenSamples:
    """Without the channels that are straight lines, or that repeat another, as a substation's frequencies often do."""
    values = np.concatenate([window.values[run] for run in rows])
    flat = np.flatnonzero(np.ptp(np.diff(values, axis=0), axis=0) <= 1e-13 * abs(values).max(axis=0) + 1e-100).tolist()
    firsts = {hash(values[:, i].tobytes()): i for i in reversed(range(values.shape[1])) if i not in flat}
    kept = sorted(firsts.values())
    _note_left_out(window, flat, "as constant", notes)
    _note_left_out(window, sorted(set(range(values.shape[1])) - {*kept, *flat}), "as repeating another", notes)
    return window.columns(kept)


def _note_left_out(window: EvenSamples, columns: list[int], why: str, notes: list[str]) -> None:
    if columns:
        names = listed((window.channels[i].name for i in columns), 3)
        notes.append(f"{plural(len(columns), 'signal')} left out {why}: {names}")


def relative(window: EvenSamples, *kinds: str) -> Doubles:
    """The values, with those of these kinds less their mean across the PMUs, which is mostly drift."""
    values = window.values.copy()
    for kind in kinds:
        if len(columns := window.of_kind(kind)) > 1:
            values[:, columns] -= values[:, columns].mean(axis=1, keepdims=True)
    return values


def views(window: EvenSamples) -> list[Doubles]:
    """Where to look for modes: among the differences, and then in the common frequency that those leave out."""
    found = [relative(window, ANGLE, CURRENT_ANGLE, FREQUENCY)]
    if len(columns := window.of_kind(FREQUENCY)) > 1:
        common = np.zeros_like(window.values)
        common[:, columns] = window.values[:, columns].mean(axis=1, keepdims=True)
        found.append(common)
    return found


def scales(channels: list[Channel], values: Doubles) -> Doubles:
    """A factor for each channel that gives every unit an equal say, and keeps the sizes within a unit."""
    energies, factors = (values**2).mean(axis=0), np.ones(len(channels))
    groups: dict[tuple[str, str], list[int]] = {}
    for i, channel in enumerate(channels):
        groups.setdefault(channel[1:], []).append(i)
    for columns in groups.values():
        factors[columns] = 1 / (math.sqrt(energies[columns].sum()) or 1)
    return factors


def principal_axes(values: Doubles, most: int = COMPONENTS) -> Doubles:
    """Shaped (channels, components), strongest first."""
    _, sizes, axes = np.linalg.svd(values, full_matrices=False)
    return np.asarray(axes[: min(most, max(1, (sizes > 1e-9 * sizes[0]).sum()))].T)


def decimated(values: Doubles, factor: int) -> Doubles:
    """Every so many samples, after a low-pass filter. Its ends are dropped, so the poles stay exactly as they were."""
    if factor == 1:
        return values
    taps = np.sinc(np.arange(-3 * factor, 3 * factor + 1) / factor) * np.hamming(6 * factor + 1)
    return np.asarray(sliding_window_view(values, len(taps), axis=0)[::factor] @ (taps / taps.sum()))
