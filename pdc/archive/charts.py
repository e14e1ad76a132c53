"""Read an archive for the dashboard: from its summaries where buckets are wide enough, else frame by frame."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from pdc.archive import days, summaries
from pdc.archive.reader import Archive
from pdc.archive.summaries import COUNT, EMPTY, HIGH, LOW, MEAN
from pdc.charts.buckets import Buckets
from pdc.charts.feeds import Feed
from pdc.charts.frames import Frames
from pdc.charts.request import ChartRequest
from pdc.charts.signals import Signal, Signals
from protocol.batches.shapes import PerConfig
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.errors import InputError
from protocol.formats.merging import ChosenPiece
from protocol.formats.pieces import series_of

MAX_FRAMES = 5_000_000
MAX_PIECES = 200
"""A query reads at most so much frame by frame. Past it, angles are sampled from the summaries."""
MAX_BAND_VALUES = 40_000_000
MAX_BAND_SUMMARIES = 300_000
"""The same for the band of a whole fleet. Past either, it is left out."""
_DAY_SUMMARIES = 5  # A day's minutes are as many buckets as so many summaries have.
_LEVEL_PIECES = 8
_TOO_LONG = "that span is too long for that step: give a start and a step that are multiples of 2 s"


class _Chosen:
    """The parts of an archive that have some signals, under the keys that their PMUs have in the ``known`` fleet."""

    def __init__(self, archive: Archive, known: Signals, names: list[Signal], whole: str | None = None) -> None:
        """The PMU that has the key ``whole`` keeps all its channels."""
        ids = Counter(pmu.idcode for pmu in known.pmus.values())
        # A PMU is known by its id, whatever it was called. Where two share an id, only the name can tell them apart.
        keys = {(pmu.idcode, pmu.station if ids[pmu.idcode] > 1 else None): key for key, pmu in known.pmus.items()}
        channels = {(name.pmu, name.channel) for name in names}
        wanted = {name.pmu for name in names}

        def key_of(pmu: PmuConfig) -> str:
            return keys.get((pmu.idcode, None)) or keys.get((pmu.idcode, pmu.station), "")

        def narrowed(pmu: PmuConfig) -> PmuConfig:
            phasors = tuple(each for each in pmu.phasors if (key_of(pmu), each.name) in channels)
            analogs = tuple(each for each in pmu.analogs if (key_of(pmu), each.name) in channels)
            return pmu if key_of(pmu) == whole else replace(pmu, phasors=phasors, analogs=analogs, digitals=())

        def shape(origin: str, config: StreamConfig) -> StreamConfig:
            return replace(config, pmus=tuple(narrowed(pmu) for pmu in config.pmus if key_of(pmu) in wanted))

        self.signals = PerConfig(lambda config: Signals(config, list(map(key_of, config.pmus))))
        self._archive, self._shape = archive, shape
        self.parts = archive.parts(shape)

    def open_days(self, chosen: list[days.Day]) -> None:
        if chosen:
            self._archive.open_days(chosen)
            self.parts = self._archive.parts(self._shape)

    def by_day(self) -> tuple[dict[days.Day, list[ChosenPiece]], list[ChosenPiece]]:
        """The parts that are runs of each day, and the others."""
        rest = {part.piece: part for part in self.parts}
        runs = {day: [rest.pop(run) for run in day.runs if run in rest] for day in self._archive.days}
        return runs, list(rest.values())

    def summary(self, part: ChosenPiece, names: list[Signal]) -> np.ndarray | None:
        """Shaped (figures, buckets, names)."""
        columns = self.signals(part.config).find(names)
        # The columns of `Signals` are the series, by quantity.
        if (figures := part.piece.summary(part.rows[np.concatenate(series_of(part.config).rows)[columns]])) is None:
            return None
        return np.where((columns >= 0)[:, None, None], figures, EMPTY).T


def fill(archive: Archive, chart: ChartRequest, buckets: Buckets, *, is_band: bool = False) -> bool:
    """Returns whether the result is only sampled. Raises ``InputError`` if there is too much to read."""
    chosen = _Chosen(archive, chart.naming, chart.wanted)
    samples, most = None, MAX_BAND_VALUES if is_band else math.inf
    is_coarse = round(chart.step) % summaries.STEP == 0 and chart.start % summaries.STEP == 0
    chosen.open_days(_days_to_open(archive, chosen, chart, most))
    runs, parts = chosen.by_day()
    count = len(parts) + _DAY_SUMMARIES * sum(map(len, runs.values()))
    is_coarse &= not is_band or count * len(chart.wanted) <= MAX_BAND_SUMMARIES
    if runs and not is_coarse:
        raise InputError(_TOO_LONG)
    if is_coarse and (runs or not (chart.is_angle and _is_light(parts, most))):
        samples = np.full((chart.count, len(chart.wanted)), np.nan) if chart.is_angle else None
        add = partial(_summarised, chosen, chart, archive, buckets, samples)
        chosen.open_days([day for day, own in runs.items() if not add(own, days.STEP)])
        parts = [part for part in chosen.by_day()[1] if not add([part], summaries.STEP)]
    if not _is_light(parts, most):
        raise InputError(_TOO_LONG)
    for batch in archive.batches(parts):
        own = chosen.signals(batch.config)
        buckets.add(batch.time, chart.values(own, batch.time, own.table(batch)))
    if samples is not None:
        time = chart.start + np.arange(chart.count) * round(chart.step)
        buckets.add(time, chart.shown(time, samples))
    return samples is not None


def frames_of(archive: Archive, known: Signals, whole: str | None) -> Iterator[Frames]:
    """Each PMU at its own rate, with its main voltage; and one with all its channels."""
    chosen = _Chosen(
        archive, known, [*(Signal(key, "frequency") for key in known.pmus), *known.voltages.values()], whole
    )
    feeds = PerConfig(lambda config: Feed(chosen.signals(config)))
    for part in chosen.parts:
        if (table := part.load()) and len((table := table.between(archive.start, archive.end)).time):
            batch, feed = series_of(part.config).batch(table), feeds(part.config)
            yield Frames.of(feed, batch, feed.signals.table(batch))


def levels_in(archive: Archive, known: Signals, names: list[Signal]) -> dict[Signal, float]:
    """Each voltage's greatest median in a few of the pieces. One that is only noise in all of them has none."""
    chosen, levels = _Chosen(archive, known, names), np.zeros(len(names))
    for part in chosen.parts[:: -(len(chosen.parts) // _LEVEL_PIECES + 1)]:
        if (figures := chosen.summary(part, names)) is not None:
            values, jumps = figures[MEAN], figures[HIGH] - figures[LOW]
        elif table := part.load():
            signals = chosen.signals(part.config)
            values = signals.table(series_of(part.config).batch(table))[:, signals.find(names)]
            values, jumps = values[1:], 10 * abs(np.diff(values, axis=0))
        else:
            continue
        for at, (own, is_calm) in enumerate(zip(values.T, (jumps < values / 2).T, strict=True)):
            if 2 * is_calm.sum() > np.isfinite(own).sum():
                levels[at] = max(levels[at], np.median(own[is_calm]))
    return {name: level for name, level in zip(names, levels.tolist(), strict=True) if level}


def _is_light(parts: list[ChosenPiece], most_values: float, pieces: int = 0) -> bool:
    """``pieces`` is how many more the parts stand for."""
    frames, values = sum(each.piece.frames for each in parts), sum(each.piece.frames * len(each.rows) for each in parts)
    return len(parts) + pieces <= MAX_PIECES and frames <= MAX_FRAMES and values <= most_values


def _days_to_open(archive: Archive, chosen: _Chosen, chart: ChartRequest, most_values: float) -> list[days.Day]:
    """Those whose minutes would give a rougher answer than their segments do."""
    runs, parts = chosen.by_day()
    if chart.is_angle:  # If the span may be light enough, angles are read frame by frame.
        inside = {
            part: day.runs[part.piece]
            for day, own in runs.items()
            for part in own
            if archive.start <= part.piece.first and part.piece.last < archive.end
        }
        return list(runs) if _is_light([*parts, *inside], most_values, sum(inside.values()) - len(inside)) else []
    if not (scale := chart.scale):
        return []
    # A base may change within a minute. The scale has just one row for a span in which none does.
    spans = {day: [[run.first - run.first % days.STEP, run.last] for run in day.runs] for day in runs}
    return [day for day, own in spans.items() if len(scale(np.ravel(own))) > 1]


def _summarised(
    chosen: _Chosen,
    chart: ChartRequest,
    archive: Archive,
    buckets: Buckets,
    samples: np.ndarray | None,
    parts: list[ChosenPiece],
    step: int,
) -> bool:
    """Add the summaries of all the parts, whose buckets are ``step`` wide; or of none, if one cannot be read."""
    found = [figures for part in parts if (figures := chosen.summary(part, chart.wanted)) is not None]
    if len(found) < len(parts):
        return False
    for part, figures in zip(parts, found, strict=True):
        time = summaries.bucket_times(part.piece.first, part.piece.last, step)
        inside = slice(*np.searchsorted(time, [archive.start, archive.end - summaries.STEP // 2]))
        time, figures = time[inside], figures[:, inside]
        if samples is None:
            low, mean, high = (chart.shown(time, figures[each]) for each in (LOW, MEAN, HIGH))
            buckets.add_summaries(time, low, mean, high, np.where(np.isnan(mean), 0, figures[COUNT]))
        else:
            places, rest = np.divmod(time - chart.start, round(buckets.step))
            angles, (low, mean) = len(chart.phasors), figures[:, rest == 0][[LOW, MEAN]]
            # A minute keeps, with each angle, its magnitude's least in the first 2 s.
            sampled = np.hstack(
                [np.degrees(mean[:, :angles]), low[:, :angles] if step == days.STEP else low[:, angles:]]
            )
            samples[places[rest == 0]] = np.fmin(samples[places[rest == 0]], sampled)
    return True
