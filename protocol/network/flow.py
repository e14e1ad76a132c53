"""The admittance matrix, and the power flow. Everything is per unit of the case's base."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from protocol.errors import InputError, PhasornetError
from protocol.kernels import Integers
from protocol.network.case import Case

Phasors = NDArray[np.complex128]

_TOLERANCE = 1e-8
_MAX_ITERATIONS = 30


class Branches:
    """Pi sections, with the tap at the from end."""

    def __init__(self, case: Case) -> None:
        self._size = len(case.buses)
        self.ends = np.array([(case.positions[b.from_bus], case.positions[b.to_bus]) for b in case.branches])
        series = 1 / np.array([complex(b.r_pu, b.x_pu) for b in case.branches])
        own = series + 0.5j * np.array([b.b_pu for b in case.branches])
        tap = np.array([b.tap for b in case.branches])
        self.two_ports: Phasors = np.array([[own / tap**2, -series / tap], [-series / tap, own]]).transpose(2, 0, 1)
        """For each branch, what gives the currents into its two ends from their voltages."""

    def matrix(self, shunts: Phasors, opened: Collection[int] = ()) -> Any:
        ends, two_ports = (np.delete(array, list(opened), axis=0) for array in (self.ends, self.two_ports))
        places = np.repeat(ends, 2, axis=1).ravel(), np.tile(ends, 2).ravel()
        return (sparse.coo_array((two_ports.ravel(), places), (self._size,) * 2) + sparse.diags_array(shunts)).tocsc()

    def islands(self, opened: Collection[int] = ()) -> Integers:
        """A label for each bus."""
        ends = np.delete(self.ends, list(opened), axis=0)
        links = sparse.coo_array((np.ones(len(ends)), tuple(ends.T)), (self._size,) * 2)
        return np.asarray(connected_components(links, directed=False)[1], np.int64)


@dataclass(frozen=True, eq=False)
class PowerFlow:
    branches: Branches
    voltages: Phasors
    generation: Phasors
    loads: Phasors
    shunts: Phasors
    iterations: int

    @cached_property
    def flows(self) -> Phasors:
        """The complex power into both ends of each branch."""
        at_ends = self.voltages[self.branches.ends]
        return np.asarray(at_ends * np.einsum("bij,bj->bi", self.branches.two_ports, at_ends).conj())


def solve(case: Case) -> PowerFlow:
    """Newton and Raphson's method in polar form, from a flat start. Reactive power has no limits."""
    branches = Branches(case)
    islands = branches.islands()
    if cut_off := [str(bus) for bus, label in zip(case.buses, islands, strict=True) if label != islands[case.slack]]:
        more = f" and {len(cut_off) - 5} more" if len(cut_off) > 5 else ""
        raise InputError(f"{case.title}: no branches lead from the slack bus to {', '.join(cut_off[:5])}{more}")
    loads = np.array([complex(bus.load_mw, bus.load_mvar) for bus in case.buses]) / case.base_mva
    shunts = np.array([1j * bus.shunt_mvar for bus in case.buses]) / case.base_mva
    admittance = branches.matrix(shunts)

    wanted, magnitude, angle = -loads, np.ones(len(loads)), np.zeros(len(loads))
    magnitude[case.slack] = case.buses[case.slack].v_set_pu
    for generator in case.generators:
        wanted[case.positions[generator.bus]] += generator.p_mw / case.base_mva
        magnitude[case.positions[generator.bus]] = generator.v_set_pu
    kinds = np.array([bus.type for bus in case.buses])
    free = np.concatenate([kinds != "slack", kinds == "pq"])

    nearest = np.full(len(free), np.inf)
    for iteration in range(_MAX_ITERATIONS):
        voltages = magnitude * np.exp(1j * angle)
        currents = admittance @ voltages
        injected = voltages * currents.conj()
        mismatch = np.concatenate([(wanted - injected).real, (wanted - injected).imag]) * free
        if abs(mismatch).max() < _TOLERANCE:
            return PowerFlow(branches, voltages, injected + loads, loads, shunts, iteration)
        nearest = min(nearest, abs(mismatch), key=np.max)
        step = np.zeros(len(free))
        try:
            step[free] = splu(_jacobian(admittance, voltages, currents)[free][:, free].tocsc()).solve(mismatch[free])
        except RuntimeError:  # singular
            break
        angle, magnitude = angle + step[: len(loads)], magnitude + step[len(loads) :]
        if not 0.05 < magnitude.min() <= magnitude.max() < 20:
            break
    reactive, position = divmod(int(nearest.argmax()), len(loads))
    raise PhasornetError(
        f"{case.title}: the power flow finds no solution. At best, {nearest.max() * case.base_mva:,.1f} "
        f"{'Mvar' if reactive else 'MW'} stays unbalanced at {case.buses[position]}. The network may be unable to "
        f"carry its load, or the impedances may not be per unit of {case.base_mva:g} MVA"
    )


def _jacobian(admittance: Any, voltages: Phasors, currents: Phasors) -> Any:
    """Of active and reactive power, by angle and magnitude."""
    v, i, unit = map(sparse.diags_array, (voltages, currents, voltages / abs(voltages)))
    by_angle = 1j * v @ (i - admittance @ v).conj()
    by_magnitude = v @ (admittance @ unit).conj() + i.conj() @ unit
    return sparse.block_array([[by_angle.real, by_magnitude.real], [by_angle.imag, by_magnitude.imag]], format="csr")
