"""The fleet at one instant, for the dashboard: each PMU's values beside its source's health."""

import math
from typing import Any

import numpy as np

from pdc.charts.signals import pmu_keys_of
from pdc.client.frame import Catalogue
from pdc.web.state import WebState
from protocol.c37118.slots import SECOND, per_second
from protocol.c37118.status import DATA_ERROR, describe_stat, describe_time_quality
from protocol.formats.cells import absent_pmus

Json = dict[str, Any]


def describe_fleet(state: WebState, status: Json) -> Json:
    rows = _pmu_rows(state, _sources_by_pmu(status))
    rows += [
        {"key": None, "station": source["url"], **_health(source)} for source in status["sources"] if not source["pmus"]
    ]
    span, latest = state.recent.span, state.latest.frame
    return {
        "time": int(latest.time[0]) / SECOND if latest else None,
        "span": span and [time / SECOND for time in span],
        "rate": per_second(latest.config.rate) if latest else None,
        "time_quality": describe_time_quality(int(latest.time_quality[0])) if latest else None,
        "time_reference": status["time_reference"],
        "pmus": rows,
    }


def describe_pmu(state: WebState, status: Json, key: str) -> Json | None:
    signals, latest = state.measurements.signals, state.latest.frame
    if not (signals and latest and key in signals.pmus):
        return None
    pmu = signals.pmus[key]
    reading = Catalogue(latest.config).reading(latest, 0, list(signals.pmus).index(key))
    phasors = zip(pmu.phasors, reading.magnitude.tolist(), reading.angle.tolist(), strict=True)
    return {
        "phasors": [
            {"name": phasor.name, "unit": "A" if phasor.is_current else "V", "magnitude": magnitude, "angle": angle}
            for phasor, magnitude, angle in phasors
        ],
        "analogs": [
            {"name": a.name, "value": value} for a, value in zip(pmu.analogs, reading.analogs.tolist(), strict=True)
        ],
        "digitals": [
            {"name": name, "value": None if bits < 0 else bits >> bit & 1}
            for word, bits in zip(pmu.digitals, reading.digitals.tolist(), strict=True)
            for bit, name in enumerate(word.names)
            if name and word.valid >> bit & 1
        ],
        "source": _sources_by_pmu(status).get(key),
    }


def _sources_by_pmu(status: Json) -> dict[str, Json]:
    pairs = [(pmu["id"], source) for source in status["sources"] for pmu in source["pmus"]]
    return dict(zip(pmu_keys_of(idcode for idcode, _ in pairs), (source for _, source in pairs), strict=True))


def _health(source: Json) -> Json:
    return {
        "state": source["state"],
        "reason": source["reason"],
        "rate": per_second(source["rate"]) if source["rate"] else None,
        "delay": source["delay"] and source["delay"]["p50"],
        "clock": source["clock_offset"],
    }


def _pmu_rows(state: WebState, sources: dict[str, Json]) -> list[Json]:
    signals, latest, levels = state.measurements.signals, state.latest.frame, state.measurements.levels
    if not (signals and latest and levels):
        return []
    (table,), count = signals.table(latest), len(signals.pmus)
    voltages = [signals.voltages.get(key, signals.names[0]._replace(pmu="")) for key in signals.pmus]
    figures = {
        "frequency": table[:count],
        "rocof": table[count : 2 * count],
        "magnitude": table[signals.find(voltages)],
        "angle": table[signals.find([name._replace(quantity="angle") for name in voltages])],
        "level": levels.at(levels.find(voltages)),
    }
    columns = {name: np.round(array.astype(float), 5).tolist() for name, array in figures.items()}
    columns["is_stated"] = levels.are_stated(levels.find(voltages)).tolist()
    stats, absent = latest.values.stat[0].tolist(), absent_pmus(latest.values.stat, latest.values.frequency)[0].tolist()
    words, rows = {stat: describe_stat(stat) for stat in set(stats)}, []
    for at, ((key, pmu), share) in enumerate(zip(signals.pmus.items(), state.latest.presence(), strict=True)):
        if source := sources.get(key):
            rows.append(
                {"key": key, "id": pmu.idcode, "station": pmu.station, "nominal": pmu.nominal, **_health(source)}
                | {"valid": not stats[at] & DATA_ERROR, "status": "absent" if absent[at] else words[stats[at]]}
                | {"complete": min(round(share / _due_share(source["rate"], signals.config.rate), 4), 1)}
                | {name: column[at] for name, column in columns.items()}
            )
    return rows


def _due_share(own_rate: int, rate: int) -> float:
    """Of the slots at ``rate``, the share that are also a source's."""
    return (
        math.gcd(own_rate, rate) / rate if min(own_rate, rate) > 0 else min(per_second(own_rate) / per_second(rate), 1)
    )
