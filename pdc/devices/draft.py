"""A device table to start from, made of what some devices send, with each guess marked. No I/O."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from statistics import median_high
from typing import NamedTuple

import numpy as np

from pdc.devices.diagnosis import FREQUENCY_RANGE
from pdc.devices.names import labels_of
from pdc.devices.rows import CHANNEL_COLUMNS, COLUMNS, name_cell
from protocol.c37118.config import PmuConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.status import DATA_ERROR
from protocol.phases import Component, identify, main_voltage
from protocol.text import csv_cell, printable

# Common nominal voltages, line to line
_LEVELS = [0.208, 0.4, 0.48, 0.69, 3.3, 4.16, 6.6, 10, 11, 12.47, 13.8, 15, 20, 22, 25, 33, 34.5, 46, 66, 69]
_LEVELS += [110, 115, 132, 138, 150, 161, 220, 230, 275, 330, 345, 380, 400, 500, 735, 765, 1000]
_NEAR = 0.06
_OTHER_LEVEL = 1.3
_PHASES = {Component.POSITIVE: "1", Component.NEGATIVE: "2", Component.ZERO: "0", Component.NEUTRAL: "N"}
_PHASES |= {each: each.value for each in (Component.A, Component.B, Component.C)}
_AT_NOMINAL = (Component.POSITIVE, Component.A, Component.B, Component.C, Component.LINE_TO_LINE)


class SampledStream(NamedTuple):
    """Some frames of one stream, and the address or file that they came from."""

    origin: str
    batch: Batch


@dataclass
class Draft:
    """An entry of a PMU or a channel. A note goes with a key."""

    values: dict[str, str | float | bool]
    notes: dict[str, str] = field(default_factory=dict)
    channels: list["Draft"] = field(default_factory=list)

    def guess(self, key: str, value: str | float | bool, reason: str) -> None:
        self.values[key], self.notes[key] = value, f"guess: {reason}"


def drafts_of(samples: Sequence[SampledStream]) -> list[Draft]:
    """An entry for each PMU. One whose id is taken gets a free one, with the remap that it needs."""
    pmus = [pmu for sample in samples for pmu in sample.batch.config.pmus]
    used, stations = {pmu.idcode for pmu in pmus}, Counter(pmu.station for pmu in pmus)
    drafts: dict[int, Draft] = {}
    for origin, batch in samples:
        own: dict[int, Draft] = {}
        for pmu, magnitudes, frequency in _measured(batch):
            if pmu.idcode in own:
                own[pmu.idcode].notes["id"] = f"clash: {origin} has several PMUs with this id, and this applies to all"
                continue
            draft, idcode = _draft(pmu, magnitudes, frequency), pmu.idcode
            if idcode in drafts:
                free = (each for each in chain(range(idcode + 100, 65535, 100), range(1, 65535)) if each not in used)
                used.add(idcode := next(free, idcode))
                cure = f"add ?remap={pmu.idcode}:{idcode} to the address of {origin}"
                draft.guess("id", idcode, f"its own id, {pmu.idcode}, clashes with another PMU's; {cure}")
            if stations[pmu.station] > 1 and "station" in draft.values:
                draft.notes["station"] = "another station has this name too"
            own[pmu.idcode] = drafts[idcode] = draft
    return list(drafts.values())


def _measured(batch: Batch) -> Iterator[tuple[PmuConfig, np.ndarray, np.ndarray]]:
    """Each PMU, with the magnitudes and the frequency of its valid frames."""
    first = 0
    for column, pmu in enumerate(batch.config.pmus):
        valid = batch.values.stat[:, column] & DATA_ERROR == 0
        yield pmu, batch.values.polar[valid, first : first + len(pmu.phasors), 0], batch.values.frequency[valid, column]
        first += len(pmu.phasors)


def _draft(pmu: PmuConfig, magnitudes: np.ndarray, frequency: np.ndarray) -> Draft:
    draft = Draft({"id": pmu.idcode})
    if pmu.station.strip() and pmu.station.isprintable():
        draft.values["station"] = pmu.station.strip()
    if magnitudes.size and not magnitudes.any():
        if not (abs(frequency - pmu.nominal) < FREQUENCY_RANGE * pmu.nominal).any():
            draft.guess("drop", True, "idle, since its phasors are all zero and it has no frequency")
            return draft
        draft.notes["id"] = "its phasors are all zero: drop it if it is idle"
    verdicts, main = identify(pmu), main_voltage(pmu)
    kvs = [
        _kilovolts(magnitudes[:, at], verdict.component)
        if not pmu.phasors[at].is_current and verdict.component in (*_AT_NOMINAL, *[Component.UNKNOWN] * (at == main))
        else None
        for at, verdict in enumerate(verdicts)
    ]
    if kv := median_high(filter(None, kvs)) if any(kvs) else None:
        draft.guess("kv", *_nominal(kv))
    for key, limit in (("latitude", 90), ("longitude", 180)):
        if abs(getattr(pmu, key)) <= limit and (pmu.latitude or pmu.longitude):
            draft.values[key] = float(str(np.float32(getattr(pmu, key))))
    draft.channels = [Draft({"name": label}) for label in labels_of(pmu)[: len(pmu.phasors) + len(pmu.analogs)]]
    for channel, verdict, own in zip(draft.channels, verdicts, kvs, strict=False):
        if (phase := _PHASES.get(verdict.component)) and verdict.stated:
            channel.values["phase"] = phase
        elif phase:
            channel.guess("phase", phase, "the phase is from its name")
        else:
            is_known = verdict.component is Component.LINE_TO_LINE
            channel.notes["name"] = "guess: line to line, from its name" if is_known else "its phase is not known"
        if kv and own and not 1 / _OTHER_LEVEL < own / kv < _OTHER_LEVEL:
            channel.guess("kv", *_nominal(own))
    return draft


def _kilovolts(magnitudes: np.ndarray, component: Component) -> float | None:
    """Line to line. None for a dead bus, or a value that no bus has."""
    if not len(magnitudes := magnitudes[np.isfinite(magnitudes)]):
        return None
    kv = float(np.median(magnitudes)) / 1000 * (1 if component is Component.LINE_TO_LINE else math.sqrt(3))
    return kv if 0.05 < kv < 1500 else None


def _nominal(kv: float) -> tuple[float, str]:
    nearest = min(_LEVELS, key=lambda level: abs(math.log(kv / level)))
    return nearest if abs(kv / nearest - 1) < _NEAR else float(f"{kv:.3g}"), f"it measures {kv:.4g} kV, line to line"


def as_toml(drafts: Sequence[Draft]) -> str:
    def pair(key: str, value: object) -> str:
        return f"{key} = {json.dumps(value, ensure_ascii=False)}"

    def remarked(line: str, note: str) -> str:
        return f"{line}  # {printable(note)}" if note else line

    lines = ["# A device table to start from. Check each guess: the PDC takes whatever is here as stated."]
    for draft in drafts:
        lines += ["", "[[pmu]]"]
        lines += [remarked(pair(key, value), draft.notes.get(key, "")) for key, value in draft.values.items()]
        channels = [
            remarked(f"    {{ {', '.join(pair(*item) for item in each.values.items())} }},", _note(each))
            for each in draft.channels
        ]
        lines += ["channels = [", *channels, "]"] if channels else []
    return "\n".join(lines) + "\n"


def as_csv(drafts: Sequence[Draft]) -> str:
    def cell(value: object) -> str:
        return name_cell(value) if isinstance(value, str) else "" if value is None else str(value).lower()

    def line(values: dict[str, object], note: str) -> str:
        return ",".join([*(cell(values.get(column)) for column in COLUMNS[:-1]), csv_cell(note)])

    lines = [",".join(COLUMNS)]
    for draft in drafts:
        lines.append(line(dict(draft.values), _note(draft)))
        for each in draft.channels:
            values = {column: each.values.get(key) for column, key in CHANNEL_COLUMNS.items()}
            lines.append(line({"id": draft.values["id"], **values}, _note(each)))
    return "\n".join(lines) + "\n"


def _note(draft: Draft) -> str:
    return ". ".join(draft.notes.values())
