"""``pmu quality``, on files made here and on real recordings."""

import json
import math
import re

import numpy as np
import pytest
from scipy.io import wavfile

from pmu.cli.quality import Method, quality
from protocol.errors import InputError
from protocol.formats.styles import ReportStyle
from tests.kit.processes import run
from tests.pmu.wave_kit import reference

RATE = 3200
TIME = np.arange(2 * RATE) / RATE


def phases(rms=230, time=TIME, frequency=49.9):
    return math.sqrt(2) * rms * np.cos(2 * np.pi * (frequency * time - np.arange(3)[:, None] / 3))


def dipped(level=0.6, start=0.5, end=0.7):
    return phases() * np.where((start <= TIME) & (end > TIME), [[1], [level], [1]], 1)


def wav(folder, samples, rate=RATE):
    wavfile.write(path := folder / "record.wav", rate, np.atleast_2d(samples).T.astype(np.float32))
    return path


def csv(folder, names, samples, time=TIME):
    rows = np.column_stack([time, *samples])
    np.savetxt(path := folder / "record.csv", rows, "%.7f", ",", header=",".join(["time", *names]), comments="")
    return path


@pytest.fixture
def report(capsys):
    def of(path, **options):
        quality(path, style=ReportStyle.JSON, **options)
        return json.loads(capsys.readouterr().out, parse_constant=pytest.fail)

    return of


def levels(found, kind):
    return [event["level"] for event in found["events"] if event["kind"] == kind]


def test_the_command_prints_the_event_and_says_what_it_inferred(tmp_path):
    text = run("pmu", "quality", wav(tmp_path, dipped())).out
    assert re.search(r"dip +0\.51\d +0\.2\d\d +0\.600 +ch1\n", text)
    assert re.search(r"ch1 +230\.0 +138\.0 +22\d\.\d +230\.\d +49\.900 +0\.0", text)
    assert re.search(r"ch0, ch1, ch2: no --voltage was given, so 1 pu is inferred as (229\.9|230)", text)


def test_the_record(tmp_path, report):
    current = phases(10)[0] + phases(3, frequency=3 * 49.9)[0]
    found = report(csv(tmp_path, ["Va (kV)", "Vb (kV)", "Vc (kV)", "Ia (A)"], [*dipped(), current]), voltage=240_000)
    (event,) = found["events"]
    assert event.pop("time").startswith("1970-01-01T00:00:00.51")
    assert event == {
        "kind": "dip",
        "start": pytest.approx(0.51, abs=0.01),
        "duration": pytest.approx(0.2, abs=0.03),
        "level": pytest.approx(0.575, abs=0.001),
        "frequency": None,
        "count": None,
        "channels": ["Vb"],
        "complete": True,
        "excursions": 0,
    }
    va, *_, ia = found["channels"]
    assert (va["voltage"], va["inferred"], va["rms"]["mean"]) == (240_000, False, pytest.approx(230_000, rel=1e-3))
    assert va["unbalance"]["max"] < 0.01 and va["labels"] == {"clean": 9}
    assert ia["role"] == "current" and ia["thd"]["mean"] == pytest.approx(30, abs=0.05)
    assert ia["spectrum"]["subgroups"][1:4] == pytest.approx([100, 0, 30], abs=0.05)


@pytest.mark.parametrize(
    ("start", "end", "level", "kind"), [(0, 0.15, 0.5, "dip"), (0.3, 1.9, 0.5, "dip"), (0.3, 9, 1.3, "swell")]
)
def test_the_inferred_voltage_is_not_that_of_the_disturbance(tmp_path, report, start, end, level, kind):
    found = report(wav(tmp_path, dipped(level, start, end)[1]))
    assert [(event["kind"], round(event["level"], 2)) for event in found["events"]] == [(kind, level)]


def test_a_steady_strong_tone_leaves_the_inferred_voltage_alone(tmp_path, report):
    (event,) = report(wav(tmp_path, phases()[0] + phases(92, frequency=46.7)[0]))["events"]
    assert (event["kind"], event["frequency"], event["level"]) == ("subharmonic", 46.7, pytest.approx(0.4, abs=0.02))


def test_a_declared_voltage_judges_a_dead_or_a_low_supply_and_spares_another_level(tmp_path, report):
    assert not report(wav(tmp_path, 0 * phases()), nominal=50)["events"]
    assert set(levels(report(wav(tmp_path, 0 * phases()), voltage=230, nominal=50), "interruption")) == {0}
    found = report(wav(tmp_path, phases()), voltage=400)
    assert levels(found, "dip") == pytest.approx([0.575], abs=0.002) and "RMS of one channel" in str(found["notes"])
    found = report(wav(tmp_path, [*phases(), *phases(11_000)]), voltage=230)
    assert not found["events"] and [channel["inferred"] for channel in found["channels"]] == [False] * 3 + [True] * 3


def test_one_wild_sample_does_not_hide_the_supply(tmp_path, report):
    samples = phases()[0]
    samples[3000] = 1e8
    found = report(wav(tmp_path, samples), nominal=50)
    assert found["channels"][0]["voltage"] == pytest.approx(230, abs=0.5) and len(levels(found, "swell")) == 1


def test_a_gap_is_no_interruption_and_keeps_later_events_in_place(tmp_path, report):
    kept = (TIME < 0.6) | (TIME > 1)
    found = report(csv(tmp_path, ["Va", "Vb", "Vc"], dipped(0.5, 1.5, 1.6)[:, kept], TIME[kept]))
    assert [(event["kind"], round(event["start"], 1)) for event in found["events"]] == [("dip", 1.5)]
    assert "1 gap" in str(found["notes"])


def test_a_short_record_names_its_tones_without_raising_events(tmp_path, report):
    found = report(wav(tmp_path, (phases()[0] + phases(23, frequency=83)[0])[:640]), voltage=230)
    assert not found["events"] and "ch0 seems to hold 0.100 pu at 83.00 Hz" in found["notes"]


def test_limits_can_be_changed(tmp_path, report):
    path = wav(tmp_path, dipped(0.87))
    assert report(path)["events"] and not report(path, limit=["Dip = 85 %"])["events"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limit": ["dips=0.8"]}, "did you mean 'dip'"),
        ({"limit": ["dip=85"]}, "--limit: dip: should be less than or equal to 0.99"),
        ({"limit": ["dip"]}, "as in dip=0.85"),
        ({"limit": ["dip=0.99"]}, "would not end at the declared voltage"),
        ({"output": "report.pdf"}, r"name the file \.html, \.json or \.txt"),
        ({"output": "none/report.html"}, "there is no folder"),
        ({"output": "record.wav", "style": ReportStyle.JSON}, "is the input itself"),
        ({"output": "report.html", "style": ReportStyle.JSON}, "does not agree"),
    ],
)
def test_mistakes_are_named(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        quality(wav(tmp_path, phases()), **options | {"output": tmp_path / options.get("output", "out.txt")})


def test_under_a_cycle_is_refused(tmp_path):
    with pytest.raises(InputError, match="too short"):
        quality(wav(tmp_path, phases()[:, :50]), nominal=50)


def test_the_cumulant_method_finds_the_disturbances_of_its_thesis(tmp_path, report):
    time = np.arange(90 * 256) / 15360
    samples = phases(1, time, 60)[0] * np.where((time >= 0.2) & (time < 0.4), 1.5, 1)
    samples += (time >= 1) * sum(phases(0.5, time + order**3 / 999, 60 * order)[0] for order in range(2, 11))
    found = report(wav(tmp_path, samples, 15360), voltage=1, method=Method.CUMULANTS)
    outline = [(event["kind"], event["start"], event["level"], event["perceptron"]) for event in found["events"]]
    assert outline == [("swell", 0.2, pytest.approx(1.5), "amplitude"), ("harmonic", 1, pytest.approx(1.5), "harmonic")]
    assert [found["channels"][0][count] for count in ("cycles", "alarms", "rms_alarms")] == [90, 42, 42]


def test_the_page_draws_the_trend_the_waveform_and_the_spectrum(tmp_path):
    names = [f"V{phase} <img src=x onerror=alert(1)>" for phase in "abc"]
    quality(csv(tmp_path, names, dipped()), output=(path := tmp_path / "report.html"))
    page = path.read_text()
    figures = [json.loads(text) for text in re.findall(r'<script type="application/json">(.*?)</script>', page)]
    titles = [figure["layout"]["title"]["text"][:24] for figure in figures]
    assert titles == ["RMS trend", "Waveform: dip to 0.600 p", "Spectrum, outside dips a"]
    assert "<img src=x" not in page + str(figures) and all(len(figure["data"]) == 3 for figure in figures)
    assert min(filter(None, figures[0]["data"][1]["y"])) == pytest.approx(0.6, abs=0.001)


@pytest.mark.parametrize(
    ("name", "dip", "swell"),
    [("earthfault_83rates", 0.59, 1.42), ("generator_sag_60hz", 0.71, None), ("power_swing_110kv", 0.05, 1.27)],
)
def test_real_disturbances_are_found_at_their_levels(report, name, dip, swell):
    found = report(reference(f"comtrade/{name}.cfg"), channel=["set1"], values="stored")
    assert min(levels(found, "dip")) == pytest.approx(dip, abs=0.01)
    assert max(levels(found, "swell"), default=None) == pytest.approx(swell, abs=0.01)
    expected = json.loads(reference(f"comtrade/{name}.expected.json").read_text())["one_cycle_rms"]["channels"]
    for channel, sliding in zip(found["channels"], expected, strict=True):
        extremes = channel["rms"]["min"], channel["rms"]["max"]
        assert extremes == pytest.approx((sliding["min"], sliding["max"]), abs=0.015 * sliding["first"])
    assert {event["kind"] for event in found["events"]} <= {"dip", "swell", "interruption"}


@pytest.mark.parametrize(
    ("name", "thd"),
    [
        ("wav/mains_400sps_001.wav", None),
        ("wav/mains_400sps_002.wav", None),
        ("wav/openpmu_12800sps_a.wav", 3.39),
        ("csv/scope_halogen.csv", 1.63),
        ("csv/scope_laptop.csv", 1.65),
        ("comtrade/transformer_float32.cfg", None),
        ("comtrade/pq_meter_transient.CFG", 1.33),
    ],
)
def test_steady_real_supplies_raise_no_event(report, name, thd):
    found = report(reference(name))
    first = next(channel for channel in found["channels"] if channel["role"] == "voltage")
    assert not found["events"] and first["cycles"] and not first["alarms"]
    assert not thd or first["thd"]["mean"] == pytest.approx(thd, abs=0.15)


@pytest.mark.parametrize("name", ["binary32_idle", "sirius_1991"])
def test_a_real_record_with_no_voltage_says_so(report, name):
    found = report(reference(f"comtrade/{name}.cfg"))
    assert not found["events"] and "no channel holds a mains voltage" in str(found["notes"])
