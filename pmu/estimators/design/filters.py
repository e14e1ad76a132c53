"""Design the P and M class windows against the standard's limits, on one phase.

    python -m pmu.estimators.design.filters > pmu/estimators/numbers/windows.json

A window is a sum of cosines, so its gain H at any offset from nominal is linear in the coefficients. So, to first
order, is every error that the standard limits. An interfering tone of level A at the offset v, beside a
fundamental at the offset d, gives with e = A H(v) / H(d): TVE e, FE e (v - d), and RFE 2 pi e (v - d)^2. On one
phase, each signal's own image is such a tone. A linear programme finds the least share of its limit to which all
errors can be held. Whatever room that leaves under the goal is then spent on the least noise in ROCOF.
"""

import json
import math
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, linprog, minimize

from pmu import standard
from pmu.estimators.windows import WINDOWS_VERSION, Cosines
from pmu.standard import Errors, Limits
from protocol.kernels import Doubles

# Cycles in the window and cosines in its sum, by nominal frequency and rate. An M window is 9 to 10
# reporting periods long.
P_SHAPE = 3, 6
M_SHAPES = {
    50: {10: (48, 9), 25: (20, 9), 50: (9, 7), 100: (5, 7)},
    60: {10: (56, 9), 12: (48, 9), 15: (38, 9), 20: (30, 9), 30: (18, 9), 60: (9, 7), 120: (5, 7)},
}
GOALS = {"P": 0.02, "M": 0.3}
"""Shares of the limits below which noise matters more."""
_CYCLES = (16, 48)  # samples per cycle. The sums that stand for integrals differ a little with the rate.
_STEP_SHARE = 0.75  # of the limits on overshoot and response time
_LEAST_GAIN = 0.8  # within the frequency range: the correction multiplies noise by its inverse
_ROUNDS = 4


class _Problem:
    """Rows of errors over their limits, each linear in the coefficients. Gains that divide come from ``guess``."""

    def __init__(self, limits: Limits, cycles: int, terms: int, cycle: int, guess: Doubles) -> None:
        sampled = [
            Cosines(cycles, tuple(unit)).unscaled(limits.nominal, cycle * limits.nominal) for unit in np.eye(terms)
        ]
        self.limits, self._guess, self._time = limits, guess, sampled[0][0]
        self.basis = np.array([rows for _, rows in sampled]).transpose(1, 2, 0) / (cycles * cycle)
        """Shaped (derivative, tap, term)."""

    def gain(self, offsets: Any, order: int = 0) -> Any:
        """H, or its derivative of some order by frequency."""
        turns = 2j * np.pi * self._time
        return ((np.exp(np.outer(offsets, turns)) * turns**order) @ self.basis[0]).real

    def tone(self, level: float, at: Any, fundamental: Any, errors: Errors) -> list[Doubles]:
        """Here the derivative filters' own gains are used, in place of v H and v^2 H."""
        at, d = (np.ravel(part) for part in np.broadcast_arrays(at, fundamental))
        h0, h1, h2 = (np.exp(2j * np.pi * np.outer(at, self._time)) @ rows for rows in self.basis)
        h0, h1, h2, d = h0.real, h1.imag / (2 * np.pi), -h2.real / (2 * np.pi) ** 2, d[:, None]
        scale = level / (self.gain(d) @ self._guess)[:, None]
        found = 100 * h0, h1 - d * h0, 2 * np.pi * (h2 - 2 * d * h1 + d**2 * h0)
        return [scale * error / limit for error, limit in zip(found, errors, strict=True) if limit]

    def errors(self) -> Doubles:
        limits, nominal, rate = self.limits, self.limits.nominal, self.limits.rate
        offsets = np.linspace(-limits.frequency_range, limits.frequency_range, 41)
        rows = self.tone(1, -2 * nominal - offsets, offsets, limits.steady)
        if errors := limits.out_of_band:
            tones = np.arange(rate / 2, nominal + 0.01, rate / 80)
            tones = np.concatenate([tones, -tones[tones <= nominal - 10]])
            # A tone's image adds to it. These leave it a tenth of the limit.
            for at, share in ((tones, 0.9), (-2 * nominal - tones, 0.1)):
                rows += self.tone(standard.TONE_LEVEL / share, at[:, None], np.array([-rate, rate]) / 20, errors)

        swings, depth = np.linspace(0, limits.modulation_range, 11), standard.MODULATION_DEPTH
        droop = self.gain(swings) - self.gain([0])
        found = 100 * depth / (1 - depth) + 0 * swings, depth * swings, 2 * np.pi * depth * swings**2
        rows += [droop * size[:, None] / (limit or 1) for size, limit in zip(found, limits.modulation, strict=True)]

        # A ramp turns the angle by R H'' / (4 pi H), and the slope of that is a frequency error.
        ramp, offsets = standard.RAMP_RATE, np.linspace(0, limits.ramp_range - limits.ramp_exclusion, 21)
        gain, slope = ((self.gain(offsets, order) @ self._guess)[:, None] for order in (0, 1))
        angle, bend = (ramp * self.gain(offsets, order) / (4 * np.pi * gain) for order in (2, 3))
        drift = ramp * (bend - angle * slope / gain) / (2 * np.pi)
        return np.vstack([*rows, 100 * angle / limits.ramp.tve, drift / (limits.ramp.fe or 1)])

    def bounds(self) -> tuple[Doubles, Doubles]:
        """Rows that must not exceed their values: the step response, and the pass band."""
        limits, rise = self.limits, np.cumsum(self.basis[0], axis=0) - self.basis[0] / 2
        settled = rise[self._time <= -_STEP_SHARE * limits.response_times[0] / 2]
        band = limits.steady.tve / 100 / math.radians(standard.STEP_DEGREES)
        droop = -self.gain(np.linspace(0, limits.frequency_range, 6))
        parts = (-rise, _STEP_SHARE * limits.overshoot / 100), (settled, band), (-settled, band), (droop, -_LEAST_GAIN)
        return np.vstack([rows for rows, _ in parts]), np.concatenate([np.full(len(rows), at) for rows, at in parts])


def design(limits: Limits, cycles: int, terms: int) -> tuple[Doubles, float]:
    """The coefficients, and the largest share of a limit that they are predicted to use."""
    # The first is 1, for unit gain. The window ends at 0. A cosine at a harmonic's frequency would let that in.
    fixed = np.array([np.eye(terms)[0], (-1.0) ** np.arange(terms), *np.eye(terms)[cycles::cycles]])
    values, guess = np.eye(len(fixed))[0], np.array([1, 2, 1, *[0] * (terms - 3)], float)
    for _ in range(_ROUNDS):
        problems = [_Problem(limits, cycles, terms, cycle, guess) for cycle in _CYCLES]
        errors, (rows, ceilings) = np.vstack([problem.errors() for problem in problems]), problems[0].bounds()
        shares = np.concatenate([np.ones(2 * len(errors)), np.zeros(len(rows))])
        rows, ceilings = np.vstack([errors, -errors, rows]), np.concatenate([np.zeros(2 * len(errors)), ceilings])
        least = linprog(
            np.eye(terms + 1)[-1],
            np.column_stack([rows, -shares]),
            ceilings,
            np.column_stack([fixed, np.zeros(len(fixed))]),
            values,
            bounds=(None, None),
        )
        if not least.success:
            raise ValueError(f"no window of {cycles} cycles and {terms} terms meets {limits}: {least.message}")
        share = max(1.02 * least.x[-1], GOALS[limits.service_class])
        within = [LinearConstraint(rows, ub=ceilings + share * shares), LinearConstraint(fixed, values, values)]
        guess = _quietest(least.x[:-1], within)
    return guess, float(abs(errors @ guess).max())


def _quietest(start: Doubles, within: list[LinearConstraint]) -> Doubles:
    """White noise reaches ROCOF through the window's second derivative, whose energy is this sum."""
    weights = np.arange(len(start)) ** 4.0
    weights /= weights @ start**2
    found = minimize(
        lambda a: (weights @ a**2, 2 * weights * a), start, jac=True, constraints=within, method="SLSQP", tol=1e-10
    )
    if not found.success:
        raise ValueError(f"the search for the quietest window failed: {found.message}")
    return np.array(found.x)


def entry(limits: Limits, cycles: int, terms: int) -> dict[str, Any]:
    coefficients, share = design(limits, cycles, terms)
    return {"cycles": cycles, "share": round(share, 3), "coefficients": (coefficients.round(9) + 0).tolist()}


def design_all() -> dict[str, Any]:
    """One P window serves all rates up to the nominal. Its limits are hardest to meet at 50 Hz."""
    m_class = [
        {"nominal": nominal, "rate": rate, **entry(Limits("M", nominal, rate), *shape)}
        for nominal, shapes in M_SHAPES.items()
        for rate, shape in shapes.items()
    ]
    return {"version": WINDOWS_VERSION, "P": entry(Limits("P", 50, 50), *P_SHAPE), "M": m_class}


if __name__ == "__main__":
    print(json.dumps(design_all()).replace('{"nominal', '\n {"nominal'))
