"""The record: one JSON object for each frame."""

import json
from collections.abc import Iterator
from functools import cached_property

from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.formats.cells import Template, cells, columns_of

Parts = list[str | int]


class RecordFormat:
    """Records for one configuration."""

    def __init__(self, config: StreamConfig) -> None:
        pmus = []
        for pmu, at in zip(config.pmus, columns_of(config), strict=True):
            phasors: list[Parts] = [
                [f'{{"name": {json.dumps(phasor.name)}, "magnitude": ', magnitude, ', "angle": ', angle, "}"]
                for phasor, (magnitude, angle) in zip(pmu.phasors, at.phasors, strict=True)
            ]
            analogs: list[Parts] = [
                [f'{{"name": {json.dumps(analog.name)}, "value": ', value, "}"]
                for analog, value in zip(pmu.analogs, at.analogs, strict=True)
            ]
            parts: Parts = [f'{{"id": {pmu.idcode}, "station": {json.dumps(pmu.station)}, "stat": ', at.stat]
            parts += [', "valid": ', at.valid, ', "frequency": ', at.frequency, ', "rocof": ', at.rocof]
            parts += [', "phasors": ', *_listed(phasors), ', "analogs": ', *_listed(analogs)]
            pmus.append([*parts, ', "digitals": ', *_listed([[word] for word in at.digitals]), "}"])
        head: Parts = ['{"time": "', 0, f'", "stream": {config.idcode}, "time_quality": ', 1, ', "pmus": ']
        self._whole: Parts = [*head, *_listed(pmus), "}\n"]
        self._pieces: Parts = [*head, *(part for pmu in pmus for part in ("\n", *pmu))]

    @cached_property
    def _line(self) -> Template:
        return Template(self._whole)

    @cached_property
    def _split_line(self) -> Template:
        return Template(self._pieces)

    def lines(self, batch: Batch) -> bytes:
        """JSON Lines."""
        return self._line.fill(cells(batch, b"null"))

    def pieces(self, batch: Batch) -> Iterator[tuple[bytes, list[bytes]]]:
        """Each frame's head and its PMUs' objects, from which ``record`` makes a record of any of them."""
        for row in cells(batch, b"null"):
            head, *pmus = self._split_line.fill([row]).split(b"\n")
            yield head, pmus


def record(head: bytes, pmus: bytes) -> bytes:
    return b"%b[%b]}" % (head, pmus)


def _listed(items: list[Parts]) -> Parts:
    parts: Parts = [part for item in items for part in (", ", *item)]
    return ["[", *parts[1:], "]"]
