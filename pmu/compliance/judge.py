"""Reports against the truth, and errors against their limits. It does not matter where the reports came from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pmu.compliance.cases import Case
from pmu.estimators.base import Phasors
from pmu.standard import Errors, Limits
from protocol.kernels import Doubles

QUANTITIES = (("TVE", "%"), ("FE", "Hz"), ("RFE", "Hz/s"))

# For each test, what its cases differ in, and the unit.
AXES = {
    "frequency": ("frequency", "Hz"),
    "magnitude": ("magnitude", "%"),
    "angle": ("angle", "degrees"),
    "harmonics": ("order", ""),
    "out-of-band": ("tone", "Hz"),
    "amplitude-modulation": ("modulation", "Hz"),
    "phase-modulation": ("modulation", "Hz"),
    "ramp": ("frequency", "Hz"),
    "magnitude-step": ("time from the step", "ms"),
    "angle-step": ("time from the step", "ms"),
    "latency": ("report", ""),
}


class Reports(NamedTuple):
    """A row for each report of one case. An invalid report is NaN throughout."""

    time: Doubles
    phasors: Phasors
    """A column for each phase and sequence, turned and scaled so that each should equal phase A per unit."""
    frequency: Doubles
    rocof: Doubles


class Check(NamedTuple):
    quantity: str
    unit: str
    worst: float
    """Infinite if a report was invalid, or a response never ended."""
    limit: float
    where: str = ""
    doubt: str = ""

    @property
    def passed(self) -> bool:
        return self.worst <= self.limit


class Curve(NamedTuple):
    quantity: str
    unit: str
    series: str
    x: Doubles
    y: Doubles
    limit: float | None = None


@dataclass
class Outcome:
    test: str
    checks: list[Check] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)


def judge(limits: Limits, cases: Sequence[Case], reports: Sequence[Reports], epoch: int = 0) -> list[Outcome]:
    outcomes = []
    for test, of_test in groupby(zip(cases, reports, strict=True), lambda pair: pair[0].test):
        outcome = Outcome(test)
        for _, runs in groupby(of_test, lambda pair: pair[0].series):
            (_step if test.endswith("-step") else _sweep)(limits, list(runs), epoch, outcome)
        quantities = dict.fromkeys(check.quantity for check in outcome.checks)
        outcome.checks = [
            max((check for check in outcome.checks if check.quantity == quantity), key=lambda check: check.worst)
            for quantity in quantities
        ]
        outcomes.append(outcome)
    return outcomes


def latency(limits: Limits, seconds: Doubles, where: str) -> Outcome:
    outcome = Outcome("latency")
    worst, limit = 1000 * float(seconds.max()), 1000 * limits.latency
    outcome.checks.append(Check("latency", "ms", worst, limit, where, limits.latency_doubt))
    if len(seconds) > 1:
        outcome.curves.append(
            Curve("latency", "ms", "", np.arange(1, len(seconds) + 1, dtype=float), 1000 * seconds, limit)
        )
    return outcome


def _errors(case: Case, reports: Reports, nominal: int, epoch: int) -> Doubles:
    """Rows of TVE, FE and RFE."""
    phasor, frequency, rocof = case.truth(reports.time, nominal, epoch)
    tve = 100 * abs(reports.phasors.T / phasor - 1).max(axis=0)
    errors = np.array([tve, abs(reports.frequency - frequency), abs(reports.rocof - rocof)])
    return np.where(np.isnan(errors), np.inf, errors)


def _allowed(limits: Limits, test: str) -> Errors:
    special = {"harmonics": limits.harmonics, "out-of-band": limits.out_of_band, "ramp": limits.ramp}
    if test in ("magnitude", "angle"):
        return Errors(limits.steady.tve)
    return limits.modulation if test.endswith("-modulation") else special.get(test) or limits.steady


def _sweep(limits: Limits, runs: list[tuple[Case, Reports]], epoch: int, outcome: Outcome) -> None:
    case, reports = runs[0]
    if case.rocof and len(reports.time):
        x, errors = case.truth(reports.time, limits.nominal, epoch)[1], _errors(case, reports, limits.nominal, epoch)
    else:
        x, places = np.unique([case.x for case, _ in runs], return_inverse=True)
        errors = np.zeros((3, len(x)))
        for place, run in zip(places, runs, strict=True):
            worst = _errors(*run, limits.nominal, epoch).max(axis=1) if len(run[1].time) else np.inf
            errors[:, place] = np.maximum(errors[:, place], worst)
    name, unit = AXES[case.test]
    for (quantity, its_unit), y, limit in zip(QUANTITIES, errors, _allowed(limits, case.test), strict=True):
        if limit:
            at = f"{x[y.argmax()]:.4g}"
            where = ", ".join(filter(None, [f"{at} {unit}" if unit else f"{name} {at}", case.series]))
            doubt = limits.ramp_doubt if case.rocof else ""
            outcome.checks.append(Check(quantity, its_unit, float(y.max()), limit, where, doubt))
            outcome.curves.append(Curve(quantity, its_unit, case.series, x, y, limit))


def _step(limits: Limits, runs: list[tuple[Case, Reports]], epoch: int, outcome: Outcome) -> None:
    """The repeats' reports are interleaved by their time from the step."""
    case = runs[0][0]
    time = np.concatenate([reports.time - case.at for case, reports in runs])
    order = np.argsort(time)
    time, errors = time[order], np.hstack([_errors(*run, limits.nominal, epoch) for run in runs])[:, order]
    phasors = np.vstack([reports.phasors for _, reports in runs])[order]
    risen = (abs(phasors) - 1) / case.step if case.step else np.angle(phasors, deg=True) / case.step_degrees

    def check(quantity: str, unit: str, worst: float, limit: float) -> None:
        outcome.checks.append(Check(quantity, unit, math.inf if math.isnan(worst) else worst, limit, case.series))

    outcome.curves.append(Curve("response", "% of the step", case.series, 1000 * time, 100 * risen[:, 0]))
    for (name, unit), y, level, limit in zip(QUANTITIES, errors, limits.steady, limits.response_times, strict=True):
        check(f"{name} response time", "ms", 1000 * response_time(time, y, level or 0), 1000 * limit)
        outcome.curves.append(Curve(name, unit, case.series, 1000 * time, y, level))
    check("delay", "ms", 1000 * max(delay(time, column) for column in risen.T), 1000 * limits.delay)
    beyond = 100 * max(risen.max() - 1, -risen.min(), 0) if len(time) else math.inf
    check("overshoot", "%", float(beyond), limits.overshoot)


def _crossing(time: Doubles, values: Doubles, level: float, inside: int, outside: int) -> float:
    """Between two neighbours. If the one outside is not finite, the whole interval counts as outside."""
    share = (level - values[inside]) / (values[outside] - values[inside])
    return float(time[inside] + np.nan_to_num(share) * (time[outside] - time[inside]))


def response_time(time: Doubles, errors: Doubles, limit: float) -> float:
    """From when the error first leaves its limit until it is back for good."""
    over = np.flatnonzero(errors > limit)
    if not len(over):
        return 0.0 if len(time) else math.inf
    first, last = over[0], over[-1]
    if first == 0 or last == len(time) - 1:
        return math.inf
    return _crossing(time, errors, limit, last + 1, last) - _crossing(time, errors, limit, first - 1, first)


def delay(time: Doubles, risen: Doubles) -> float:
    """From the step until the estimate is half way, early or late. Of several crossings, the worst counts."""
    crossings = np.flatnonzero(np.diff(risen >= 0.5))
    return max((abs(_crossing(time, risen, 0.5, at, at + 1)) for at in crossings.tolist()), default=math.inf)
