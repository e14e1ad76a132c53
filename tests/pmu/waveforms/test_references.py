"""Real recordings, against values that were read and fitted by other means."""

import json

import numpy as np
import pytest

from pmu.waveforms import open_recording
from pmu.waveforms.channels import three_phase_sets
from protocol.errors import InputError
from protocol.formats.comtrade_reader import Comtrade
from tests.pmu.wave_kit import Result, reference

# Each record's three-phase sets, and its start in UTC
RECORDS = {
    "binary32_idle.cfg": (2, "2010-02-22T21:41:29.659551"),
    "c60_fault_timestamps.cfg": (2, "2012-04-06T06:42:59.391076"),
    "earthfault_83rates.cfg": (1, "2017-05-25T08:13:16.587"),
    "generator_sag_60hz.cfg": (5, "2007-01-01T12:22:50.4075"),
    "line_fault_multirate.cfg": (10, "2023-05-12T19:45:25.603838"),
    "power_swing_110kv.cfg": (13, "2016-08-22T16:04:22"),
    "pq_meter_transient.CFG": (2, "2015-11-18T05:33:03.765333"),
    "reclose_dc_offset.cfg": (19, "2023-05-12T19:45:26.539616"),
    "sirius_1991.cfg": (1, "2007-01-01T00:45:13.457"),
    "small_ascii.cff": (1, "2011-01-12T11:25:30.075011"),
    "small_float32.cff": (0, "2021-02-17T17:37:12.422969065"),
    "transformer_float32.cfg": (3, "2023-07-27T00:19:53.156666511"),
    "truncated_odd_markers.cff": (24, "2023-05-12T19:45:25.6"),
}
STEADY = ["c60_fault_timestamps", "generator_sag_60hz", "line_fault_multirate", "sirius_1991", "transformer_float32"]
STEADY += ["earthfault_83rates", "reclose_dc_offset"]  # under five cycles, but long enough for P
AUDIO = ["wav/mains_400sps_001.wav", "wav/mains_400sps_002.wav", "wav/openpmu_12800sps_a.wav"]
CAPTURE = "sv/sv_9_2le_60hz_a.pcap"


def load(name):
    path = reference(name)
    return path, json.loads(path.with_suffix(".expected.json").read_text())


def all_samples(recording):
    return np.concatenate([block.samples for block in recording.blocks()], axis=1)


@pytest.mark.parametrize("name", RECORDS)
def test_comtrade_values(name):
    path, expected = load(f"comtrade/{name}")
    record = Comtrade(path)
    config, raw = record.config, np.concatenate([rows.raw for rows in record.rows()])
    assert (config.station, config.device, config.nominal) == tuple(
        expected[k] for k in ("station", "device", "nominal_hz")
    )
    assert (len(raw), len(config.digitals)) == (expected["records_in_data"], expected["status_count"])
    assert np.datetime64(config.start, "ns") == np.datetime64(RECORDS[name][1])
    for analog, column, facts in zip(config.analogs, raw.T, expected["analog"], strict=True):
        values = analog.a * column[: expected["samples_used_here"]] + analog.b
        assert (analog.name, analog.unit) == (facts["name"], facts["unit"])
        spots = [facts[key] for key in ("first", "last", "min", "max")]
        assert [values[0], values[-1], values.min(), values.max()] == pytest.approx(spots, rel=1e-6, abs=1e-9)
    recording = open_recording(path)
    assert len(three_phase_sets(recording.channels)) == RECORDS[name][0]
    blocks = list(recording.blocks())
    if name not in ("line_fault_multirate.cfg", "reclose_dc_offset.cfg"):
        times = np.concatenate([block.times for block in blocks])[: expected["samples_used_here"]]
        assert times[-1] - times[0] == pytest.approx(expected["span_on_time_axis_s"], abs=1e-6)
        assert all(block.follows for block in blocks[1:])


@pytest.mark.parametrize(
    ("name", "parts"),
    [("line_fault_multirate", [(0, 0.3997), (1.1196, 1.5793)]), ("reclose_dc_offset", [(0, 0.2798), (1.1262, 1.406)])],
)
def test_no_phasor_comes_from_an_envelope_or_across_a_gap(name, parts):
    result = Result(reference(f"comtrade/{name}.cfg"), ["set1"])
    blocks = list(result.recording.blocks())
    start = blocks[0].times[0]
    assert np.array([block.times[[0, -1]] - start for block in blocks]) == pytest.approx(np.array(parts), abs=1e-4)
    inside = [(result.seconds - start >= begin + 0.03) & (result.seconds - start <= end - 0.03) for begin, end in parts]
    assert (inside[0] | inside[1]).all() and min(map(np.sum, inside)) >= 10
    assert "envelope" in " ".join(result.recording.notes)


@pytest.mark.parametrize("name", [*(f"comtrade/{name}.cfg" for name in STEADY), *AUDIO, CAPTURE])
def test_the_mean_over_a_steady_stretch_agrees_with_the_fit(name):
    path, expected = load(name)
    fit = expected["steady_fit"]
    result = Result(path, [channel["name"] for channel in fit["channels"]], values="stored")
    assert result.nominal == expected["nominal_hz"]
    first = next(result.recording.blocks())
    seconds = (result.time - first.second * 10**9) / 1e9 - (0 if name == CAPTURE else first.times[0])
    within = abs(seconds - fit["centre_s"]) <= fit["sample_count"] / first.rate / 2 - 1.49 / result.nominal
    assert within.any() or fit["sample_count"] / first.rate < 5 / result.nominal
    within[abs(seconds - fit["centre_s"]).argmin()] = True
    assert not (result.stat[within] & 0xC000).any()
    assert abs(result.frequency[within].mean() - fit["frequency_hz"]) < 0.005
    phasors = result.phasors[within]
    for column, channel in enumerate(fit["channels"]):
        spread = np.ptp(channel["half_window_rms"])
        assert (
            abs(abs(phasors[:, column]).mean() - channel["rms_fundamental"])
            < spread + 0.002 * channel["rms_fundamental"]
        )
        turn = np.mean(phasors[:, column] / phasors[:, 0]) * np.exp(-1j * np.radians(channel["angle_to_first_deg"]))
        assert abs(np.angle(turn, deg=True)) < 0.3
    # The fit's angle is of the wave itself. A synchrophasor's is against a cosine that peaks on the UTC second.
    centre = fit["centre_s"] + (0 if name == CAPTURE else first.times[0])
    turns = result.nominal * centre + (fit["frequency_hz"] - result.nominal) * (fit["centre_s"] - seconds[within])
    wave = np.mean(phasors[:, 0] * np.exp(2j * np.pi * turns))
    assert abs(np.angle(wave * np.exp(-1j * np.radians(fit["channels"][0]["angle_at_centre_deg"])), deg=True)) < 0.2


@pytest.mark.parametrize("name", AUDIO)
def test_the_mains_follow_their_frequency_tracks(name):
    path, expected = load(name)
    result, track = Result(path), np.array(expected["track"]["frequency_hz"])
    samples = all_samples(result.recording)
    assert samples.shape[1] == expected["sample_count"] and samples.sum(axis=1).tolist() == expected["raw_sums"]
    second = result.time // 10**9
    means = (np.bincount(second, result.frequency) / np.bincount(second))[: len(track)]
    assert abs(means - track).max() < 0.002 and not result.stat.any()


def test_the_capture_is_timed_by_its_count():
    path, expected = load(CAPTURE)
    recording = open_recording(path)
    samples, first = all_samples(recording), next(recording.blocks())
    counts = np.rint(samples / ([[0.001]] * 4 + [[0.01]] * 4))
    assert counts.shape[1] == expected["frames"] and counts.sum(axis=1).tolist() == expected["raw_sums"]
    assert (first.second, first.times[0], first.rate) == (1594858030, expected["first_smp_cnt"] / 4800, 4800)
    assert recording.station == expected["sv_id"] and not first.suspect.any() and first.time_error < 1e-5


@pytest.mark.parametrize("name", ["scope_halogen", "scope_laptop"])
def test_two_cycles_from_an_oscilloscope(name):
    path, expected = load(f"csv/{name}.csv")
    (block,) = open_recording(path).blocks()
    assert block.samples.shape == (2, expected["sample_count"]) and block.rate == pytest.approx(250_000)
    assert (block.second, block.times[0]) == (0, pytest.approx(0, abs=1e-8))
    with pytest.raises(
        InputError, match=r"lasts 40.0 ms, and estimator P needs 60.1 ms. Try --estimator P --rate 100$"
    ):
        Result(path, rate=50)
    result, voltage = Result(path), expected["steady_fit"]["channels"][0]
    assert 200 * abs(result.phasors[:, 0]) == pytest.approx(voltage["rms_fundamental"], rel=0.005)


def test_primary_values_agree_with_the_relays_own():
    path, expected = load("comtrade/c60_fault_timestamps.cfg")
    primary, secondary = (abs(Result(path, ["F5-VA"], values=side).phasors[8, 0]) for side in ("primary", "secondary"))
    assert secondary == pytest.approx(expected["steady_fit"]["channels"][0]["rms_fundamental"], rel=1e-3)
    own = next(open_recording(path).blocks()).samples[8, 180]
    assert primary == pytest.approx(secondary * 190740 / 57.8) and own / primary == pytest.approx(1.006, abs=0.002)
