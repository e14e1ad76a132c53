"""The model linearised, and its modes.

The matrices are differences of the very kernel that is simulated, so the two cannot disagree.
Angles are taken from the last machine's, which removes the zero eigenvalue of their common turning.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from pmu.grid import dynamics as d
from pmu.grid.model import Network, run
from protocol.errors import InputError, PhasornetError
from protocol.kernels import Doubles
from protocol.network.flow import Phasors

MAX_STATES = 3000
"""The eigenvalues of this many take about a minute."""

_NUDGE = 1e-6
_RATES = {
    d.ANGLE: "acceleration",
    d.SPEED: "acceleration",
    d.EQ: "rate_d",
    d.ED: "rate_q",
    d.PSI_D: "rate_d_st",
    d.PSI_Q: "rate_q_st",
    d.FIELD: "rate_a",
    d.FILTER: "rate_filter",
    d.RESET: "rate_reset",
    d.GATE: "rate_gate",
    d.TURBINE: "rate_turbine",
}


@dataclass(frozen=True, eq=False)
class Eigenmode:
    eigenvalue: complex
    shape: Phasors
    """Each machine's speed, with the largest at 1."""
    participation: Doubles
    """Shaped (machines, states), and summing to 1."""

    @property
    def frequency(self) -> float:
        return self.eigenvalue.imag / (2 * math.pi)

    @property
    def damping(self) -> float:
        """In percent."""
        return -100 * self.eigenvalue.real / abs(self.eigenvalue) if self.eigenvalue else 0.0

    @property
    def is_electromechanical(self) -> bool:
        """Whether rotors swing against each other. A mode of the controls moves them together, or little."""
        return bool(self.eigenvalue.imag and self.participation[:, d.ANGLE].sum() > 0.2)


class Linear:
    """dx/dt = a x + b u, with the powers c x. The inputs are each machine's power, then each one's voltage order."""

    def __init__(self, network: Network, state: Doubles) -> None:
        self._network, self._state = network, state
        machines = network.machines
        self._moving = np.stack([machines[_RATES[column]] != 0 for column in range(len(d.STATES))], axis=1)
        self._reference = int(network.groups[0][-1])
        self._moving[self._reference, d.ANGLE] = False
        self.states = [(int(machine), int(column)) for machine, column in np.argwhere(self._moving)]
        if len(self.states) > MAX_STATES:
            raise InputError(
                f"{len(self.states):,} states are over the limit of {MAX_STATES:,} for eigenvalues; "
                "try --machines classical"
            )
        slopes = [self._by_state(place) for place in self.states]
        self.a: Doubles = np.array(slopes).T[: len(self.states)]
        self.c: Doubles = np.array(slopes).T[len(self.states) :]

    @property
    def b(self) -> Doubles:
        count = len(self._network.machines)
        slopes = [self._by_input(field, i) for field in ("extra_power", "voltage_order") for i in range(count)]
        return np.array(slopes).T[: len(self.states)]

    def modes(self) -> list[Eigenmode]:
        """One of each pair: the oscillations by rising damping, then the real ones from the slowest."""
        values, left, right = linalg.eig(self.a, left=True)
        modes = [self._mode(values[k], left[:, k], right[:, k]) for k in np.flatnonzero(values.imag >= 0)]
        return sorted(modes, key=lambda mode: (not mode.frequency, mode.damping, -mode.eigenvalue.real))

    def refine(self, guess: complex) -> tuple[Eigenmode, int]:
        """The mode nearest a guess by inverse iteration, and the number of iterations.

        The shift stays at the guess until one eigenvector stands out, so that it is the nearest that is
        found. It then follows the Rayleigh quotient, which converges cubically.
        """
        identity, scale = np.eye(len(self.a)), abs(self.a).max()
        right = left = np.random.default_rng(0).standard_normal(len(self.a)) + 0j
        shift, value, factors = guess, guess, None
        for iteration in range(1, 501):
            # The offset keeps the matrix from being singular when the shift is already exact.
            factors = factors or linalg.lu_factor(self.a - (shift + 1e-13j * scale) * identity)
            right, left = linalg.lu_solve(factors, right), linalg.lu_solve(factors, left, trans=2)
            right, left = right / np.linalg.norm(right), left / np.linalg.norm(left)
            value = complex(left.conj() @ self.a @ right / (left.conj() @ right))
            residual = np.linalg.norm(self.a @ right - value * right)
            if residual < 1e-13 * scale:
                value = complex(value.real, value.imag if abs(value.imag) > 1e-9 else 0)
                if value.imag < 0:
                    value, left, right = value.conjugate(), left.conj(), right.conj()
                return self._mode(value, left, right), iteration
            if residual < 1e-3 * abs(value - guess) or iteration > 400:
                shift, factors = value, None
        raise PhasornetError(f"inverse iteration from {guess:.4g} does not settle; start nearer to one mode")

    def _mode(self, value: complex, left: Phasors, right: Phasors) -> Eigenmode:
        vector, participation = np.zeros(self._moving.shape, complex), np.zeros(self._moving.shape)
        vector[self._moving], participation[self._moving] = right, abs(left * right)
        speeds: Phasors = vector[:, d.SPEED]
        largest = speeds[abs(speeds).argmax()]
        return Eigenmode(
            complex(value), np.asarray(speeds / (largest or 1), complex), participation / (participation.sum() or 1)
        )

    def _by_state(self, place: tuple[int, int]) -> Doubles:
        nudge = np.zeros_like(self._state)
        nudge[place] = _NUDGE
        above, below = (self._response(self._network, self._state + sign * nudge) for sign in (1, -1))
        return (above - below) / (2 * _NUDGE)

    def _by_input(self, field: str, machine: int) -> Doubles:
        responses = []
        for sign in (1, -1):
            machines = self._network.machines.copy()
            machines[field][machine] += sign * _NUDGE
            responses.append(self._response(replace(self._network, machines=machines), self._state))
        return (responses[0] - responses[1]) / (2 * _NUDGE)

    def _response(self, network: Network, state: Doubles) -> Doubles:
        (_, _, powers), slope = run(network, state, np.zeros(1))
        slope[:, d.ANGLE] -= slope[self._reference, d.ANGLE]
        return np.concatenate([slope[self._moving], powers[0]])
