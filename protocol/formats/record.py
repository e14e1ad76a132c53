"""The record: one JSON object for each frame."""

import json
from collections.abc import Iterator

from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.formats.cells import PmuColumns, Template, cells, columns_of

Parts = list[str | int]


class RecordFormat:
    """Records for one configuration. In a frame whose PMUs differ in time quality, each also states its own."""

    def __init__(self, config: StreamConfig) -> None:
        self._config = config
        self._templates: dict[tuple[bool, bool], Template] = {}

    def lines(self, batch: Batch) -> bytes:
        """JSON Lines."""
        if batch.qualities is None:
            return self._template(split=False, mixed=False).fill(cells(batch, b"null"))
        return b"".join(self._filled(batch, split=False))

    def pieces(self, batch: Batch) -> Iterator[tuple[bytes, list[bytes]]]:
        """Each frame's head and its PMUs' objects, from which ``record`` makes a record of any of them."""
        for text in self._filled(batch, split=True):
            head, *pmus = text.split(b"\n")
            yield head, pmus

    def _filled(self, batch: Batch, *, split: bool) -> Iterator[bytes]:
        for at, row in enumerate(cells(batch, b"null")):
            mixed = batch.qualities is not None and bool((batch.qualities[at] != batch.time_quality[at]).any())
            yield self._template(split=split, mixed=mixed).fill([row])

    def _template(self, *, split: bool, mixed: bool) -> Template:
        if (split, mixed) not in self._templates:
            config = self._config
            pmus = [_pmu(pmu, at, mixed) for pmu, at in zip(config.pmus, columns_of(config), strict=True)]
            head: Parts = ['{"time": "', 0, f'", "stream": {config.idcode}, "time_quality": ', 1, ', "pmus": ']
            body = [part for pmu in pmus for part in ("\n", *pmu)] if split else [*_listed(pmus), "}\n"]
            self._templates[split, mixed] = Template([*head, *body])
        return self._templates[split, mixed]


def _pmu(pmu: PmuConfig, at: PmuColumns, mixed: bool) -> Parts:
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


def record(head: bytes, pmus: bytes) -> bytes:
    return b"%b[%b]}" % (head, pmus)


def _listed(items: list[Parts]) -> Parts:
    parts: Parts = [part for item in items for part in (", ", *item)]
    return ["[", *parts[1:], "]"]
