"""The volts that are 1 per unit, for each voltage and each time. No I/O.

A usual level moves, and starts afresh with each run, so dividing by it would rewrite the past. A *base* is a level
as it was noted. It holds until the next one, and what has been noted for a time is never changed.
Only the user overrules that: a stated kV holds for all time, or a mistyped one could never be put right.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pdc.charts.levels import DEAD, PROBATION, Levels
from pdc.charts.signals import Signal, Signals
from protocol.kernels import Doubles, Integers, kernel

FORMAT = 1
DRIFT = 0.12
"""A settled level that is so far from its base becomes the new one. It is beyond what a bus does in a normal day."""
MAX_BASES = 100
"""Of one voltage. The latest are kept."""


class Base(NamedTuple):
    since: int
    volts: float
    is_stated: bool


_NONE = Base(0, math.nan, False)


class Scale:
    """Some voltages' bases. Called with times, it gives a row for each, or one row that serves for all."""

    def __init__(self, bases: list[list[Base]]) -> None:
        changes = sorted((base.since, column, base.volts) for column, own in enumerate(bases) for base in own)
        self._count = len(bases)
        self._since, self._columns, self._volts = (
            np.array([change[at] for change in changes], kind) for at, kind in enumerate((np.int64, np.int64, float))
        )

    def __call__(self, time: Integers) -> Doubles:
        first, last = np.searchsorted(self._since, [time.min(), time.max()], "right") if len(time) else (0, 0)
        volts = np.full((len(time) if first < last else 1, self._count), np.nan)
        volts[:, self._columns[:first]] = self._volts[:first]
        for at in range(first, last):
            volts[time >= self._since[at], self._columns[at]] = self._volts[at]
        return volts


class Floors:
    """The magnitudes at or below which some phasors are dead, and so have no angle. It is called like a ``Scale``.

    A voltage that has never been steady goes by its PMU's main one. A current has no base, so only 0 A is dead.
    """

    def __init__(self, bases: "Bases", signals: Signals, names: list[Signal]) -> None:
        self._own = bases.scale(names)
        self._main = bases.scale([signals.voltages.get(name.pmu, name) for name in names])
        self._is_current = np.array([signals.phasor(name).is_current for name in names], bool)

    def __call__(self, time: Integers) -> Doubles:
        own = self._own(time)
        volts = np.where(np.isnan(own), self._main(time), own)
        return np.where(self._is_current, 0, np.where(np.isnan(volts), np.inf, DEAD * volts))


class Bases:
    """Every voltage's bases, by its PMU's key and the device's own name for it. ``stored`` is an earlier ``record``."""

    def __init__(self, stored: Mapping[str, Any] | None = None) -> None:
        stored = stored or {"began": None, "bases": {}, "own_names": {}}
        self.began = None if stored["began"] is None else int(stored["began"])
        """The time of the first frame that any run followed."""
        self.has_changed = False
        self._bases = {
            name: sorted(Base(int(np.int64(since)), float(volts), bool(is_stated)) for since, volts, is_stated in own)
            for name, own in stored["bases"].items()
        }
        self._own_names = {name: str(own) for name, own in stored["own_names"].items()}
        self._levels: Levels | None = None
        self._noted = np.zeros((2, 0))  # the latest volts of each of the levels, and whether they are stated
        self._started: int | None = None

    def record(self) -> dict[str, Any]:
        bases = {name: list(map(list, own)) for name, own in self._bases.items()}
        return {"format": FORMAT, "began": self.began, "bases": bases, "own_names": dict(self._own_names)}

    def arrange(self, signals: Signals, levels: Levels) -> None:
        """Follow these levels from now on, and tell them what is remembered."""
        names = {name: own for name, own in self._own_names.items() if name.partition("/")[0] not in signals.pmus}
        for key, device in signals.devices.items():
            names |= {f"{key}/{label}": f"{key}/{own}" for label, own in device.own_labels.items()}
        self.has_changed |= names != self._own_names
        self._own_names, self._levels = names, levels
        latest = [self.at(name, 2**63) for name in levels.names]
        self._noted = np.array([[base.volts for base in latest], [base.is_stated for base in latest]], float)
        levels.remember(self._noted[0])

    def follow(self, time: int) -> None:
        """Note the levels that have become known or have moved, as of the first frame that is yet to be shown."""
        assert self._levels
        self._started = time if self._started is None else min(self._started, time)
        self.began = self._started if self.began is None else self.began
        levels, moved = self._levels, np.empty(len(self._levels.names), np.int64)
        volts, ages = levels.course[-1], levels.ages.copy()  # A view would need a second kernel, loaded too late.
        for at in moved[: _find_moved(volts, ages, levels.stated, self._noted, moved)].tolist():
            own, is_stated = self._bases.setdefault(self._key(levels.names[at]), []), not math.isnan(levels.stated[at])
            base = Base(0 if is_stated else time if own else self._started, float(volts[at]), is_stated)
            own[:] = [*(each for each in own if each.since < base.since), base][-MAX_BASES:]
            self._noted[:, at], self.has_changed = base[1:], True

    def lacking(self, names: list[Signal], time: int) -> list[Signal]:
        return [name for name in dict.fromkeys(names) if self.at(name, time) is _NONE]

    def reach_back(self, name: Signal, volts: float) -> None:
        """Give a base to all the time before a voltage's first. ``volts`` is the level that was recorded then."""
        own = self._bases.setdefault(self._key(name), [])
        first = own[0] if own else _NONE
        if own and not first.since:
            return
        if abs(volts / first.volts - 1) <= DRIFT or volts < DEAD * first.volts:
            own[0] = first._replace(since=0)
        else:
            own.insert(0, Base(0, volts, False))
        self.has_changed = True

    def at(self, name: Signal, time: int) -> Base:
        """Its volts are NaN if there is none."""
        return next((base for base in reversed(self._bases.get(self._key(name), ())) if base.since <= time), _NONE)

    def scale(self, names: list[Signal]) -> Scale:
        """A copy, which another thread may use."""
        return Scale([self._bases.get(self._key(name), []) for name in names])

    def _key(self, name: Signal) -> str:
        key = f"{name.pmu}/{name.channel}" + (f" ({name.turn + 1})" if name.turn else "")
        return self._own_names.get(key, key)


@kernel
def _find_moved(volts: Doubles, ages: Doubles, stated: Doubles, noted: Doubles, moved: Integers) -> int:
    """List the levels that need a new base, and return how many there are."""
    count = 0
    for at in range(len(moved)):
        is_stated = not math.isnan(stated[at])
        leeway = 1 + (0 if is_stated else DRIFT if ages[at] >= PROBATION else 1)
        is_kept = volts[at] <= leeway * noted[0, at] and noted[0, at] <= leeway * volts[at]
        if not math.isnan(volts[at]) and not (is_kept and is_stated == noted[1, at]):
            moved[count] = at
            count += 1
    return count
