"""From a grid's eigenvalues through waveforms, estimators and the wire, to the same eigenvalues measured."""

import json
import time
from datetime import datetime

import pytest
from typer.testing import CliRunner

import pdc
from pdc.analyses.modes.api import read_signals
from pdc.cli import app as pdc_app
from pmu.cli import app as pmu_app
from tests.kit.grids import BIRDS_BUSES
from tests.kit.processes import run

FAULT = "fault bus=220 at=7 duration=0.08 every=20"


def call(command, *arguments):
    """In this process, which saves a second or two of imports each time."""
    result = CliRunner().invoke({"pmu": pmu_app, "pdc": pdc_app}[command], list(map(str, arguments)))
    assert result.exit_code == 0, result.output
    return result.stdout


def assert_same_mode(measured, model):
    assert measured["frequency"] == pytest.approx(model["frequency"], rel=0.01)
    assert measured["damping"] == pytest.approx(model["damping"], abs=1)


@pytest.fixture(scope="module")
def eigenvalues(tmp_path_factory):
    path = tmp_path_factory.mktemp("grid") / "birds.json"
    call("pmu", "grid", "brazilian-birds", "--output", path)
    return path


def test_over_real_sockets_the_pdc_reports_the_models_dominant_mode(processes, eigenvalues):
    """The fault recurs, in case a busy machine starts the PDC too late for the first."""
    settings = f'rate = 30\nsource = {{ kind = "grid", case = "brazilian-birds", noise = 1e-4, events = "{FAULT}" }}\n'
    settings += "".join(f"[[pmu]]\nid = {n}\nsource = {{ bus = {bus} }}\n" for n, bus in enumerate(BIRDS_BUSES, 1))
    port = processes.pmu(settings=settings).port
    first_fault = time.time() + 7
    concentrator = processes.pdc(f"tcp://127.0.0.1:{port}/1-12")
    while not (report := concentrator.api("modes"))["modes"]:
        assert time.time() < first_fault + 120, report
        time.sleep(0.25)
    assert_same_mode(report["modes"][0], json.loads(eigenvalues.read_text())["modes"][0])
    start, end = report["ringdown"]["start"], report["ringdown"]["end"]
    assert [datetime.fromisoformat(each["time"]).timestamp() for each in (report["ringdown"], report)] == [start, end]
    assert end - start < 23  # The window opens within 2 s of the fault.
    assert report["alarms"] == []


def test_offline_through_a_capture_and_its_csv(tmp_path, eigenvalues):
    capture, table, page = tmp_path / "run.c37", tmp_path / "run.csv", tmp_path / "modes.html"
    summary = call(
        "pmu", "grid", "brazilian-birds", "--event", FAULT, "--duration", 19, "--rate", 15, "--output", capture
    )
    assert "19 s, in synchronism throughout" in summary
    report = json.loads(call("pdc", "modes", capture, "--reference", eigenvalues, "--format", "json"))
    for measured, model in zip(report["modes"][:3], json.loads(eigenvalues.read_text())["modes"], strict=False):
        assert_same_mode(measured, model)
    assert report["fm"] > 6 / 38 * 0.9
    assert pdc.find_modes(pdc.read(capture)).record()["modes"][0] == report["modes"][0]

    call("pdc", "decode", capture, "--output", table)
    call("pdc", "modes", table, "--output", page)
    assert all(
        word in page.read_text()
        for word in ("<h2>Fit", "<h2>Poles", "<h2>Mode shapes", f">{report['modes'][0]['frequency']:.3f}")
    )


def test_only_the_span_that_is_asked_for_is_read_from_an_archive(tmp_path):
    pytest.importorskip("pyarrow")
    from tests.kit import archives

    archives.write(tmp_path, archives.entries(range(archives.FIRST, archives.FIRST + 600)))
    signals = read_signals(tmp_path, span=("2027-01-15T08:00:02Z", 1_800_000_005))
    assert (signals.date, len(signals.slots)) == (1_800_000_002 * 10**9, 180)
    assert len(read_signals(tmp_path, span=(2, 1_800_000_005)).slots) == 600


def test_a_run_that_loses_synchronism_fails_and_keeps_its_rows(tmp_path):
    path = tmp_path / "run.csv"
    result = run("pmu", "grid", "radial", "--event", "fault bus=3 at=1 duration=0.4", "--output", path, status=1)
    assert "error: synchronism is lost at 1.4" in result.err
    lines = path.read_text().splitlines()
    assert lines[0].startswith("time_s,bus1_freq_hz,bus1_vm_pu,bus1_va_deg,bus1_p_mw")
    assert [float(cell) for cell in lines[1].split(",")[:5]] == pytest.approx([0, 60, 1.05, 13.213, 80], abs=1e-3)
    assert 1.4 <= float(lines[-1].split(",")[0]) < 1.5


def test_the_tables_that_people_read(tmp_path):
    grid = call("pmu", "grid", "kundur")
    assert "Eigenvalues: 35, stable" in grid and "G4 against G3" in grid
    call("pmu", "grid", "kundur", "--event", "fault bus=8 at=1 duration=0.02", "--output", tmp_path / "run.csv")
    modes = call("pdc", "modes", tmp_path / "run.csv")
    hertz = next(line.split()[0] for line in grid.splitlines() if "G3, G4" in line)
    assert f"\n{hertz[:4]}" in modes and "ringdown" in modes
