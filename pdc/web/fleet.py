"""The fleet at one moment, for the dashboard: each PMU's values beside the verdict on it. No I/O."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdc.charts.bases import Bases, Floors
from pdc.charts.feeds import Feed
from pdc.charts.levels import DEAD
from pdc.charts.moment import Moment
from pdc.charts.signals import Signal, analog_signals, phasor_signals, pmu_keys_of
from pdc.events.event import name_of
from pdc.web.lines import line_of, unit_of
from pdc.web.trouble import ARCHIVED, Json, Judge, PmuFacts, Verdict
from protocol.c37118.config import PmuConfig
from protocol.c37118.slots import SECOND, per_second
from protocol.c37118.status import DATA_ERROR, describe_stat, describe_time_quality

_FIGURES = ("frequency", "rocof", "magnitude", "angle", "level", "per_unit")
_OF_THE_CLOCK = {"unlocked", "offset"}
_YOUNG = 10  # frames. Until a voltage has had so many, having no base is no sign that it is dead.


class Row(NamedTuple):
    seen: PmuFacts
    verdict: Verdict
    record: Json
    counts: bool
    """Whether it should have been there."""


class FleetView:
    """A row for each of the ``known`` PMUs. ``sources`` are those of the status, and None for a past moment."""

    def __init__(
        self, known: Feed | None, moment: Moment, bases: Bases, judge: Judge, sources: Sequence[Json] | None
    ) -> None:
        self._known = known
        self._moment = moment
        self._bases = bases
        self._judge = judge
        self._is_past = sources is None
        pairs = [(pmu["id"], source) for source in sources or () for pmu in source["pmus"]]
        self._sources = dict(zip(pmu_keys_of(idcode for idcode, _ in pairs), (each for _, each in pairs), strict=True))
        pmus, nameless = known.signals.pmus if known else {}, []
        # One that has a rate and no PMUs has had them all dropped by the device table.
        for source in (each for each in sources or () if not (each["pmus"] or each["rate"])):
            # A source that has not answered in this run is most likely the archived PMU that has its id.
            if (key := str(source["id"])) not in pmus or self._sources.setdefault(key, source) is not source:
                nameless.append(source)
        shared = {idcode for idcode, count in Counter(pmu.idcode for pmu in pmus.values()).items() if count > 1}
        self._namesakes = [pmu for pmu in pmus.values() if pmu.idcode in shared]
        self.rows = [self._row(key, pmu) for key, pmu in pmus.items()] + list(map(self._nameless, nameless))

    def overall(self) -> Json:
        return self._judge.fleet([row.verdict for row in self.rows if row.counts])

    def record(self) -> Json:
        time, known = self._moment.time, self._known
        angles = np.sort([row.record["angle"] for row in self.rows if row.record.get("angle") is not None])
        return {
            "time": None if time is None else time / SECOND,
            "rate": max(map(per_second, set(known.rates.values()))) if known and known.rates else None,
            "time_quality": None if time is None else describe_time_quality(self._moment.time_quality),
            "spread": round(float(360 - np.diff(angles, append=angles[0] + 360).max()), 5) if len(angles) else None,
            "pmus": [row.record | row.verdict.record() for row in self.rows],
            **self.overall(),
        }

    def reference(self, asked: str | None) -> tuple[str | None, str]:
        """The key of a PMU that has an angle; and a notice, if that is not the one asked for, or else the first."""
        voltages = self._known.signals.voltages if self._known else {}
        first, rows = next(iter(voltages), None), {row.record["key"]: row for row in self.rows}
        usable = [key for key in voltages if rows[key].record["angle"] is not None]
        if (asked := asked or first) in usable or not usable:
            return asked if asked in voltages else first, ""
        sound = (key for key in usable if not {each.cause for each in rows[key].verdict.troubles} & _OF_THE_CLOCK)
        if asked in rows:
            words = "".join(f" ({each.record()['word']})" for each in rows[asked].verdict.troubles[:1])
            cause = f"the reference, {_name(rows[asked])}, has no angle{words}"
        else:
            cause = f"there is no PMU {asked!r:.40}"
        chosen = next(sound, usable[0])
        return chosen, f"{cause}, so angles are against {_name(rows[chosen])}"

    def channels(self, key: str) -> Json | None:
        """All of one PMU's, or None if there is no such PMU."""
        if not (self._known and key in self._known.signals.pmus):
            return None
        reading = self._moment.readings.get(key)
        signals = reading.frames.feed.signals if reading else self._known.signals
        pmu, value = signals.pmus[key], reading.value if reading else lambda name: math.nan
        names, phasors = phasor_signals(key, pmu, "magnitude"), []
        floors = Floors(self._bases, signals, names)(np.array([self._moment.time or 0]))[0].tolist()
        for name, floor in zip(names, floors, strict=True):
            angle = name._replace(quantity="angle")
            has_angle = reading and reading.time == self._moment.time and abs(value(name)) > floor
            phasors.append(
                {"name": name.channel, "unit": unit_of(name, signals), "magnitude": value(name)}
                | {"angle": value(angle) if has_angle else None, "line": line_of(name), "angle_line": line_of(angle)}
            )
        words = reading.words() if reading else [None] * len(pmu.digitals)
        return {
            "phasors": phasors,
            "analogs": [
                {"name": name.channel, "value": value(name), "unit": unit_of(name, signals), "line": line_of(name)}
                for name in analog_signals(key, pmu)
            ],
            "digitals": [
                {"name": name, "value": None if bits is None else bits >> bit & 1}
                for word, bits in zip(pmu.digitals, words, strict=True)
                for bit, name in enumerate(word.names)
                if name and word.valid >> bit & 1
            ],
            "source": self._sources.get(key),
        }

    def _row(self, key: str, pmu: PmuConfig) -> Row:
        assert self._known
        moment, source, device = self._moment, self._sources.get(key), self._known.signals.devices.get(key)
        reading, complete = moment.readings.get(key), moment.complete.get(key, math.nan)
        figures, is_stated, is_dead = self._figures(key)
        stat = reading.stat if reading else None
        seen = PmuFacts(pmu.idcode, pmu.station, source, key in moment.feeds, stat, is_dead, complete)
        others = {each.station for each in self._namesakes if each.idcode == pmu.idcode} - {pmu.station}
        verdict = self._judge.pmu(seen, others)
        if not (source or self._is_past):
            verdict = Verdict(ARCHIVED)
        rate = (moment.feeds.get(key) or self._known).rates[key]
        record = {"key": key, "id": pmu.idcode, "station": pmu.station, "nominal": pmu.nominal}
        record |= _health(source or {"state": "streaming" if reading else "down"})
        record |= {
            "rate": per_second(rate),
            "valid": stat is not None and not stat & DATA_ERROR,
            "status": "absent" if stat is None else describe_stat(stat),
            "complete": round(complete, 4),
            "is_stated": is_stated,
            "latitude": pmu.latitude,  # JSON has no infinity, so one that is unknown becomes null.
            "longitude": pmu.longitude,
            "bus": device.bus if device else None,
            **{
                name: None if math.isnan(each) else round(each, 5) for name, each in zip(_FIGURES, figures, strict=True)
            },
        }
        counts = bool(source) or (self._is_past and (seen.is_expected or bool(verdict.troubles)))
        return Row(seen, verdict, record, counts)

    def _figures(self, key: str) -> tuple[Sequence[float], bool, bool]:
        """The ``_FIGURES``, whether the level is a stated one, and whether the main voltage is dead."""
        assert self._known
        main, time = self._known.signals.voltages.get(key, Signal("", "")), self._moment.time
        _, level, is_stated = self._bases.at(main, 2**63 if time is None else time)
        if not (reading := self._moment.readings.get(key)):
            return (math.nan,) * 4 + (level, math.nan), is_stated, False
        main = reading.frames.feed.signals.voltages.get(key, Signal("", ""))
        magnitude = reading.value(main)
        is_alive = abs(magnitude) > DEAD * level
        angle = reading.value(main._replace(quantity="angle")) if is_alive and reading.time == time else math.nan
        is_young = math.isnan(level) and magnitude != 0 and self._moment.frames[key] < _YOUNG
        figures = reading.value(Signal(key, "frequency")), reading.value(Signal(key, "rocof")), magnitude, angle
        return (*figures, level, magnitude / level), is_stated, not (is_alive or is_young or math.isnan(magnitude))

    def _nameless(self, source: Json) -> Row:
        seen = PmuFacts(None, source["url"], source)
        return Row(seen, self._judge.pmu(seen), {"key": None, "station": source["url"], **_health(source)}, True)


def _name(row: Row) -> str:
    return name_of(row.record["id"], row.record["station"])


def _health(source: Json) -> Json:
    rate, delay = source.get("rate"), source.get("delay")
    return {
        "state": source["state"],
        "reason": source.get("reason"),
        "rate": per_second(rate) if rate else None,
        "delay": delay and delay["p50"],
        "clock": source.get("clock_offset"),
    }
