"""``pmu comply`` and ``pmu compare``."""

import json
import re

import numpy as np
import pytest
from typer.testing import CliRunner

from pmu.cli import app
from pmu.estimators import ESTIMATORS


def pmu(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def scores(*arguments):
    report = json.loads(pmu("compare", *arguments, "--format", "json").stdout)
    return {row["name"]: row for row in report["estimators"]}


def figures(path):
    return [
        json.loads(text) for text in re.findall(r'<script type="application/json">(.*?)</script>', path.read_text())
    ]


def test_comply_prints_each_error_beside_its_limit_and_marks_the_unverified():
    out = pmu("comply", "--class", "m", "--nominal", 50, "--rate", 100).stdout
    assert re.search(r"out-of-band\n +TVE +\S+ % +1\.3 % +\d+ % +pass", out)
    assert re.search(r"latency +50\.2 ms +70 ms\* +72 % +pass", out) and "* Not verified: M class latency" in out
    assert re.search(r"ramp\n +TVE +\S+ % +1 %\*", out) and "requires 100 reports/s" in out
    assert out.endswith("pass: 29 checks\n")


def test_a_page_is_written_instead_and_the_verdict_is_logged(tmp_path):
    done = pmu("comply", "--class", "m", "--nominal", 50, "--rate", 100, "--output", page := tmp_path / "m.html")
    assert not done.stdout and done.stderr.endswith("m.html: pass: 29 checks\n") and len(figures(page)) == 10


def test_the_json_has_times_in_seconds():
    (check,) = json.loads(pmu("comply", "--test", "latency", "--rate", 50, "--nominal", 50, "--format", "json").stdout)[
        "checks"
    ]
    assert (check["unit"], check["worst"], check["limit"]) == ("s", pytest.approx(0.03, abs=2e-4), 0.04)


def test_no_report_is_written_over_its_input_or_lost_to_an_interruption(tmp_path, monkeypatch):
    (settings := tmp_path / "fleet.txt").write_text("rate = 30")
    np.savetxt(
        samples := tmp_path / "fault.txt", np.column_stack([t := np.arange(999) / 3000, np.cos(100 * np.pi * t)])
    )
    for command, path in (("comply", settings), ("compare", samples)):
        assert "is the input itself" in pmu(command, path, "--output", path, status=2).stderr and path.read_text()

    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("pmu.compliance.bench.run", interrupted)
    pmu("comply", "--output", settings, status=130)
    assert settings.read_text() == "rate = 30"


def test_comply_exits_1_on_failure(tmp_path):
    pmu("comply", "--estimator", "dft", "--test", "Frequency,steps", "--output", path := tmp_path / "a.json", status=1)
    report = json.loads(path.read_text())
    assert [(check["test"], check["quantity"]) for check in report["checks"] if not check["passed"]] == [
        ("frequency", "TVE")
    ]
    assert {check["test"] for check in report["checks"]} == {"frequency", "magnitude-step", "angle-step"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("comply --test harmonix", "did you mean 'harmonics'"),
        ("comply --test out-of-band", "P class at 60 reports/s has no out-of-band test"),
        ("comply --rate 7 --sample-rate 4800", "does not divide sample_rate 4800; try --sample-rate 5040"),
        ("comply M", "give --class M"),
        ("comply --phases 2", "give 1 or 3"),
        ("comply --wire --phases 1", "three phases"),
        ("comply --wire --estimator genetic", "cannot run live"),
        ("comply --connect tcp://127.0.0.1:1/1-3", "name one stream"),
        ("comply --output report.pdf", "name the file .html, .json or .txt"),
        ("comply --output no/such/folder.html", "cannot write"),
        ("comply --output .", "it is a folder"),
        ("comply --output a.html --format json", "does not agree"),
        ("compare --list --output a.html", "has no page"),
        ("compare --estimator mimic,tau=2", "options follow a colon"),
        ("compare F", "the built-in signals are A, B, C, D, E"),
        ("compare missing.csv", "missing.csv"),
        ("compare D --tau 2", "no DC term"),
        ("compare A --noise nan", "--noise should be from 0 to 300"),
        ("compare A --channel VA", "--channel is only for a file"),
    ],
)
def test_a_mistake_is_named(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert message in pmu(*arguments.split(), status=2).stderr
    assert not list(tmp_path.iterdir())


def test_compare_gives_the_published_measures_on_the_built_in_signals():
    a = scores("a", "--tau", 0.5, "--estimator", "dft-half,vianello-closed")
    assert a["dft-half"]["amplitude_emq"] == pytest.approx(118.13, rel=1e-3)
    assert a["vianello-closed"]["settling"] == pytest.approx(35 / 3840)
    assert scores("B", "--estimator", "dft")["dft"]["amplitude_emq"] == pytest.approx(34.29, abs=0.02)
    assert 1 < scores("D", "--noise", 20, "--estimator", "dft")["dft"]["worst_tve"] < 6
    c = scores("C", "--nominal", 50, "--estimator", "dft,mimic:tau=1,filter=f2")
    assert c["mimic:filter=f2,tau=1"]["worst_tve"] == pytest.approx(5.237, abs=0.005)
    e = scores("E", "--estimator", "kalman", "--estimator", "M")
    assert e["kalman"]["worst_tve"] == pytest.approx(6.3, abs=0.05) and e["kalman"]["settling"] is None
    assert e["M"]["final_fe"] < 1e-4 and e["M"]["cost"] > 0


def test_compare_on_a_file_finds_the_fault_and_plots_both_responses(tmp_path):
    time = np.arange(1280) / 3200
    after = np.maximum(time - 0.2, 0)
    current = np.sin(100 * np.pi * time) + (time >= 0.2) * 10 * (np.exp(-after / 0.04) - np.cos(100 * np.pi * after))
    path, page = tmp_path / "fault.csv", tmp_path / "fault.html"
    np.savetxt(path, np.column_stack([time, current]), delimiter=",", header="t,<b>I</b>", comments="")
    found = scores(path, "--estimator", "dft,vianello-closed", "--reference", "vianello-full")
    assert 0.008 < found["vianello-closed"]["settling"] < 0.012 and found["dft"]["settling"] > 0.05
    assert found["vianello-closed"]["median_tve"] < 0.01

    done = pmu("compare", path, "--estimator", "dft,vianello-closed", "--output", page)
    assert not done.stdout and "fault.html: 2 estimators compared; vianello-closed settles first" in done.stderr
    assert "disturbance at 20" in page.read_text()
    assert len(figures(page)) == 2 and "<b>I</b>" not in page.read_text()
    assert "no samples from 5 s" in pmu("compare", path, "--start", 5, status=2).stderr
    assert "too short for M" in pmu("compare", path, "--start", 0.3, "--estimator", "M").stdout


def test_the_frequency_response_is_the_dfts_own():
    from pmu.compliance.comparison import frequency_response
    from pmu.estimators.base import Setup

    frequencies, gains = frequency_response(ESTIMATORS["dft-half"], Setup(60, 60, 960))
    found = dict(zip(frequencies.round(6), gains, strict=True))
    assert [found[0], found[60], found[120], found[180]] == pytest.approx([1.281, 1, 0.87, 0], abs=0.02)


def test_the_list_has_every_estimator():
    out = pmu("compare", "--list").stdout
    assert all(re.search(f"^{name} ", out, re.MULTILINE) for name in ESTIMATORS) and "(offline only)" in out
