"""The record: one JSON object for each frame."""

import json
from collections.abc import Iterator
from itertools import groupby, pairwise, starmap
from typing import NamedTuple

from protocol.batches.shapes import rows_of
from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.formats.template import CUT, TIME, TIME_QUALITY, Parts, PmuCells, Template, cells_of
from protocol.kernels import Integers

CLOSING = b"]}"
"""What follows a record's last PMU. It is as long as what follows each of the others."""


class Record(NamedTuple):
    """One frame as JSON."""

    text: memoryview
    cuts: Integers
    """Where each PMU's object starts, and then where the text ends."""

    def of_each_pmu(self, first: int = 0) -> list[bytes]:
        """The same record for each PMU alone, from the ``first`` on."""
        text, head = self.text, self.text[: self.cuts[0]]
        spans = pairwise(self.cuts[first:].tolist())
        return [b"".join((head, text[start : end - len(CLOSING)], CLOSING)) for start, end in spans]


class RecordFormat:
    """Records for one configuration. In a frame whose PMUs differ in time quality, each also states its own."""

    def __init__(self, config: StreamConfig) -> None:
        self._config = config
        self._templates: dict[tuple[bool, bool], Template] = {}

    def lines(self, batch: Batch) -> bytes:
        """JSON Lines."""
        return b"".join([self._template(cut=False, mixed=mixed).fill(run) for run, mixed in _runs(batch)])

    @property
    def line(self) -> Template:
        """The line of a frame whose PMUs have one time quality."""
        return self._template(cut=False, mixed=False)

    def records(self, batch: Batch) -> Iterator[Record]:
        """The record of each frame."""
        for run, mixed in _runs(batch):
            yield from starmap(Record, self._template(cut=True, mixed=mixed).fill_each(run))

    def _template(self, *, cut: bool, mixed: bool) -> Template:
        if (cut, mixed) not in self._templates:
            config = self._config
            pmus = [[CUT] * cut + _pmu(pmu, at, mixed) for pmu, at in zip(config.pmus, cells_of(config), strict=True)]
            head: Parts = ['{"time": "', TIME, f'", "stream": {config.idcode}, "time_quality": ', TIME_QUALITY]
            parts = [*head, ', "pmus": ', *_listed(pmus), "}" if cut else "}\n"]
            self._templates[cut, mixed] = Template(config, parts, has_nulls=True)
        return self._templates[cut, mixed]


def _runs(batch: Batch) -> Iterator[tuple[Batch, bool]]:
    """The batch in runs of frames, each with whether its PMUs differ in time quality."""
    if batch.qualities is None:
        yield batch, False
        return
    start = 0
    for mixed, run in groupby((batch.qualities != batch.time_quality[:, None]).any(axis=1).tolist()):
        end = start + len(list(run))
        yield rows_of(batch, slice(start, end)), mixed
        start = end


def _pmu(pmu: PmuConfig, at: PmuCells, mixed: bool) -> Parts:
    phasors: list[Parts] = [
        [f'{{"name": {json.dumps(phasor.name)}, "magnitude": ', magnitude, ', "angle": ', angle, "}"]
        for phasor, (magnitude, angle) in zip(pmu.phasors, at.phasors, strict=True)
    ]
    analogs: list[Parts] = [
        [f'{{"name": {json.dumps(analog.name)}, "value": ', value, "}"]
        for analog, value in zip(pmu.analogs, at.analogs, strict=True)
    ]
    parts: Parts = [f'{{"id": {pmu.idcode}, "station": {json.dumps(pmu.station)}, "stat": ', at.stat]
    if mixed:
        parts += [', "time_quality": ', at.time_quality]
    parts += [', "valid": ', at.valid, ', "frequency": ', at.frequency, ', "rocof": ', at.rocof]
    parts += [', "phasors": ', *_listed(phasors), ', "analogs": ', *_listed(analogs)]
    return [*parts, ', "digitals": ', *_listed([[word] for word in at.digitals]), "}"]


def _listed(items: list[Parts]) -> Parts:
    parts: Parts = [part for item in items for part in (", ", *item)]
    return ["[", *parts[1:], "]"]
