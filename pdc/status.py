"""The concentrator's health as plain data, which ``/api/status`` serves."""

import math
import time
from collections import Counter
from typing import Any

import numpy as np

from pdc.alignment.tables import COUNTERS, DELAY_HISTORY, NEVER
from pdc.concentrator import AnyOutput, Concentrator
from pdc.inputs.source import Source
from pdc.outputs.aligned import AlignedOutput
from protocol.c37118.faults import Fault
from protocol.c37118.slots import SECOND
from protocol.kernels import Singles

PERCENTILES = {"min": 0, "p50": 50, "p95": 95, "p99": 99, "max": 100}
_LATEST = 16  # frames over which the clock offset is taken
_WAIT_MARGIN = 0.02


class Snapshot:
    """Taken on the loop, quickly. ``report`` does the sorting, and can run in another thread."""

    def __init__(self, pdc: Concentrator) -> None:
        self._sources = list(pdc.roster.sources)
        self._rows = pdc.store.sources[[source.index for source in self._sources]]
        self._delays: Singles = pdc.store.memory.delays
        aligned = [output for output in pdc.outputs if isinstance(output, AlignedOutput)]
        self._lost = {name: [output.aligner.counts(name) for output in aligned] for name in ("missing", "late")}
        leader = next((source.url for source in self._sources if source.index == pdc.timekeeper.leader), "host")
        self._overall = {
            "uptime": round((time.monotonic_ns() - pdc.started) / SECOND, 1),
            "time_reference": leader,
            "stalls": pdc.stalls,
            "overloaded": round(pdc.watch.overloaded, 1),
            "outputs": [_output(pdc, output) for output in pdc.outputs],
            "ports": [{"url": url, **_faults(faults.counts)} for url, faults in pdc.roster.port_faults.items()],
        }

    def report(self) -> dict[str, Any]:
        names = self._rows.dtype.names or ()
        rows = [dict(zip(names, row, strict=True)) for row in self._rows.tolist()]
        sources = [self._source(source, row) for source, row in zip(self._sources, rows, strict=True)]
        return {"sources": sources, "suggested_wait": _suggested_wait(sources), **self._overall}

    def _source(self, source: Source, row: dict[str, int]) -> dict[str, Any]:
        member, received = source.member, row["received"]
        delays = self._delays[source.index, : min(received, DELAY_HISTORY)]
        latest = delays.take(range(received - min(received, _LATEST), received), mode="wrap") if received else delays
        return {
            "id": source.idcode,
            "url": source.url,
            "pmus": [{"id": pmu.idcode, "station": pmu.station} for pmu in (member.config.pmus if member else ())],
            "rate": member.config.rate if member else None,
            "state": _state(source, row),
            "reason": source.reason or None,
            "by_arrival": bool(row["by_arrival"]),
            **{name: row[name] for name in COUNTERS},
            # Each output counts for itself. The source's figure is that of the output that lost most.
            **{name: max((counts[source.index] for counts in each), default=0) for name, each in self._lost.items()},
            **_faults(source.faults.counts),
            "reconnections": max(source.connections - 1, 0),
            "delay": percentiles(delays),
            "clock_offset": -round(float(latest.min()), 6) if received else None,
        }


def percentiles(delays: np.ndarray) -> dict[str, float] | None:
    if not len(delays):
        return None
    ordered = np.sort(delays)
    return {
        name: round(float(ordered[max(math.ceil(len(ordered) * p / 100) - 1, 0)]), 6) for name, p in PERCENTILES.items()
    }


def _faults(counts: Counter[Fault]) -> dict[str, int]:
    return {fault.value: counts[fault] for fault in Fault}


def _state(source: Source, row: dict[str, int]) -> str:
    if not source.connected:
        return "down" if source.reason else "connecting"
    if not row["awaited"] or row["heard"] == NEVER:
        return "silent"
    return "streaming" if row["plausible"] else "bad_clock"


def _output(pdc: Concentrator, output: AnyOutput) -> dict[str, Any]:
    servers = pdc.ports.servers_of(output)
    report: dict[str, Any] = {
        "url": output.name,
        "streams": sorted(output.streams),
        "clients": len({session for stream in output.streams.values() for session in stream.sessions}),
        "cut_off": sum(server.cut_off for server in servers),
        "refused": sum(server.refused for server in servers),
        "unsent": sum(server.unsent for server in servers),
    }
    if not isinstance(output, AlignedOutput):
        return report | {"sent": output.forwarded}
    aligner, plan = output.aligner, output.plan
    return report | {
        "sent": aligner.released,
        "incomplete": aligner.incomplete,
        "skipped": aligner.skipped,
        "missing": aligner.counts("missing").total(),
        "late": aligner.counts("late").total(),
        "delay": percentiles(np.array(output.delays)),
        "pmus": sum(len(stream.pmus) for stream in plan.streams) if plan else 0,
        "rate": plan.rate if plan else None,
        "wait": output.settings.wait,
        "wait_from": output.settings.wait_from,
        "problems": list(plan.problems) if plan else [],
    }


def _suggested_wait(sources: list[dict[str, Any]]) -> float | None:
    """From the quickest source's best delay to the slowest's 99th percentile, with a quarter and 20 ms to spare."""
    delays = [
        source["delay"]
        for source in sources
        if source["state"] == "streaming" and source["delay"] and not source["by_arrival"]
    ]
    if not delays:
        return None
    spread = max(delay["p99"] for delay in delays) - min(delay["min"] for delay in delays)
    return float(math.ceil(100 * (1.25 * spread + _WAIT_MARGIN)) / 100)
