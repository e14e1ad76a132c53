"""What a case holds. The fields are the columns of its tables, and the keys of its TOML files."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from protocol.errors import InputError
from protocol.formats.settings import Lower, Many, Settings
from protocol.text import listed

Number = Annotated[int, Field(ge=0, le=10**9)]
Power = Annotated[float, Field(ge=-1e6, le=1e6)]
Rating = Annotated[float, Field(ge=1e-3, le=1e6)]
Impedance = Annotated[float, Field(ge=-1e4, le=1e4)]
Reactance = Annotated[float, Field(ge=1e-3, le=100)]
Voltage = Annotated[float, Field(ge=0.5, le=1.5)]
Lag = Annotated[float, Field(ge=1e-3, le=1e4)]
"""A time constant. The shortest one sets the step of the simulation."""
Gain = Annotated[float, Field(ge=1e-3, le=1e4)]
Limit = Annotated[float, Field(ge=-1e3, le=1e3)]

_SUBTRANSIENT = ("xd", "xq", "xd_st", "td0_t_s", "td0_st_s", "tq0_st_s")
_BRANCH = re.compile(r"\s*(\d{1,10})\s*[-\u2013]\s*(\d{1,10})\s*(?::\s*(\S.*?)\s*)?")


class Bus(Settings):
    bus: Number
    name: str = ""
    type: Lower[Literal["slack", "pv", "pq"]]
    kv: Annotated[float, Field(ge=0.1, le=2000)] = 230
    load_mw: Power = 0
    load_mvar: Power = 0
    shunt_mvar: Power = 0
    v_set_pu: Voltage = 1
    """For a slack bus with no generator, which is infinite."""

    def __str__(self) -> str:
        return f"bus {self.bus} ({self.name})" if self.name else f"bus {self.bus}"


class Branch(Settings):
    from_bus: Number
    to_bus: Number
    circuit: str = "1"
    r_pu: Impedance = 0
    x_pu: Impedance
    b_pu: Impedance = 0
    tap: Annotated[float, Field(ge=0.5, le=2)] = 1

    @model_validator(mode="after")
    def _is_a_branch(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f"both ends are at bus {self.to_bus}")
        if abs(complex(self.r_pu, self.x_pu)) < 1e-7:
            raise ValueError("it has no impedance; give a closed switch an x_pu of 0.0001")
        return self

    def __str__(self) -> str:
        return f"{self.from_bus}-{self.to_bus}:{self.circuit}"


class Generator(Settings):
    """A plant of like units, in per unit of their total rating. ``_t`` is transient, and ``_st`` subtransient."""

    bus: Number
    name: str = ""
    units: Annotated[int, Field(ge=1, le=1000)] = 1
    unit_mva: Rating
    p_mw: Power
    v_set_pu: Voltage
    h_s: Annotated[float, Field(ge=0.1, le=1e6)]
    d_pu: Limit = 0
    ra: Annotated[float, Field(ge=0, le=1)] = 0
    xl: Annotated[float, Field(ge=0, le=100)] = 0
    xd_t: Reactance
    xd: Reactance | None = None
    xq: Reactance | None = None
    xq_t: Reactance | None = None
    xd_st: Reactance | None = None
    td0_t_s: Lag | None = None
    tq0_t_s: Lag | None = None
    td0_st_s: Lag | None = None
    tq0_st_s: Lag | None = None

    @model_validator(mode="after")
    def _is_a_machine(self) -> Self:
        if self.xd_st is None:
            return self
        if missing := [name for name in _SUBTRANSIENT if getattr(self, name) is None]:
            raise ValueError(f"a machine with xd_st also needs {', '.join(missing)}")
        if (self.xq_t is None) != (self.tq0_t_s is None):
            raise ValueError("give both xq_t and tq0_t_s for a round rotor, or neither for salient poles")
        for axis in ("xd", "xq"):
            synchronous = getattr(self, axis)
            if not self.xl < self.xd_st <= (getattr(self, f"{axis}_t") or synchronous) <= synchronous:
                raise ValueError(f"the reactances should rise in the order xl, xd_st, {axis}_t, {axis}")
        return self

    @property
    def label(self) -> str:
        return self.name or f"G{self.bus}"


class Control(Settings):
    buses: Many[Number]


class _Governor(Control):
    r: Gain
    lmin: Limit = 0
    lmax: Limit = 1
    pbg: Rating = 1
    pbt: Rating = 1
    """The turbine's power is scaled by pbt / pbg."""


class Hydro(_Governor):
    """Transient droop ``rp`` with reset time ``tr``, a filter, a gate servo and a rigid water column."""

    rp: Gain
    tr: Lag
    tf: Lag
    tg: Lag
    tw: Lag
    at: Gain = 1
    qnl: Annotated[float, Field(ge=0, le=0.5)] = 0
    dt: Limit = 0
    d: Limit = 0
    """In the published tables, and not used."""


class Steam(_Governor):
    """Droop, a valve with the lag ``t``, and a turbine (1 + t1 s) / (1 + t2 s)."""

    t: Lag
    t1: Annotated[float, Field(ge=0, le=1e4)] = 0
    t2: Lag
    dturb: Limit = 0


class Regulator(Control):
    """The field voltage is ka / (1 + ta s) times the error of the terminal voltage."""

    ka: Gain
    ta: Lag
    emin: Limit = -5
    emax: Limit = 5


@dataclass(frozen=True, eq=False)
class Case:
    title: str
    nominal: int
    base_mva: float
    buses: tuple[Bus, ...]
    branches: tuple[Branch, ...]
    generators: tuple[Generator, ...]
    governors: dict[int, Hydro | Steam]
    regulators: dict[int, Regulator]
    """Both by the generator's bus."""

    @cached_property
    def positions(self) -> dict[int, int]:
        return {bus.bus: position for position, bus in enumerate(self.buses)}

    @cached_property
    def slack(self) -> int:
        return [bus.type for bus in self.buses].index("slack")

    @cached_property
    def branches_at(self) -> list[list[int]]:
        """For each bus."""
        found: list[list[int]] = [[] for _ in self.buses]
        for position, branch in enumerate(self.branches):
            found[self.positions[branch.from_bus]].append(position)
            found[self.positions[branch.to_bus]].append(position)
        return found

    def find_bus(self, key: int | str) -> int:
        """The position of a bus, from its number or its name."""
        return _find(key, [(bus.bus, bus.name) for bus in self.buses], "bus")

    def find_generator(self, key: int | str) -> int:
        return _find(key, [(generator.bus, generator.label) for generator in self.generators], "generator")

    def find_branch(self, text: str) -> int:
        """FROM-TO, in either order, and :CIRCUIT where there are several."""
        if not (match := _BRANCH.fullmatch(text)):
            raise InputError(f"write a branch as FROM-TO or FROM-TO:CIRCUIT, not {text!r:.60}")
        ends, near = {int(match[1]), int(match[2])}, self.branches_at[self.find_bus(int(match[1]))]
        found = [
            position
            for position in near
            if {(branch := self.branches[position]).from_bus, branch.to_bus} == ends
            and (match[3] or branch.circuit).lower() == branch.circuit.lower()
        ]
        choices = ", ".join(str(self.branches[position]) for position in found or near)
        if not found:
            raise InputError(f"there is no branch {text}; bus {match[1]} has {choices}")
        if len(found) > 1:
            raise InputError(f"branch {text} has {len(found)} circuits; choose from {choices}")
        return found[0]


def _find(key: int | str, known: list[tuple[int, str]], what: str) -> int:
    word = str(key).strip().casefold()
    found = [i for i, (number, _) in enumerate(known) if str(number) == word]
    found = found or [i for i, (_, name) in enumerate(known) if name and name.casefold() == word]
    if len(found) > 1:
        numbers = " or ".join(str(known[i][0]) for i in found)
        raise InputError(f"more than one {what} is named {key!r}; give the bus number, {numbers}")
    if not found:
        choices = listed((f"{number} {name}".strip() for number, name in known), 12)
        raise InputError(f"there is no {what} {key!r:.60}; the case has {choices}")
    return found[0]
