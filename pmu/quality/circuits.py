"""Decide which channels of a recording are supply voltages, which belong together, and what their normal level is."""

from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from pmu.quality.playback import Census
from pmu.waveforms.base import Channel
from protocol.kernels import Doubles

_LEAST_SHARE = 0.1
"""Of a channel's power, what its fundamental must hold. Nine harmonics of 80 % leave it 0.15."""
_SINE_SHARE = 0.85
_PICKUP = 0.1  # volts
_STEADY = 0.03
_OPENING_CYCLES = 3
_SPIKE_CYCLES = 5


class Role(StrEnum):
    """Only voltages raise events. The others are measured."""

    VOLTAGE = "voltage"
    CURRENT = "current"
    NEUTRAL = "neutral"
    OTHER = "other"
    IDLE = "no mains"


class Circuit(NamedTuple):
    members: tuple[int, ...]
    """One channel, or three phases."""
    role: Role
    level: float
    """The RMS that is 1 per unit."""
    basis: str
    """Where that comes from: ``declared``, or words that say how it was inferred."""


def find_circuits(
    channels: Sequence[Channel], sets: Sequence[tuple[int, ...]], census: Census, trigger: float, chosen: bool
) -> tuple[list[Circuit], list[str]]:
    """Also returns what the user should be told. ``trigger`` is in cycles from the start, and 0 if there is none.

    Channels that the user has ``chosen`` are taken for what their labels say, however they look.
    """
    circuits, sines = [], set()
    for members in _groups(channels, sets, census):
        first, phasors, powers = channels[members[0]], census.phasors[list(members)], census.powers[list(members)]
        if powers.shape[1] > 4 * _SPIKE_CYCLES:  # A few wild cycles must not outweigh the rest.
            most = np.sort(powers.max(axis=0))[-_SPIKE_CYCLES]
            phasors, powers = phasors * np.sqrt(most / np.maximum(powers, most or 1)), np.minimum(powers, most)
        # Noise has a fundamental too, but not one that keeps its phase from cycle to cycle.
        later, earlier = (phasors[:, 1:], phasors[:, :-1]) if phasors.shape[1] > 1 else (phasors, phasors)
        share = abs((later * earlier.conj()).mean()) / (powers.mean() or 1)
        level, basis = _normal_level(_middle(phasors), trigger)
        role = Role.NEUTRAL if first.phase == "N" else Role.CURRENT if first.quantity == "current" else Role.VOLTAGE
        if share < _LEAST_SHARE or not level:
            role, level = Role.IDLE, float(np.sqrt(powers.max())) or 1.0
        circuits.append(Circuit(members, role, level, basis))
        if share > _SINE_SHARE and role is Role.VOLTAGE:
            sines.add(circuits[-1])

    doubts: dict[str, list[str]] = {}
    for position, circuit in enumerate(circuits):
        if circuit.role is Role.VOLTAGE and not chosen and (doubt := _doubt(circuit, channels, sines)):
            circuits[position] = circuit._replace(role=doubt[0])
            doubts.setdefault(doubt[1], []).extend(channels[member].name for member in circuit.members)
    hint = "to judge it as a supply, name it with --channel"
    return circuits, [f"{', '.join(names):.200}: {why}; {hint}" for why, names in doubts.items()]


def _groups(channels: Sequence[Channel], sets: Sequence[tuple[int, ...]], census: Census) -> list[tuple[int, ...]]:
    grouped = {member for members in sets for member in members}
    groups = list(sets)
    for n in range(len(channels)):
        three = n, n + 1, n + 2
        if n + 2 < len(channels) and grouped.isdisjoint(three) and _look_like_phases(channels, census, three):
            groups.append(three)
            grouped.update(three)
        elif n not in grouped:
            groups.append((n,))
    return sorted(groups)


def _doubt(circuit: Circuit, channels: Sequence[Channel], sines: set[Circuit]) -> tuple[Role, str] | None:
    """Why a channel that could be a supply voltage is probably not one. ``sines`` are those that look like one."""
    first = channels[circuit.members[0]]
    others = [other for other in sines if other != circuit]
    if not first.quantity and any(channels[other.members[0]].quantity for other in others):
        return Role.OTHER, "not labelled as a voltage, as others are"
    peers = [other for other in others if channels[other.members[0]].unit == first.unit]
    if len(circuit.members) == 1 and not first.phase:
        phases = [peer.level for peer in peers if len(peer.members) == 3]
        if phases and circuit.level < 0.1 * min(phases):
            return Role.OTHER, "small beside the phase voltages"
        if peers and circuit not in sines and not any(0.5 < circuit.level / peer.level < 2 for peer in peers):
            return Role.CURRENT, "taken for a current, being far more distorted than another channel"
    if first.unit == "V" and circuit.level < _PICKUP and circuit not in sines:
        return Role.OTHER, "taken for the hum on an open input"
    return None


def with_declared(circuits: list[Circuit], channels: Sequence[Channel], voltage: float) -> list[Circuit]:
    """A recording may hold several voltage levels. The declared one applies to those near it, or else to all."""
    supplies = [circuit for circuit in circuits if circuit.role is Role.VOLTAGE]
    dead = [
        circuit
        for circuit in circuits
        if circuit.role in (Role.IDLE, Role.OTHER)
        and channels[circuit.members[0]].quantity in ("voltage", "")
        and channels[circuit.members[0]].phase != "N"
    ]
    taking = [circuit for circuit in supplies if 0.4 < circuit.level / voltage < 2.5] or supplies or dead
    return [Circuit(c.members, Role.VOLTAGE, voltage, "declared") if c in taking else c for c in circuits]


def _middle(phasors: np.ndarray) -> Doubles:
    """The middle phase ignores a fault on one. If only one is wired, it is that one."""
    levels = abs(phasors)
    return np.asarray(np.median(levels[levels.max(axis=1) >= 0.1 * levels.max()], axis=0))


def _look_like_phases(channels: Sequence[Channel], census: Census, three: tuple[int, ...]) -> bool:
    """Of unlabelled channels: a third of a turn apart, in either order, for a good part of the time."""
    if any(channels[n].phase for n in three) or len({channels[n][1:3] for n in three}) > 1:
        return False
    phasors = census.phasors[list(three)]
    least = abs(phasors).min(axis=0)
    return bool(np.mean((abs(phasors.sum(axis=0)) < 0.25 * least) & (abs(phasors).max(axis=0) < 1.25 * least)) > 0.05)


def _normal_level(levels: Doubles, trigger: float) -> tuple[float, str]:
    """A recorder starts before its disturbance, so a steady opening is the best guess. It may be a small part."""
    live = levels > 0.2 * np.percentile(levels, 99)
    if not live.any():
        return float(levels.max()), "highest level"
    opening = np.median(levels[:_OPENING_CYCLES])
    run = int(np.argmin(np.append(abs(levels - opening) <= _STEADY * opening, False)))
    enough = min(0.1 * len(levels), trigger / 2) if trigger > 0 else 0.1 * len(levels)
    if live[0] and run >= max(enough, min(_OPENING_CYCLES, len(levels))):
        return float(np.median(levels[:run])), "steady level" if run == len(levels) else "opening level"
    middle = np.median(levels[live])
    if np.mean(abs(levels[live] - middle) <= _STEADY * middle) > 0.4:
        return float(middle), "usual level"
    return float(levels[live].mean()), "mean level, as it is never steady"
