"""The concentrator's health as plain data, which ``/api/status`` serves."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pdc.alignment.tables import COUNTERS, DELAY_HISTORY, LOSSES
from pdc.core.advice import describe_left_behind
from pdc.core.concentrator import AnyOutput, Concentrator
from pdc.devices.delays import percentiles
from pdc.inputs.source import Source
from pdc.outputs.aligned import AlignedOutput
from protocol.c37118.faults import Fault
from protocol.c37118.slots import SECOND
from protocol.kernels import Singles

_LATEST = 16  # frames over which the clock offset is taken
_WAIT_MARGIN = 0.02
_NO_FAULTS = {fault.value: 0 for fault in Fault}


class Snapshot:
    """A copy of the counters, taken quickly on the concentrator's loop. ``report`` sorts it, in a worker's time."""

    def __init__(self, pdc: Concentrator, workers: Sequence[dict[str, Any]] = ()) -> None:
        sources, states = pdc.roster.sources, pdc.store.states()
        self._indexes = [source.index for source in sources]
        left_by: dict[int, list[str]] = {}
        for output in pdc.aligned:
            for index in output.aligner.left_behind:
                left_by.setdefault(index, []).append(output.name)
        self._sources = [_source(source, states, left_by.get(source.index, [])) for source in sources]
        self._troubles = pdc.health.troubles()
        self._rows = pdc.store.sources[self._indexes]
        self._delays: Singles = pdc.store.memory.delays[self._indexes]
        self._lost = {name: [output.aligner.counts(name) for output in pdc.aligned] for name in LOSSES}
        self._host_base = int(pdc.store.clocks["host_base"][0])
        leader = next((source.url for source in sources if source.index == pdc.timekeeper.leader), "host")
        self._overall = {
            "uptime": round((time.monotonic_ns() - pdc.started) / SECOND, 1),
            "time_reference": leader,
            "ignored": list(pdc.settings.health.ignore),
            "stalls": pdc.stalls,
            "overloaded": round(pdc.adviser.overloaded, 1),
            "outputs": [_output(pdc, output, workers) for output in pdc.outputs],
            "workers": list(workers),
            "problems": list(pdc.unmatched.problems),
            "ports": [{"url": url, **_faults(faults.counts)} for url, faults in pdc.roster.port_faults.items()],
        }

    def report(self) -> dict[str, Any]:
        names = self._rows.dtype.names or ()
        rows = [dict(zip(names, row, strict=True)) for row in self._rows.tolist()]
        sources = list(map(self._complete, self._sources, self._indexes, rows, self._delays))
        troubles = [
            {"id": event.pmu, "station": event.station, "url": url, "cause": cause, "message": event.message}
            for url, cause, event in self._troubles
        ]
        return {"sources": sources, "troubles": troubles, "suggested_wait": _suggested_wait(sources), **self._overall}

    def _complete(self, source: dict[str, Any], index: int, row: dict[str, int], history: Singles) -> dict[str, Any]:
        timed = row["timed"]
        delays = history[: min(timed, DELAY_HISTORY)]
        if timed and row["plausible"]:
            offset = -float(delays.take(range(timed - min(timed, _LATEST), timed), mode="wrap").min())
        else:  # Stamps that are refused are kept out of the delays.
            offset = (row["skew"] - self._host_base) / SECOND
        return {
            **{name: value for name, value in source.items() if name != "faults"},
            "by_arrival": bool(row["by_arrival"]),
            **{name: row[name] for name in COUNTERS},
            # Each output counts for itself. The source's figure is that of the output that lost most.
            **{name: max([row[name], *(counts[index] for counts in each)]) for name, each in self._lost.items()},
            **_faults(source["faults"]),
            "delay": percentiles(delays),
            "clock_offset": round(offset, 6) if row["received"] else None,
        }


def _source(source: Source, states: list[str], left_by: list[str]) -> dict[str, Any]:
    member, state = source.member, source.state(states)
    reason = describe_left_behind(left_by) if left_by and state == "streaming" else source.reason
    return {
        "id": source.idcode,
        "url": source.url,
        "pmus": [{"id": pmu.idcode, "station": pmu.station} for _, pmu in source.pmus],
        "rate": member.config.rate if member else None,
        "state": state,
        "reason": source.clock_fault if state == "bad_clock" else reason or None,
        "left_behind_by": left_by,
        "reconnections": max(source.connections - 1, 0),
        "faults": dict(source.faults.counts),
    }


def _faults(counts: Mapping[Fault, int]) -> dict[str, int]:
    return _NO_FAULTS | {fault.value: count for fault, count in counts.items()}


def _output(pdc: Concentrator, output: AnyOutput, workers: Sequence[dict[str, Any]]) -> dict[str, Any]:
    servers = pdc.ports.servers_of(output)
    report: dict[str, Any] = {
        "url": output.name,
        "streams": sorted(output.streams),
        "clients": len({session for stream in output.streams.values() for session in stream.sessions}),
        "cut_off": sum(server.cut_off for server in servers),
        "refused": sum(server.refused for server in servers),
        "unsent": sum(server.unsent for server in servers),
    }
    endpoints = {address.endpoint for address in output.settings.url}
    for worker in (each for each in workers if each["name"] in endpoints and "clients" in each):
        report |= {name: report[name] + worker[name] for name in ("clients", "cut_off", "refused")}
    if not isinstance(output, AlignedOutput):
        return report | {"sent": output.forwarded}
    aligner, plan = output.aligner, output.plan
    return report | {
        "sent": aligner.released,
        "incomplete": aligner.incomplete,
        "skipped": aligner.skipped,
        "missing": aligner.total("missing"),
        "late": aligner.total("late"),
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
        if source["state"] == "streaming" and source["pmus"] and source["delay"] and not source["by_arrival"]
    ]
    if not delays:
        return None
    spread = max(delay["p99"] for delay in delays) - min(delay["min"] for delay in delays)
    return float(math.ceil(100 * (1.25 * spread + _WAIT_MARGIN)) / 100)
