"""``/api/history``: chosen signals over a span, thinned to buckets that keep their extremes."""

import asyncio
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from aiohttp import web

from pdc.batches.choice import Choice, selects
from pdc.monitor.buckets import Buckets
from pdc.monitor.desk import Desk
from pdc.monitor.signals import QUANTITIES, Signal, Signals, analog_signals, phasor_signals, wrapped
from pdc.web.query import Query, as_json
from protocol.c37118.slots import SECOND, per_second
from protocol.errors import InputError
from protocol.kernels import Doubles, Integers, Singles

MAX_SERIES = 100
MAX_POINTS = 10_000
MAX_WAITING = 50

_PARAMETERS = ("quantity", "pmus", "channels", "unit", "reference", "relative", "fleet")
_SPAN = ("start", "end", "seconds", "step", "points")
_UNITS = {"frequency": "Hz", "rocof": "Hz/s", "angle": "deg", "value": ""}

Part = tuple[Signals, Integers, Singles]


@dataclass
class Question:
    names: list[Signal]
    scales: Doubles
    """What each is divided by."""
    reference: Signal | None
    start: int
    step: float
    count: int

    def buckets(self, signals: int) -> Buckets:
        circular = any(name.quantity == "angle" for name in self.names)
        return Buckets(self.start, self.step, self.count, signals, circular=circular)


class History:
    def __init__(self, desk: Desk) -> None:
        self._desk = desk
        self._turn = asyncio.Semaphore(2)
        self._waiting = 0

    async def answer(self, request: web.Request) -> web.Response:
        query, monitor = Query(request, _PARAMETERS + _SPAN), self._desk.monitor
        signals, span = monitor.signals, monitor.recent.span
        if not (signals and span):
            return as_json({"start": None, "step": None, "series": []})
        if self._waiting >= MAX_WAITING:
            raise web.HTTPServiceUnavailable(text=f"{MAX_WAITING} queries are waiting, which is the limit\n")
        question = self._question(query, signals, span[1], _chosen(query, signals, query.items("pmus")))
        if len(question.names) > MAX_SERIES:
            raise InputError(f"{len(question.names):,} signals are over the limit of {MAX_SERIES}: choose with pmus")
        everyone = (
            self._question(query, signals, span[1], _chosen(query, signals, None)) if query.flag("fleet") else None
        )
        buckets = question.buckets(len(question.names))
        parts = list(monitor.recent.between(buckets.start, buckets.end))

        def work() -> dict[str, Any]:
            for time, values in _values(question, parts):
                buckets.add(time, values)
            series = zip(question.names, buckets.results(question.scales), strict=True)
            report = {"start": question.start / SECOND, "step": question.step / SECOND}
            described = [_describe(name, signals, query.flag("relative")) | figures for name, figures in series]
            return report | {"series": described} | ({"fleet": _envelope(everyone, parts)} if everyone else {})

        self._waiting += 1
        try:
            async with self._turn:
                return as_json(await asyncio.to_thread(work))
        finally:
            self._waiting -= 1

    def _question(self, query: Query, signals: Signals, newest: int, names: list[Signal]) -> Question:
        levels, reference = self._desk.monitor.levels, None
        if key := query.text("reference"):
            if key not in signals.voltages or query.word("quantity", QUANTITIES) != "angle":
                raise InputError(f"a reference is for angles, and is the id of a PMU with a voltage; not {key!r}")
            reference = signals.voltages[key]._replace(quantity="angle")
        scales = levels.at(levels.find(names)) if levels and query.flag("relative") else np.ones(len(names))
        return Question(names, scales, reference, *_span(query, newest, SECOND / per_second(signals.config.rate)))


def _span(query: Query, newest: int, period: float) -> tuple[int, float, int]:
    seconds, step = query.number("seconds", 1e-3, 1e9), query.number("step", 1e-3, 1e9)
    start, end = query.time("start"), query.time("end")
    if end is None:
        end = start + round(seconds * SECOND) if start is not None and seconds else newest + round(period)
    if start is None:
        start = end - round((seconds or 60) * SECOND)
    if end <= start:
        raise InputError("the end must be after the start")
    # By default a bucket is a whole number of frames, so that each holds as many.
    points = query.number("points", 1, MAX_POINTS) or 1000
    width = step * SECOND if step else period * max(math.ceil((end - start) / points / period - 1e-3), 1)
    count = max(math.ceil((end - start) / width - 1e-3), 1)
    if count > MAX_POINTS:
        raise InputError(f"{count:,} points are over the limit of {MAX_POINTS:,}: lengthen the step")
    return start, width, count


def _chosen(query: Query, signals: Signals, pmus: list[str] | None) -> list[Signal]:
    quantity, channels = query.word("quantity", QUANTITIES) or "frequency", query.items("channels")
    unit, names = query.word("unit", ("v", "a")), list[Signal]()
    if pmus and all(key in signals.pmus for key in pmus):
        keys = list(dict.fromkeys(pmus))
    else:
        choice = Choice(pmus)
        keys = [key for key, pmu in signals.pmus.items() if choice.has(pmu)]
        if not keys:
            raise InputError(choice.unmatched([signals.config]))
    for key in keys:
        pmu = signals.pmus[key]
        if quantity in ("frequency", "rocof"):
            names.append(Signal(key, quantity))
        elif quantity == "value":
            names += [name for name in analog_signals(key, pmu) if selects(channels, pmu, name.channel)]
        elif channels or unit:
            for name, phasor in zip(phasor_signals(key, pmu, quantity), pmu.phasors, strict=True):
                if selects(channels, pmu, name.channel) and unit in (None, "a" if phasor.is_current else "v"):
                    names.append(name)
        elif key in signals.voltages:
            names.append(signals.voltages[key]._replace(quantity=quantity))
    return names


def _describe(name: Signal, signals: Signals, relative: bool) -> dict[str, Any]:
    pmu, unit = signals.pmus[name.pmu], _UNITS.get(name.quantity)
    if unit is None:
        phasor = [each for each in pmu.phasors if each.name == name.channel][name.turn]
        unit = "pu" if relative else "A" if phasor.is_current else "V"
    return {"key": name.pmu, "id": pmu.idcode, "station": pmu.station, "channel": name.channel, "unit": unit}


def _values(question: Question, parts: list[Part]) -> Iterator[tuple[Integers, np.ndarray]]:
    known, columns = None, np.zeros(0, np.int64)
    for signals, time, table in parts:
        if signals is not known:
            known, columns = signals, signals.find(question.names)
        values = table[:, columns]
        yield time, wrapped(values - table[:, signals.find([question.reference])]) if question.reference else values


def _envelope(question: Question, parts: list[Part]) -> dict[str, np.ndarray]:
    """The least and the greatest of the whole fleet, so that no PMU's excursion hides behind the choice."""
    buckets = question.buckets(2)
    for time, values in _values(question, parts) if question.names else ():
        scaled = values / question.scales.astype(np.float32)
        buckets.add(time, np.stack([np.fmin.reduce(scaled, axis=1), np.fmax.reduce(scaled, axis=1)], axis=1))
    low, high = buckets.results()
    return {"min": low["min"], "max": high["max"]}
