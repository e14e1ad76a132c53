"""The differential equations of the machines and their controls, and the integrator.

Each machine is a voltage behind its stator impedance, so the network reduces to constant matrices.
A subtransient machine has a field and three dampers (two with salient poles), equal subtransient
reactances and no saturation. A classical machine is the same with its fluxes held still, and an
infinite bus is a classical one that cannot accelerate: a ``rate`` is one over a time constant,
and a rate of zero freezes its state. Values are per unit of each machine's own rating.
"""

import math
from typing import Any

import numpy as np

from protocol.kernels import Doubles, Table, inline, vector_kernel
from protocol.network.flow import Phasors

STATES = (
    "angle",
    "speed",
    "field flux",
    "q transient flux",
    "d damper flux",
    "q damper flux",
    "field voltage",
    "governor filter",
    "governor reset",
    "gate or valve",
    "turbine",
)
ANGLE, SPEED, EQ, ED, PSI_D, PSI_Q, FIELD, FILTER, RESET, GATE, TURBINE = range(len(STATES))
NO_GOVERNOR, HYDRO, STEAM = range(3)

MACHINE = np.dtype(
    [
        (field, np.float64)
        for fields in (
            ("rating", "synchronous_speed", "acceleration", "damping", "ra", "x", "xl", "xd", "xq", "xd_t", "xq_t"),
            ("share_d", "share_q", "rate_d", "rate_q", "rate_d_st", "rate_q_st"),
            ("ka", "rate_a", "emin", "emax", "voltage_order"),
            ("governor", "power_order", "droop", "transient_droop", "rate_filter", "rate_reset", "rate_gate"),
            ("rate_turbine", "lmin", "lmax", "gain", "no_load", "lead", "turbine_damping", "extra_power"),
        )
        for field in fields
    ]
)
FORCING = np.dtype([("machine", np.int64), ("start", np.float64), ("speed", np.float64), ("power", np.float64)])

NOISE_TIME = 1.0
"""The time constant of a load's random wandering."""
LEAST_GATE = 0.02  # The head is the square of flow over opening, so the gate never quite shuts.

Reduced = tuple[Phasors, Phasors, Phasors]
"""The machines' currents from their EMFs, and from the currents that noise adds to the loads; and those
currents, per unit of noise, from the EMFs."""
Trace = tuple[Doubles, Phasors, Doubles]
"""A row for each instant: the states; the EMFs, then the currents of noise; and the air-gap powers."""


@vector_kernel
def integrate(
    machines: Table,
    network: Reduced,
    forcing: Table,
    times: Doubles,
    noise: tuple[Doubles, Doubles],
    trace: Trace,
    scratch: Doubles,
) -> None:
    """Fourth-order Runge-Kutta from the trace's first state, through ``times``.

    ``noise`` is each load's present deviation, which is carried on, and a row of white noise for each step.
    ``scratch`` holds two states. It is left with the derivative at the last time in the first.
    """
    states, sources, powers = trace
    deviation, white = noise
    slope, trial = scratch[0], scratch[1]
    last = len(times) - 1
    for k in range(last + 1):
        step = times[min(k + 1, last)] - times[k]
        for stage in range(4 if k < last else 1):
            # The later stages use the next row as their scratch, and its own first stage then fills it.
            row, ahead = k + min(stage, 1), (0.0, 0.5, 0.5, 1.0)[stage] * step
            for i in range(len(machines)):
                for j in range(len(STATES)):
                    trial[i, j] = states[k, i, j] + ahead * slope[i, j] if stage else states[k, i, j]
            _derive(machines, network, forcing, times[k] + ahead, deviation, trial, sources[row], powers[row], slope)
            if k < last:
                weight = (1.0, 2.0, 2.0, 1.0)[stage] * step / 6
                for i in range(len(machines)):
                    for j in range(len(STATES)):
                        states[k + 1, i, j] = states[row, i, j] + weight * slope[i, j]
        if k < last:
            kept, fresh = math.exp(-step / NOISE_TIME), math.sqrt(-math.expm1(-2 * step / NOISE_TIME))
            for load in range(len(deviation)):
                deviation[load] = kept * deviation[load] + fresh * white[k, load]


@inline
def _derive(
    machines: Table,
    network: Reduced,
    forcing: Table,
    time: float,
    deviation: Doubles,
    state: Doubles,
    sources: Phasors,
    powers: Doubles,
    slope: Doubles,
) -> None:
    from_emf, from_noise, noise_from_emf = network
    count = len(machines)
    for i in range(count):
        sources[i] = _emf(machines[i], state[i]) * _rotor(state[i, ANGLE])
    for load in range(len(deviation)):
        sources[count + load] = deviation[load] * _dot(noise_from_emf[load], sources, 0)
    for i in range(count):
        machine, x, dx = machines[i], state[i], slope[i]
        emf = _emf(machine, x)
        current = (_dot(from_emf[i], sources, 0) + _dot(from_noise[i], sources, count)) * _rotor(x[ANGLE]).conjugate()
        powers[i] = emf.real * current.real + emf.imag * current.imag
        mechanical = _turbine(machine, x, dx) + machine["extra_power"]
        for force in forcing:
            if force["machine"] == i:
                mechanical += force["power"] * math.sin(force["speed"] * (time - force["start"]))
        dx[ANGLE] = machine["synchronous_speed"] * x[SPEED]
        dx[SPEED] = machine["acceleration"] * (mechanical - powers[i] - machine["damping"] * x[SPEED])
        _windings(machine, current, x, dx)
        terminal = emf - complex(machine["ra"], machine["x"]) * current
        error = machine["voltage_order"] - math.sqrt(terminal.real**2 + terminal.imag**2)
        field = min(max(machine["ka"] * error, machine["emin"]), machine["emax"])
        dx[FIELD] = machine["rate_a"] * (field - x[FIELD])


@inline
def _dot(row: Phasors, values: Phasors, first: int) -> complex:
    total = 0j
    for k in range(len(row)):
        total += row[k] * values[np.uint64(first + k)]
    return total


@inline
def _rotor(angle: float) -> complex:
    """What turns d + jq into the network's frame."""
    return complex(math.sin(angle), -math.cos(angle))


@inline
def _emf(machine: Any, x: Doubles) -> complex:
    d, q = machine["share_d"], machine["share_q"]
    return complex(q * x[ED] + (1 - q) * x[PSI_Q], d * x[EQ] + (1 - d) * x[PSI_D])


@inline
def _windings(machine: Any, current: complex, x: Doubles, dx: Doubles) -> None:
    span_d, span_q = machine["xd_t"] - machine["xl"], machine["xq_t"] - machine["xl"]
    damper_d = x[EQ] - span_d * current.real - x[PSI_D]
    damper_q = x[ED] + span_q * current.imag - x[PSI_Q]
    reaction_d = (machine["xd"] - machine["xd_t"]) * (current.real + (1 - machine["share_d"]) / span_d * damper_d)
    reaction_q = (machine["xq"] - machine["xq_t"]) * (current.imag - (1 - machine["share_q"]) / span_q * damper_q)
    dx[EQ] = machine["rate_d"] * (x[FIELD] - x[EQ] - reaction_d)
    dx[ED] = machine["rate_q"] * (reaction_q - x[ED])
    dx[PSI_D] = machine["rate_d_st"] * damper_d
    dx[PSI_Q] = machine["rate_q_st"] * damper_q


@inline
def _turbine(machine: Any, x: Doubles, dx: Doubles) -> float:
    """The mechanical power. ``power_order`` is the gate or valve position at nominal speed."""
    dx[FILTER] = dx[RESET] = dx[GATE] = dx[TURBINE] = 0
    if machine["governor"] == NO_GOVERNOR:
        return float(machine["power_order"])
    if machine["governor"] == STEAM:
        wanted = machine["power_order"] - x[SPEED] / machine["droop"]
        dx[GATE] = machine["rate_gate"] * (min(max(wanted, machine["lmin"]), machine["lmax"]) - x[GATE])
        dx[TURBINE] = machine["rate_turbine"] * (x[GATE] - x[TURBINE])
        power = x[TURBINE] + machine["lead"] * dx[TURBINE]
        return float(machine["gain"] * power - machine["turbine_damping"] * x[SPEED])
    proportional = x[FILTER] / machine["transient_droop"]
    wanted = x[RESET] + proportional
    allowed = min(max(wanted, machine["lmin"]), machine["lmax"])
    dx[FILTER] = machine["rate_filter"] * (machine["droop"] * (machine["power_order"] - allowed) - x[SPEED] - x[FILTER])
    # At a limit, the excess is fed back so that the reset does not wind up.
    dx[RESET] = machine["rate_reset"] * (proportional + allowed - wanted)
    dx[GATE] = machine["rate_gate"] * (allowed - x[GATE])
    head = (x[TURBINE] / x[GATE]) ** 2
    dx[TURBINE] = machine["rate_turbine"] * (1 - head)
    power = machine["gain"] * head * (x[TURBINE] - machine["no_load"])
    return float(power - machine["turbine_damping"] * x[GATE] * x[SPEED])
