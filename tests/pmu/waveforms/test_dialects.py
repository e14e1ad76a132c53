"""COMTRADE as recorders bend it: their units, times and counts."""

import numpy as np
import pytest

from pmu.waveforms import open_recording
from protocol.errors import InputError
from protocol.formats.sheet_cells import parse_time
from tests.pmu.wave_kit import Result, comtrade_files, three_phases

RAW = 100 * three_phases(np.arange(800) / 4000)
START = "31/01/2024,13:05:09.581309"
V, KV, A, KA = "\u0412", "\u043a\u0412", "\u0410", "\u043a\u0410"


@pytest.fixture
def record(tmp_path):
    def record(*changes, kind="ASCII", encoding="utf-8", start=START, **options):
        config, data = comtrade_files(RAW, [(4000, 800)], kind, start=start, **options)
        for old, new in changes:
            assert old in config
            config = config.replace(old, new)
        (tmp_path / "a.cfg").write_bytes(config.encode(encoding))
        (tmp_path / "a.dat").write_bytes(data)
        return tmp_path / "a.cfg"

    return record


def start_of(path):
    block = next(open_recording(path).blocks())
    return str(np.datetime64(block.second * 10**6 + round(block.times[0] * 1e6), "us"))


@pytest.mark.parametrize(
    ("unit", "ratings", "primary", "secondary", "sequence"),
    [
        (f"{V}/{KV}", "220,100,S", 220e3, 100, "V1"),
        (f"{V}/{KV}", "220,100,P", 100e3, 100 / 2.2, "V1"),
        ("kV / V", "220,100,S", 220e3, 100, "V1"),
        ("V/kV", "220000,100,S", 220e3, 100, "V1"),
        (f"{A}/{KA}", "0.6,5,S", 12e3, 100, "I1"),
        (f"{A}/{KA}", "600,5,S", 12e3, 100, "I1"),
        ("A/A", "600,5,S", 12e3, 100, "I1"),
        ("[kV]", "2,1,P", 100e3, 50e3, "V1"),
        (KV.upper(), "2,1,P", 100e3, 50e3, "V1"),
        (f"\u043c{A}", "2,1,P", 0.1, 0.05, "I1"),
    ],
)
def test_units(record, unit, ratings, primary, secondary, sequence):
    path = record((",V,", f",{unit},"), ("11000,110,S", ratings), encoding="cp1251")
    for values, rms in {"primary": primary, "secondary": secondary, "stored": 100}.items():
        assert abs(Result(path, values=values).phasors) == pytest.approx(rms, rel=1e-4)
    result = Result(path)
    assert result.names[-1] == sequence and not any("unit" in note for note in result.recording.notes)


@pytest.mark.parametrize(("unit", "revision"), [("kVs", 1999), ("V/A", 1999), ("V/kV", 1991)])
def test_a_unit_that_is_not_understood_gets_a_note(record, unit, revision):
    path = record((",V,", f",{unit},"), revision=revision)
    assert f"the unit of 3 channels is not understood ({unit!r})" in open_recording(path).notes[0]
    assert not open_recording(path, "stored").notes


@pytest.mark.parametrize("clock", ["13:05:09581309", "13:05:09:581309", "13:05:09,581309", "13:05:09581309000"])
def test_a_start_without_its_point(record, clock):
    path = record(start=f"31/01/2024,{clock}")
    assert start_of(path) == "2024-01-31T13:05:09.581309" and not open_recording(path).notes
    assert parse_time(clock) == 47109_581309000


@pytest.mark.parametrize("clock", ["13:05:9581309", "05:09.6", ""])
def test_a_start_that_is_in_doubt_gets_a_note(record, clock):
    assert (
        "is not hh:mm:ss, and was taken as 2024-01-31T" in open_recording(record(start=f"31/01/2024,{clock}")).notes[0]
    )


@pytest.mark.parametrize(
    ("code", "clock"),
    {"-5t": "18:05", "+5h30t": "07:35", "-3H30": "16:35", "+0530": "07:35", "UTC+10": "03:05", "UT": "13:05"}.items(),
)
def test_time_codes(record, code, clock):
    path = record(revision=2013, tail=[f"{code},x", "0,0"])
    assert start_of(path) == f"2024-01-31T{clock}:09.581309" and not open_recording(path).notes


@pytest.mark.parametrize("code", ["EST", "+5.5", "-300", "25", "+5h75"])
def test_a_time_code_that_is_not_understood_gets_a_note(record, code):
    path = record(revision=2013, tail=[f"{code},x", "0,0"])
    assert start_of(path) == "2024-01-31T13:05:09.581309" and repr(code) in open_recording(path).notes[0]


def test_a_time_quality_that_is_not_understood_is_not_taken_as_locked(record):
    result = Result(record(revision=2013, tail=["0,0", "bad,0"]))
    assert (result.stat & 0x2000).all() and "'bad'" in result.recording.notes[0]


@pytest.mark.parametrize("counts", ["3A,3A,1D", "4TT,3A,1D", ",3A,1D", f"4,3{A},1D"])
def test_the_total_of_channels_is_not_needed(record, counts):
    assert abs(Result(record(("4,3A,1D", counts))).phasors) == pytest.approx(10_000, rel=1e-4)


@pytest.mark.parametrize("kind", ["ASCII", "BINARY", "FLOAT32"])
def test_a_data_file_alone_names_its_other_half(record, kind):
    (path := record(kind=kind)).unlink()
    with pytest.raises(InputError, match=r"a\.cfg, is not beside it"):
        open_recording(path.with_suffix(".dat"))


def test_a_table_named_dat_is_still_a_table(tmp_path):
    np.savetxt(tmp_path / "a.dat", np.c_[np.arange(800) / 4000, RAW.T], delimiter=",")
    np.savetxt(tmp_path / "b.dat", np.c_[np.arange(800), RAW.T + 20_000], "%d", ",")
    assert len(open_recording(tmp_path / "a.dat").channels) == 3
    assert open_recording(tmp_path / "b.dat", sample_rate=4000).description == "delimited text"


def test_a_set_of_unknown_quantity_is_not_called_a_voltage(record):
    changes = [(f"V{phase},{phase},,V", f"IVY_L{n},,,") for n, phase in enumerate("ABC", 1)]
    assert Result(record(*changes)).names[-1] == "POS"


def respelled(path, spell):
    rows = [[int(cell) for cell in line.split(",")] for line in path.with_suffix(".dat").read_text().split()]
    path.with_suffix(".dat").write_text("".join(";".join(spell(row)) + "\n" for row in rows), "utf-8")
    return path


@pytest.mark.parametrize("mark", ",.")
def test_thousands_separators_are_not_taken_for_decimal_marks(record, mark):
    path = respelled(record(), lambda row: [f"{cell:,}".replace(",", mark) for cell in row])
    with pytest.raises(InputError, match=rf"line 1: '12\{mark}247' seems to have a thousands separator"):
        Result(path)


@pytest.mark.parametrize(
    "spell",
    [
        lambda row: [f"{cell:,}".replace(",", "\u00a0").replace("-", "\u2212") for cell in row],
        lambda row: [str(row[0]), "", *(f"{cell / 1000 + 20:.3f}" for cell in row[2:5]), "0"],
    ],
)
def test_numbers_that_are_not_in_doubt_are_read(record, spell):
    phasors = Result(respelled(record(), spell)).phasors
    assert np.degrees(np.angle(phasors[:, 3])) == pytest.approx(30 + 0.581309 % 0.02 * -18_000, abs=0.01)
