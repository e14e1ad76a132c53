"""Judging by frames. Nothing here depends on how quickly they come."""

import json

import pytest

from pmu.compliance import bench, device, judge, wire
from pmu.compliance.cases import cases
from pmu.estimators import find
from pmu.settings import load_fleet
from pmu.simulated.bank import Bank
from pmu.standard import Limits
from protocol.c37118.decoder import Decoder
from protocol.errors import NetworkError
from protocol.transport.address import parse_source
from tests.kit.processes import run

EPOCH = 1_800_000_123


def test_the_fleets_frames_show_the_errors_that_the_bench_finds():
    """The fleet makes its samples in a way of its own, so each checks the other's signals."""
    limits, (model,) = Limits("M", 50, 25), load_fleet(nominal=50, rate=25, estimator="M").pmus
    tests = ["magnitude", "out-of-band", "amplitude-modulation", "phase-modulation", "ramp", "angle-step"]
    every = [case for case in cases(limits, 4800) if case.test in tests]
    chosen = [case for case in every if case.x in (0, 5, 10, 37.5, 62.5)]
    signals = [device.signal_of(case, model.source) for case in chosen]
    bank = Bank([model.model_copy(update={"id": n, "source": one}) for n, one in enumerate(signals, 1)], EPOCH)
    frames = [bank.report(EPOCH * 25 + n) for n in range(251)]
    reports = []
    for case, signal, config, span in zip(chosen, signals, bank.configs, bank.spans, strict=True):
        start = case.start if case.current is None else 1
        inside = [frame[span] for n, frame in enumerate(frames) if start - 1e-9 <= n / 25 <= case.end + 1e-9]
        reports.append(wire.reports_of(Decoder(config).decode(b"".join(inside)), case, signal, EPOCH))
    estimator = find("M")(50, 25, 4800)
    ours = judge.judge(limits, chosen, [bench.measure(estimator, case) for case in chosen])
    assert [outcome.test for outcome in ours] == tests
    for sent, computed in zip(judge.judge(limits, chosen, reports, EPOCH), ours, strict=True):
        for a, b in zip(sent.checks, computed.checks, strict=True):
            assert a.worst == pytest.approx(b.worst, abs=0.03 * b.limit), (sent.test, a, b)


def test_a_pmu_with_a_wrong_clock_fails_over_the_wire(processes):
    settings = processes.settings('nominal = 50\nrate = 10\nformat = "integer"\nfaults = {clock_offset = 50e-6}')
    report = json.loads(run("pmu", "comply", settings, "--wire", "--test", "angle", "--format", "json", status=1).out)
    (check,) = report["checks"]
    assert report["path"] == "over TCP on loopback" and check["worst"] == pytest.approx(1.571, abs=0.02)


async def test_a_running_pmu_is_judged_on_its_own_signal_and_class(processes, monkeypatch):
    monkeypatch.setattr(wire, "STEADY_SECONDS", 0.5)
    monkeypatch.setattr(wire, "LATENCY_REPORTS", 30)
    text = 'estimator = "M"\nfaults = {delay = 0.2}\nsource = {frequency = 59.3, angle = 40, unbalance = 0.1}'
    address = parse_source(f"tcp://127.0.0.1:{processes.pmu(settings=text).port}/1")
    (model,) = load_fleet(processes.settings(text)).pmus
    verdict = await wire.watch(address, model, None, judge.AXES, lambda done: None)
    found = {check.quantity: check for _, check in verdict.checks}
    assert verdict.limits == Limits("M", 60, 60) and all(found[name].passed for name in ("TVE", "FE", "RFE"))
    assert found["latency"].worst > 275 and not verdict.passed
    wrong = await wire.watch(address, load_fleet().pmus[0], "P", ["frequency"], lambda done: None)
    assert wrong.checks[1][1].worst == pytest.approx(0.7, abs=1e-3)

    monkeypatch.setattr("pmu.compliance.recorder.PATIENCE", 0.2)
    with pytest.raises(NetworkError, match="/9: no data"):
        await wire.watch(parse_source(f"{address.endpoint}/9"), model, "P", judge.AXES, lambda done: None)
