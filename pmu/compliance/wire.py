"""Judge a virtual PMU by the C37.118 frames that it sends, in real time."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from pmu.compliance import device, judge
from pmu.compliance.bench import Progress, Verdict, judged, omissions
from pmu.compliance.cases import STEADY_SECONDS, Case, cases
from pmu.compliance.judge import Check, Outcome, Reports
from pmu.compliance.recorder import Take, record
from pmu.estimators.base import cis
from pmu.settings import Pmu
from pmu.sources.scenario import Course
from pmu.sources.signal import Signal
from pmu.standard import Limits
from protocol.c37118.decoder import Batch, Decoder
from protocol.c37118.slots import SECOND, nearest_slots
from protocol.c37118.status import DATA_ERROR
from protocol.errors import InputError, PhasornetError
from protocol.transport.address import Address

LATENCY_REPORTS = 1000
_FRAMES_PER_SECOND = 6000  # what is asked of the fleet and of the reader at one time
_AFTER_STEP = 2  # seconds until no window holds the step that sets a magnitude


def rated_signal(model: Pmu) -> Signal:
    if not isinstance(model.source, Signal) or not model.source.voltage:
        raise InputError(f"PMU {model.id}: only a source of kind 'signal' with a voltage has a truth to be judged by")
    return model.source


async def run(model: Pmu, limits: Limits, tests: Collection[str], progress: Progress) -> Verdict:
    """The whole suite, on a fleet that is started for it. Latency is taken last, from one PMU alone."""
    chosen = [case for case in cases(limits, model.sample_rate) if case.test in tests]
    signals = [device.signal_of(case, rated_signal(model)) for case in [*chosen, Case("latency", "", 0, model.nominal)]]
    at_once = _FRAMES_PER_SECOND // limits.rate
    async with device.started(model, signals) as (address, epoch):
        takes = [_take(replace(address, ids=(n,)), case, epoch) for n, case in enumerate(chosen, 1)]
        last = Take(replace(address, ids=(len(signals),)), (LATENCY_REPORTS - 1) / limits.rate)
        weights = [take.seconds / min(at_once, len(takes)) for take in takes] + [last.seconds * ("latency" in tests)]

        def report() -> None:
            progress(float(np.average([take.done for take in (*takes, last)], weights=weights)))

        await record(takes, at_once, report)
        await record([last] if "latency" in tests else [], 1, report)
    reports = [reports_of(_decoded(take), chosen[n], signals[n], epoch) for n, take in enumerate(takes)]
    outcomes = judge.judge(limits, chosen, reports, epoch) + ([_latency(limits, last)] if "latency" in tests else [])
    notes = omissions(limits, model.sample_rate, tests)
    due = sum(math.floor(take.seconds * limits.rate + 1e-6) for take in takes)
    if (lost := due - sum(len(set(one.time)) for one in reports)) > 0:
        notes.append(f"At least {lost:,} of {due:,} reports did not arrive, and were not judged.")
    return Verdict(model.estimator, limits, model.sample_rate, 3, "over TCP on loopback", outcomes, notes)


async def watch(
    address: Address, model: Pmu, service_class: str | None, tests: Collection[str], progress: Progress
) -> Verdict:
    """A PMU that is already running, on the one signal that ``model`` says it has.

    With no ``service_class``, it is judged by the one that its CFG-3 states.
    """
    signal = rated_signal(model)
    if signal.events:
        raise InputError(f"PMU {model.id}: its events are timed from a start that is not known here; use --wire")
    take = Take(address if service_class else replace(address, cfg=3), STEADY_SECONDS)

    def report() -> None:
        if take.config and take.config.rate > 0 and "latency" in tests:
            take.seconds = max(STEADY_SECONDS, (LATENCY_REPORTS - 1) / take.config.rate)
        progress(take.done)

    await record([take], 1, report)
    batch = _decoded(take)
    stated = batch.config.pmus[0]
    limits = Limits(service_class or ("M" if stated.service_class == "M" else "P"), stated.nominal, batch.config.rate)
    case, epoch = _case_of(signal, batch), int(take.start)
    outcomes = judge.judge(limits, [case], [reports_of(batch, case, signal, epoch)], epoch)
    outcomes += [_latency(limits, take)] if "latency" in tests else []
    notes = ["A running PMU has one signal, so this is one point of one test. --wire runs them all."]
    return Verdict(None, limits, None, 3, f"from {address}", outcomes, notes)


def _take(address: Address, case: Case, epoch: int) -> Take:
    if case.rocof or case.step or case.step_degrees:
        return Take(address, case.end - case.start, epoch + case.start, fixed=True)
    return Take(address, case.end - case.start, 0 if case.current is None else epoch + _AFTER_STEP)


def _case_of(signal: Signal, batch: Batch) -> Case:
    frequency = signal.frequency or batch.config.pmus[0].nominal
    case = Case("frequency", "", frequency, frequency, degrees=signal.angle)
    if swing := signal.modulation:
        test, kx, ka = (
            f"{'phase' if swing.angle else 'amplitude'}-modulation",
            swing.amplitude,
            math.radians(swing.angle),
        )
        return replace(case, test=test, x=swing.frequency, swing=swing.frequency, kx=kx, ka=ka)
    if signal.tones:
        return replace(case, test="out-of-band", x=signal.tones[0].frequency)
    return replace(case, test="harmonics", x=signal.harmonics[0].order) if signal.harmonics else case


def _decoded(take: Take) -> Batch:
    assert take.config
    if take.config.rate < 1 or len(take.config.pmus) != 1:
        raise PhasornetError(f"{take.address}: only a stream of one PMU, at 1 frame/s or more, can be judged")
    return Decoder(take.config).decode(b"".join(take.frames))


def reports_of(batch: Batch, case: Case, signal: Signal, epoch: int) -> Reports:
    """Times are taken from the reporting grid, because a stamp is rounded to its time base."""
    steady = np.reshape(Course.of(signal, 1, 0).segment.phasors, (2, 3))
    steady = steady * np.array([[case.voltage], [case.current or 1]])
    sequences = (steady * cis(2 * np.pi / 3 * np.arange(3))).mean(axis=1)
    expected = dict(zip(("VA", "VB", "VC", "IA", "IB", "IC", "V1", "I1"), [*steady.ravel(), *sequences], strict=True))
    sizes = np.array([expected.get(phasor.name, 0) for phasor in batch.config.pmus[0].phasors], complex)
    if not sizes.any():
        raise PhasornetError(f"stream {batch.config.idcode} has none of a virtual PMU's phasors: {', '.join(expected)}")
    values, rate, present = batch.values, batch.config.rate, sizes != 0
    phasors = (values.polar[..., 0] * cis(values.polar[..., 1]))[:, present] / sizes[present]
    time = (nearest_slots(batch.time, rate) - epoch * rate) / rate
    return judged(time, phasors, values.frequency[:, 0], values.rocof[:, 0], values.stat[:, 0] & DATA_ERROR == 0)


def _latency(limits: Limits, take: Take) -> Outcome:
    batch, rate = _decoded(take), limits.rate
    seconds = (np.array(take.arrivals) - batch.time) / SECOND
    outcome = judge.latency(limits, seconds, f"median {1000 * np.median(seconds):.2f} ms")
    due = round(take.seconds * rate) + 1  # The standard asks for consecutive reports.
    missing = due - len(set(nearest_slots(batch.time, rate)))
    outcome.checks.append(Check("missing reports", "", missing, 0, f"of {due:,}"))
    return outcome
