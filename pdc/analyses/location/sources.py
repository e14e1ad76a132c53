"""From the flows of one tone to its source: the record that the command prints and the PDC publishes."""

from functools import lru_cache
from typing import Any

import numpy as np

from pdc.analyses.location.ends import End
from pdc.analyses.location.polarity import check_polarity
from pdc.analyses.location.regions import Network, Region
from pdc.analyses.location.swings import Flows, PhasorWindow
from pdc.tones import Tone
from protocol.formats.cells import iso_times
from protocol.network.case import Case
from protocol.text import listed, plural

Record = dict[str, Any]

MAX_BRANCHES = 200
CLOSE = 0.5
"""A runner-up with more than this share makes the answer uncertain."""

_network = lru_cache(1)(Network)


def source_of(window: PhasorWindow, tone: Tone) -> Record | None:
    """None if no end has enough frames for the tone."""
    flows, unexpected = window.flows(tone.frequency), np.zeros(len(window.ends.all), bool)
    network = _network(window.ends.case) if window.ends.case else None
    if network:
        with np.errstate(all="ignore"):  # The snapshot is as it came.
            contradicted, unexpected = check_polarity(network, window.ends.all, window.snapshot())
        kept = ~contradicted[flows.ends]
        reasons = dict.fromkeys(flows.ends[~kept].tolist(), "a reversed CT, by what other PMUs measure")
        flows = Flows(flows.ends[kept], flows.energy[kept], flows.mw[kept], flows.mvar[kept], flows.left_out | reasons)
    if not flows.energy.any():
        return None
    start, end = iso_times(np.array([window.start, window.end]))
    record = {"frequency": round(tone.frequency, 4), "start": start, "end": end}
    record |= {"swing": _rounded(tone.swing), "clarity": round(min(tone.clarity, 1e9))}
    doubts = ["it is dying away, so what drove it may have stopped"] * tone.is_fading
    return record | verdict(window.ends.all, flows, network, unexpected[flows.ends], doubts)


def verdict(all_ends: list[End], flows: Flows, network: Network | None, unexpected: Any, doubts: list[str]) -> Record:
    """``unexpected`` flags those of the flows whose CT may be reversed, and ``doubts`` are those known so far."""
    ends, order = [all_ends[at] for at in flows.ends], np.argsort(-abs(flows.energy), kind="stable")
    regions: list[Region] = []
    if network:
        regions, further = _ranked(network, ends, flows, unexpected)
        doubts = doubts + further
    records = [_region_record(network.case, each, regions[0].energy) for each in regions if network]
    first, second = records[:2] or [{"buses": [], "generators": [], "share": None}] * 2
    runner_up = second["share"] and max(second["share"], 0.0)
    if runner_up and runner_up > CLOSE:
        doubts = [f"{second['place']} gives out {runner_up:.0%} as much energy", *doubts]
        doubts[0] += ", as loads can when the voltage swings" * (runner_up > 1)
    if records:
        place = first["place"]
    else:
        is_out = flows.energy[order[0]] > 0
        place = f"{'behind' if is_out else 'beyond'} {ends[order[0]]}"
    lead = "at " * bool(records) + place
    return {
        "buses": first["buses"],
        "generators": first["generators"],
        "runner_up": runner_up,
        "runner_up_buses": second["buses"] if runner_up else [],
        "certain": bool(records) and not doubts,
        "doubts": doubts,
        "hint": _hint(ends, flows),
        "place": place,
        "message": f"its source {'may be' if doubts or not records else 'is'} {lead}",
        "regions": records,
        "branches": [_branch_record(ends[at], flows, at, order[0], network) for at in order[:MAX_BRANCHES]],
        "left_out": _left_out(all_ends, flows),
    }


def _ranked(network: Network, ends: list[End], flows: Flows, unexpected: Any) -> tuple[list[Region], list[str]]:
    """The regions, if they tell anything, and the doubts about them."""
    buses, branches = np.array([(end.bus, end.branch) for end in ends]).T
    regions = network.regions(buses, branches, flows.energy)
    if len(regions) < 2 or regions[0].energy <= 0:
        return [], ["the measured branches do not cut the network into regions"]
    doubts = ["the PMUs narrow it down very little"] * (2 * len(regions[0].buses) > len(network.case.sites))
    if unexpected.any():
        other = network.regions(buses, branches, np.where(unexpected, -flows.energy, flows.energy))[0]
        if other.buses != regions[0].buses:
            names = listed((ends[at] for at in np.argsort(-abs(flows.energy)) if unexpected[at]), 3)
            place = _region_record(network.case, other, 1)["place"]
            doubts.append(f"power runs against the case's at {names}; with a reversed CT there, the source is {place}")
    return regions, doubts


def _region_record(case: Case, region: Region, most: float) -> Record:
    numbers = [case.buses[at].bus for at in region.buses]
    inside = set(numbers)
    generators = [each.label for each in case.generators if each.bus in inside]
    if len(numbers) == 1:
        names = listed(generators, 3) or case.buses[region.buses[0]].name
        place = f"bus {numbers[0]}" + f" ({names})" * bool(names)
    else:
        place = f"one of {len(numbers):,} buses ({listed(numbers, 4)})"
        place += f", with {listed(generators, 3)}" * bool(generators)
    figures = {"energy": _rounded(region.energy), "share": round(region.energy / most, 3)}
    return {"buses": numbers, "generators": generators, "place": place} | figures


def _branch_record(end: End, flows: Flows, at: int, largest: int, network: Network | None) -> Record:
    buses, energy = network.case.buses if network else (), float(flows.energy[at])
    return {
        "id": end.id,
        "station": end.station,
        "channel": end.channel,
        "bus": network and buses[end.bus].bus,
        "branch": network and str(network.case.branches[end.branch]),
        "far_bus": network and buses[network.far_bus(end.bus, end.branch)].bus,
        "energy": _rounded(energy),
        "share": round(energy / abs(float(flows.energy[largest])), 3),
        "direction": "out" if energy > 0 else "in",
        "mw": _rounded(flows.mw[at]),
        "mvar": _rounded(flows.mvar[at]),
    }


def _hint(ends: list[End], flows: Flows) -> str | None:
    if flows.mvar.max() <= flows.mw.max():
        return None
    return (
        "reactive power swings more than active power, as when an exciter is the source, and that can send out little "
        f"energy; look also near {ends[flows.mvar.argmax()]}, where it swings most"
    )


def _left_out(ends: list[End], flows: Flows) -> list[str]:
    by_reason: dict[str, list[End]] = {}
    for at, reason in sorted(flows.left_out.items()):
        by_reason.setdefault(reason, []).append(ends[at])
    return [
        f"{plural(len(own), 'current')} left out ({reason}): {'; '.join(map(str, own[:4]))}{'; ...' * (len(own) > 4)}"
        for reason, own in by_reason.items()
    ]


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")
