"""The record: one JSON object for each frame."""

import json

from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.formats.cells import Template, cells, columns_of

Parts = list[str | int]


class RecordFormat:
    """JSON Lines for one configuration."""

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
        self._template = Template([*head, *_listed(pmus), "}\n"])

    def lines(self, batch: Batch) -> bytes:
        return self._template.fill(cells(batch, b"null"))


def _listed(items: list[Parts]) -> Parts:
    parts: Parts = [part for item in items for part in (", ", *item)]
    return ["[", *parts[1:], "]"]
