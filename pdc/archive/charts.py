"""Fill a chart's buckets from an archive: from its summaries where the buckets are wide enough, else frame by frame."""

from collections import Counter
from dataclasses import replace

import numpy as np

from pdc.archive import summaries
from pdc.archive.reader import Archive
from pdc.archive.summaries import COUNT, HIGH, LOW, MEAN
from pdc.charts.buckets import Buckets
from pdc.charts.request import ChartRequest
from pdc.charts.signals import Signals, wrapped
from protocol.batches.shapes import PerConfig
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.errors import InputError
from protocol.formats.merging import Part
from protocol.formats.pieces import series_of

MAX_FRAMES = 5_000_000
MAX_PIECES = 200
"""A query reads at most so much frame by frame. Past it, angles are sampled from the summaries."""


def fill(archive: Archive, chart: ChartRequest, live: Signals, buckets: Buckets) -> bool:
    """Returns whether the result is only sampled."""
    names = chart.wanted
    ids = Counter(pmu.idcode for pmu in live.pmus.values())
    # A PMU is known by its id, whatever it was called. Where two share an id, only the name can tell them apart.
    keys = {(pmu.idcode, pmu.station if ids[pmu.idcode] > 1 else None): key for key, pmu in live.pmus.items()}
    channels = {(name.pmu, name.channel) for name in names}
    wanted = {name.pmu for name in names}

    def key_of(pmu: PmuConfig) -> str:
        return keys.get((pmu.idcode, None)) or keys.get((pmu.idcode, pmu.station), "")

    def narrowed(pmu: PmuConfig) -> PmuConfig:
        phasors = tuple(each for each in pmu.phasors if (key_of(pmu), each.name) in channels)
        analogs = tuple(each for each in pmu.analogs if (key_of(pmu), each.name) in channels)
        return replace(pmu, phasors=phasors, analogs=analogs, digitals=())

    def shape(origin: str, config: StreamConfig) -> StreamConfig:
        return replace(config, pmus=tuple(narrowed(pmu) for pmu in config.pmus if key_of(pmu) in wanted))

    signals = PerConfig(lambda config: Signals(config, list(map(key_of, config.pmus))))
    parts = archive.parts(shape)
    is_coarse = round(chart.step) % summaries.STEP == 0 and chart.start % summaries.STEP == 0
    is_angle, samples = chart.is_angle, None
    if is_coarse and not (is_angle and _is_light(parts)):
        samples = np.full((chart.count, len(names)), np.nan) if is_angle else None
        parts = [
            part for part in parts if not _summarised(part, signals(part.config), chart, archive, buckets, samples)
        ]
    if not _is_light(parts):
        raise InputError("that span is too long for that step: give a start and a step that are multiples of 2 s")
    for batch in archive.batches(parts):
        own = signals(batch.config)
        buckets.add(batch.time, chart.values(own, own.table(batch)))
    if samples is not None:
        angles = wrapped(samples[:, :-1] - samples[:, -1:]) if chart.reference else samples
        buckets.add(chart.start + np.arange(chart.count) * round(chart.step), angles)
    return samples is not None


def _is_light(parts: list[Part]) -> bool:
    return len(parts) <= MAX_PIECES and sum(part.piece.frames for part in parts) <= MAX_FRAMES


def _summarised(
    part: Part, signals: Signals, chart: ChartRequest, archive: Archive, buckets: Buckets, samples: np.ndarray | None
) -> bool:
    columns = signals.find(chart.wanted)
    # The columns of `Signals` are the series, by quantity.
    rows = part.rows[np.concatenate(series_of(part.config).rows)[columns]]
    if (figures := part.piece.summary(rows)) is None:
        return False
    time = summaries.bucket_times(part.piece.first, part.piece.last)
    inside = (time >= archive.start) & (time + summaries.STEP // 2 < archive.end)
    figures = np.where((columns >= 0)[:, None, None], figures, (np.nan, np.nan, np.nan, 0))[:, inside].T
    if samples is None:
        buckets.add_summaries(time[inside], figures[LOW], figures[MEAN], figures[HIGH], figures[COUNT])
    else:
        places, rest = np.divmod(time[inside] - chart.start, round(buckets.step))
        samples[places[rest == 0]] = np.fmin(samples[places[rest == 0]], np.degrees(figures[MEAN][rest == 0]))
    return True
