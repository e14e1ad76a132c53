"""``/api/history``: chosen signals over a span, thinned to buckets that keep their extremes."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
from aiohttp import web

from pdc.archive.folder import Folder
from pdc.archive.stations import Stations
from pdc.batches.choice import Choice, selected_channels
from pdc.charts.buckets import ROUNDING, SUMMARY_STEP
from pdc.charts.feeds import Feed
from pdc.charts.request import ChartRequest
from pdc.charts.signals import QUANTITIES, Signal, Signals, analog_signals, phasor_signals
from pdc.web.query import Query, as_json
from pdc.web.state import WebState
from protocol.c37118.config import PmuConfig
from protocol.c37118.slots import SECOND, per_second
from protocol.errors import InputError
from protocol.kernels import Integers, Singles

MAX_SERIES = 100
MAX_POINTS = 10_000
MAX_WAITING = 50

_PARAMETERS = ("quantity", "pmus", "channels", "unit", "reference", "relative", "fleet")
_SPAN = ("start", "end", "seconds", "step", "points")
_LONG = 600 * SECOND  # Beyond it, buckets are made to suit the archive's summaries.
_UNITS = {"frequency": "Hz", "rocof": "Hz/s", "angle": "deg", "value": ""}

Part = tuple[Feed, Integers, Singles]
Aliases = Callable[[Signals, str], list[PmuConfig]]
"""Gives a PMU, by its key, as it is and under the other names that it has had."""


class History:
    """What is in memory comes from there, and what is older from the archive."""

    def __init__(self, state: WebState) -> None:
        self._state = state
        self._turn = asyncio.Semaphore(2)
        self._waiting = 0

    async def answer(self, request: web.Request) -> web.Response:
        query = Query(request, _PARAMETERS + _SPAN)
        if self._waiting >= MAX_WAITING:
            raise web.HTTPServiceUnavailable(text=f"{MAX_WAITING} queries are waiting, which is the limit\n")
        self._waiting += 1
        try:
            async with self._turn:
                return as_json(await self._report(query))
        finally:
            self._waiting -= 1

    async def _report(self, query: Query) -> dict[str, Any]:
        recent, folder = self._state.recent, self._state.archive
        signals, held = self._state.measurements.signals, recent.span
        period = SECOND / per_second(signals.config.rate) if signals else SECOND / 60
        span = start, step, count = _span(query, held[1] if held else time.time_ns(), period)
        end = start + round(step * count)
        # The two meet where one of the archive's summaries ends. Memory has the newest, which may not be synced.
        seam = -(-held[0] // SUMMARY_STEP) * SUMMARY_STEP if held else end
        seam = held[0] if held and seam > held[1] else seam
        is_by_name = query.items("channels") or not all(
            signals and key in signals.pmus for key in query.items("pmus") or ()
        )
        stations = await asyncio.to_thread(Stations, Folder(folder)) if folder and is_by_name else None
        aliases = partial(_aliases, stations)
        with ExitStack() as stack:
            archive = None
            if folder and start < seam:
                from pdc.archive.reader import Archive

                archive = await asyncio.to_thread(
                    stack.enter_context, Archive(folder, start - ROUNDING, min(seam, end) - ROUNDING)
                )
                if archive.pieces and not (signals and _has_any(signals, query.items("pmus"), aliases)):
                    signals = Signals(archive.config())
            if not signals:
                return {"start": start / SECOND, "step": step / SECOND, "series": []}
            chart = self._chart(query, signals, span, query.items("pmus"), aliases)
            if len(chart.names) > MAX_SERIES:
                raise InputError(f"{len(chart.names):,} signals are over the limit of {MAX_SERIES}: choose with pmus")
            everyone = self._chart(query, signals, span, None, aliases) if query.flag("fleet") else None
            buckets = chart.buckets(len(chart.names))
            parts = list(recent.between(seam - ROUNDING if archive else buckets.start, buckets.end))

            def work() -> dict[str, Any]:
                report: dict[str, Any] = {"start": start / SECOND, "step": step / SECOND}
                if archive:
                    from pdc.archive.charts import fill

                    report["sampled"] = fill(archive, chart, signals, buckets)
                for feed, times, table in parts:
                    buckets.add(times, chart.values(feed.signals, table, feed))
                series = zip(chart.names, buckets.results(chart.scales), strict=True)
                report["series"] = [_describe(name, signals, query.flag("relative")) | each for name, each in series]
                return report | ({"fleet": _envelope(everyone, parts)} if everyone else {})

            return await asyncio.to_thread(work)

    def _chart(
        self, query: Query, signals: Signals, span: tuple[int, float, int], pmus: list[str] | None, aliases: Aliases
    ) -> ChartRequest:
        levels, names, reference = self._state.measurements.levels, _chosen(query, signals, pmus, aliases), None
        if key := query.text("reference"):
            if key not in signals.voltages or query.word("quantity", QUANTITIES) != "angle":
                raise InputError(f"a reference is for angles, and is the id of a PMU with a voltage; not {key!r}")
            reference = signals.voltages[key]._replace(quantity="angle")
        scales = np.ones(len(names))
        if query.flag("relative"):
            scales = levels.at(levels.find(names)) if levels else scales * np.nan
        return ChartRequest(names, scales, reference, *span, signals)


def _aliases(stations: Stations | None, signals: Signals, key: str) -> list[PmuConfig]:
    pmu, device = signals.pmus[key], signals.devices.get(key)
    return [*(stations.aliases_anywhere(pmu) if stations else [pmu]), *(device.as_sent(pmu) if device else ())]


def _keys(signals: Signals, pmus: list[str] | None, aliases: Aliases) -> list[str]:
    """A station that has a name now comes before one that had it once."""
    if pmus and all(key in signals.pmus for key in pmus):
        return list(dict.fromkeys(pmus))
    choice = Choice(pmus)
    former = Choice(lost := [each for each in pmus or () if not any(map(Choice(each).has, signals.config.pmus))])
    return [
        key
        for key, pmu in signals.pmus.items()
        if choice.has(pmu) or (lost and any(map(former.has, aliases(signals, key))))
    ]


def _has_any(signals: Signals, pmus: list[str] | None, aliases: Aliases) -> bool:
    return not pmus or pmus[0] in signals.pmus or bool(_keys(signals, pmus, aliases))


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
    if end - start > _LONG and width > SUMMARY_STEP / 2 and not step:
        width = math.ceil(width / SUMMARY_STEP) * SUMMARY_STEP
        start -= start % SUMMARY_STEP
    count = max(math.ceil((end - start) / width - 1e-3), 1)
    if count > MAX_POINTS:
        raise InputError(f"{count:,} points are over the limit of {MAX_POINTS:,}: lengthen the step")
    return start, width, count


def _chosen(query: Query, signals: Signals, pmus: list[str] | None, aliases: Aliases) -> list[Signal]:
    quantity, channels = query.word("quantity", QUANTITIES) or "frequency", query.items("channels")
    unit, names = query.word("unit", ("v", "a")), list[Signal]()
    if not (keys := _keys(signals, pmus, aliases)):
        raise InputError(Choice(pmus).unmatched([signals.config]))
    for key in keys:
        pmu = signals.pmus[key]
        wanted = selected_channels(channels, aliases(signals, key)) if channels else [True] * len(pmu.channel_names)
        if quantity in ("frequency", "rocof"):
            names.append(Signal(key, quantity))
        elif quantity == "value":
            names += compress(analog_signals(key, pmu), wanted[len(pmu.phasors) :])
        elif channels or unit:
            for name, phasor, is_wanted in zip(phasor_signals(key, pmu, quantity), pmu.phasors, wanted, strict=False):
                if is_wanted and unit in (None, "a" if phasor.is_current else "v"):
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


def _envelope(chart: ChartRequest, parts: list[Part]) -> dict[str, np.ndarray]:
    """The least and the greatest of the whole fleet, so that no PMU's excursion hides behind the choice."""
    buckets = chart.buckets(2)
    for feed, times, table in parts if chart.names else ():
        scaled = chart.values(feed.signals, table, feed) / chart.scales.astype(np.float32)
        buckets.add(times, np.stack([np.fmin.reduce(scaled, axis=1), np.fmax.reduce(scaled, axis=1)], axis=1))
    low, high = buckets.results()
    return {"min": low["min"], "max": high["max"]}
