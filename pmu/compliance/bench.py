"""Run the standard's tests on an estimator, in this process and as fast as it will go."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmu import standard
from pmu.compliance import judge
from pmu.compliance.cases import Case, cases, highest_harmonic
from pmu.compliance.judge import Check, Outcome, Reports
from pmu.description import DEAD_VOLTAGE
from pmu.estimators import Estimator, Stream
from pmu.estimators.base import Phasors, cis
from pmu.standard import Limits
from protocol.kernels import Doubles, Flags

Progress = Callable[[float], None]


@dataclass
class Verdict:
    estimator: str | None
    limits: Limits
    sample_rate: int | None
    """Like the estimator, unknown for a PMU that was already running."""
    phases: int
    path: str
    """How the reports reached the judge."""
    outcomes: list[Outcome]
    notes: list[str] = field(default_factory=list)

    @property
    def checks(self) -> list[tuple[str, Check]]:
        return [(outcome.test, check) for outcome in self.outcomes for check in outcome.checks]

    @property
    def passed(self) -> bool:
        return all(check.passed for _, check in self.checks)

    def as_json(self) -> dict[str, Any]:
        def row(test: str, check: Check) -> dict[str, Any]:
            if check.unit == "ms":  # Times are seconds in every report's JSON.
                check = check._replace(unit="s", worst=check.worst / 1000, limit=check.limit / 1000)
            worst = check.worst if math.isfinite(check.worst) else None
            return {
                "test": test,
                **check._asdict(),
                "worst": worst,
                "passed": check.passed,
                "doubt": check.doubt or None,
            }

        return {
            "estimator": self.estimator,
            "class": self.limits.service_class,
            "nominal": self.limits.nominal,
            "rate": self.limits.rate,
            "sample_rate": self.sample_rate,
            "phases": self.phases,
            "path": self.path,
            "passed": self.passed,
            "checks": [row(*pair) for pair in self.checks],
            "notes": self.notes,
        }


def run(
    name: str, estimator: Estimator, limits: Limits, tests: Collection[str], progress: Progress = lambda done: None
) -> Verdict:
    setup = estimator.setup
    chosen = [case for case in cases(limits, setup.sample_rate) if case.test in tests]
    reports, done, total = [], 0.0, sum(case.end - case.start for case in chosen)
    for case in chosen:
        reports.append(measure(estimator, case))
        done += case.end - case.start
        progress(done / total)
    verdict = Verdict(name, limits, setup.sample_rate, setup.phases, "in process", judge.judge(limits, chosen, reports))
    if "latency" in tests:
        # A sample can be used only when its period is over.
        waited = np.array([(estimator.lead + 1) / setup.sample_rate])
        verdict.outcomes.append(judge.latency(limits, waited, "the window alone"))
        verdict.notes.append("Latency here is the wait for the window's end. --wire adds computing and sending.")
    verdict.notes += omissions(limits, setup.sample_rate, tests)
    return verdict


def omissions(limits: Limits, sample_rate: int, tests: Collection[str]) -> list[str]:
    notes = []
    if "harmonics" in tests and (top := highest_harmonic(limits.nominal, sample_rate)) < standard.HIGHEST_HARMONIC:
        notes.append(f"Harmonics above order {top} were not run: {sample_rate} samples/s cannot carry them.")
    if not limits.dynamic:
        notes.append("Below 10 reports/s the standard has no dynamic or out-of-band tests.")
    if limits.rate not in standard.REQUIRED_RATES[limits.nominal]:
        notes.append(f"The standard does not require {limits.rate} reports/s at {limits.nominal} Hz.")
    elif limits.rate > limits.nominal:
        notes.append(f"Whether the standard requires {limits.rate} reports/s, or only allows it, was not verified.")
    if len(tests) < len(judge.AXES):
        notes.append("Only some of the tests were run.")
    return notes


def measure(estimator: Estimator, case: Case) -> Reports:
    sample_rate, phases = estimator.setup.sample_rate, estimator.setup.phases
    first = math.ceil(case.start * sample_rate - 1e-6) + estimator.lead + 1 - estimator.span
    count = math.floor(case.end * sample_rate + 1e-6) + estimator.lead + 1 - first
    tags, out = Stream(estimator, DEAD_VOLTAGE).feed(first, case.samples(first, count, sample_rate, phases))
    sizes = [case.voltage] if case.current is None else [case.voltage, case.current]
    phasors = out.phasors.reshape(len(tags), len(sizes), phases) / np.array(sizes)[:, None]
    if phases == 3:
        phasors = phasors * cis(2 * np.pi / 3 * np.arange(3))
        phasors = np.concatenate([phasors, phasors.mean(axis=2, keepdims=True)], axis=2)
    return judged(tags / sample_rate, phasors.reshape(len(tags), -1), out.frequency, out.rocof, out.in_range)


def judged(time: Doubles, phasors: Phasors, frequency: Doubles, rocof: Doubles, valid: Flags) -> Reports:
    """A value that its PMU marks invalid earns nothing, however close it is."""
    mask = np.where(valid, 1, np.nan)
    return Reports(time, phasors * mask[:, None], frequency * mask, rocof * mask)
