"""A plant started: the signals, states and parameters with which its models hold its power flow."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from pmu.grid import dynamics as d
from pmu.grid.models import gencls, genrou, gensal, hydro
from pmu.grid.models.base import Parameters, Stage
from pmu.grid.models.table import MODELS, name_of
from protocol.errors import InputError
from protocol.kernels import Doubles
from protocol.network.plants import Hydro, Machine, Plant, Regulator, Steam

_WORD = np.dtype(np.float64).itemsize


class StartedModel(NamedTuple):
    """One model of one plant."""

    name: str
    parameters: dict[str, float]
    states: list[float]


class Unit:
    """A plant at rest. ``power`` is at its terminals, per unit of its rating."""

    def __init__(self, label: str, plant: Plant, voltage: complex, power: complex) -> None:
        self.label = label
        self.widened: list[str] = []
        """The limits that had to be moved to hold the power flow."""
        if isinstance(plant.machine, Machine):
            plant = _from_folder(plant, plant.machine)
        self.signals = m = SimpleNamespace(**dict.fromkeys(d.MACHINE.names or (), 0.0), angle=0.0)
        m.terminal, m.current, m.voltage = voltage, (power / voltage).conjugate(), abs(voltage)
        m.ra, m.x, m.power_to_torque = plant.stator.real, plant.stator.imag, plant.power_to_torque
        parts = plant.machine, plant.exciter, plant.governor, plant.stabiliser
        self.parts = [self._start(data) for data in parts if data is not None]
        self.state = [m.angle, 0.0, *(value for part in self.parts for value in part.states)]
        self.state_names = [
            *d.ROTOR_STATES,
            *(name for part in self.parts for name in MODELS[part.name].STATES.values()),
        ]

    def _start(self, data: BaseModel) -> StartedModel:
        name = name_of(data)
        model, x = MODELS[name], SimpleNamespace()
        p = SimpleNamespace(**{key: value for key, value in data if key != "buses"})
        try:
            model.start(p, x, self.signals)
        except ValueError as error:
            raise InputError(f"{name} of {self.label}: {error}") from None
        parameters = vars(p)
        for state, low, high in model.LIMITS:
            value, least, most = getattr(x, state), parameters.get(low, -math.inf), parameters[high]
            limit, excess = (low, least - value) if value < least else (high, value - most)
            # A DYR file serves many power flows, so its limits give way. A folder's belong to its one.
            if excess > 1e-9 and not isinstance(data, Parameters):
                what = model.STATES[state] + " opening" * (model.ROLE == "governor")
                raise InputError(
                    f"{self.label} needs a {what} of {value:.3f} pu to hold the power flow, "
                    f"outside its {low.title()} and {high.title()}, {least:g} to {most:g}"
                )
            if excess > 1e-6:
                self.widened.append(f"{self.label} {name} {limit.upper()} {parameters[limit]:g} to {value:.4g}")
            if excess > 0:
                parameters[limit] = value
        return StartedModel(name, parameters, [getattr(x, state) for state in model.STATES])


def states_of(units: Sequence[Unit]) -> Doubles:
    """A row for each unit, filled out with zeros."""
    states = np.zeros((len(units), max(len(unit.state) for unit in units)))
    for row, unit in zip(states, units, strict=True):
        row[: len(unit.state)] = unit.state
    return states


def laws_of(units: Sequence[Unit], width: int) -> d.Laws:
    """The calls of all the units' laws, for rows of ``width`` states. Any that is new is compiled."""
    parameters: list[float] = []
    calls = []
    for i, unit in enumerate(units):
        column = len(d.ROTOR_STATES)
        for name, values, states in unit.parts:
            offsets = _WORD * len(parameters), _WORD * (i * width + column), i * d.MACHINE.itemsize
            calls += [(stage, address, *offsets) for stage, address in _addresses(name, tuple(values))]
            parameters += values.values()
            column += len(states)
    calls.sort()  # Calls of one law then follow each other, which the processor foresees.
    before, after = ([call[1:] for call in calls if (call[0] == Stage.EMF) == first] for first in (True, False))
    return d.Laws(np.array(before, d.CALL), np.array(after, d.CALL), np.array(parameters, float))


@cache
def _addresses(name: str, parameters: tuple[str, ...]) -> list[tuple[Stage, int]]:
    model = MODELS[name]
    p, x = (np.dtype([(field, np.float64) for field in names]) for names in (parameters, model.STATES))
    return [(stage, d.compiled(law, p, x).address) for stage, law in model.LAWS.items()]


def _from_folder(plant: Plant, machine: Machine) -> Plant:
    """A folder's machine is one of the standard models, with no saturation."""
    values: dict[str, Any] = {name.removesuffix("_s").removesuffix("_pu"): value for name, value in machine}
    if not machine.xd_st:
        classical = gencls.Data.model_construct(h=machine.h_s, d=machine.d_pu)
        return plant._replace(machine=classical, exciter=None, stator=complex(machine.ra, machine.xd_t))
    kind = genrou.Data if machine.xq_t else gensal.Data
    values |= {"x_st": machine.xd_st, "s10": 0, "s12": 0}
    data = kind.model_construct(**{name: values[name] for name in kind.model_fields})
    return plant._replace(machine=data, stator=complex(machine.ra))


def folder_rates(plant: Plant, machine: Machine, nominal: int) -> Iterator[float]:
    """Bounds on how quickly the states of a folder's plant can move, with its terminals shorted, in 1/s.

    They set the step, and with it the noise that a seed gives, so they must stay as they are.
    """
    x, acceleration = machine.xd_st or machine.xd_t, 0.5 / machine.h_s
    yield from (acceleration * abs(machine.d_pu), math.sqrt(2 * math.pi * nominal * acceleration / x))
    if machine.xd_st:
        windings = [(machine.td0_st_s, machine.xd_t), (machine.tq0_st_s, machine.xq_t or machine.xq)]
        windings += [(machine.td0_t_s, machine.xd), (machine.tq0_t_s, machine.xq)]
        yield from (1 / seconds * reactance / x for seconds, reactance in windings if seconds and reactance)
        if isinstance(regulator := plant.exciter, Regulator) and machine.td0_t_s:
            yield from (1 / regulator.ta, math.sqrt(regulator.ka / regulator.ta / machine.td0_t_s))
    if isinstance(governor := plant.governor, Steam):
        yield from (1 / governor.t, 1 / governor.t2)
    elif isinstance(governor, Hydro):
        yield from (1 / governor.tf, 1 / governor.tg, 1 / governor.tr, 1 / governor.tw * (2 / hydro.LEAST_GATE))
