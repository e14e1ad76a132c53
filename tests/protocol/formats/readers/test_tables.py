"""Tables as other programs and people write them. Those in ``inputs`` have a mode of 0.6 Hz and 3.98 %."""

import gzip
import importlib.util
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

import pdc
from pdc.analyses.modes.api import read_signals
from protocol.command.kinds import redirection
from protocol.errors import InputError
from protocol.formats.readers import delimited, series
from protocol.formats.readers.listing import print_listing
from protocol.formats.readers.table import open_phasors
from tests.kit import packets, wire

INPUTS = Path(__file__).with_name("inputs")
TWO = ["North frequency", "South frequency"]
needs_excel = pytest.mark.skipif(not importlib.util.find_spec("python_calamine"), reason="needs the excel extra")


@pytest.fixture
def saved(tmp_path):
    def save(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def text_of(name):
    return (INPUTS / name).read_text()


def assert_mode(found, amplitude, unit):
    assert (found.rate, found[0].unit) == (10, unit)
    assert (found[0].frequency, found[0].damping, found[0].amplitude) == pytest.approx((0.6, 3.98, amplitude), rel=0.01)


@pytest.mark.parametrize(
    ("name", "signals"),
    [
        ("tag_value.csv", ["NORTH:FREQ", "SOUTH:FREQ"]),
        ("point_id.csv", ["12"]),
        ("note.csv", TWO),
        ("cet.csv", TWO),
        ("phasors.cfg", ["North:F", "South:F"]),
        ("f.csv.gz", TWO),
        ("f.parquet", TWO),
        pytest.param("f.xlsx", TWO, marks=needs_excel),
    ],
)
def test_frequencies_in_any_form(name, signals):
    found = pdc.find_modes(INPUTS / name)
    assert found.signals == signals
    assert_mode(found, 0.05, "Hz")
    recording = pdc.read(INPUTS / name)
    south = recording[recording.stations[-1]]
    assert (len(recording), south.frequency[0], south.phasor_names) == (200, pytest.approx(49.9502, abs=1e-4), ())
    assert np.isnan(south.rocof).all() and south.valid.all()


def test_points_that_are_only_numbered_are_kept_apart():
    signals = read_signals(INPUTS / "point_id.csv")
    assert (signals.rate, signals.values.shape, list(signals.values[0])) == (10, (200, 2), [132993.1, 49.95018])


@pytest.mark.parametrize("header", ["Timestamp,Tag,Value", "Zeit,Messstelle,Wert", "when,what,reading"])
@pytest.mark.parametrize("by_tag", [False, True])
def test_a_long_table_shows_by_its_times_in_any_order(saved, monkeypatch, header, by_tag):
    monkeypatch.setattr(series, "BLOCK_VALUES", 64)
    monkeypatch.setattr("protocol.formats.sheet._CHUNK_CELLS", 90)
    rows = text_of("tag_value.csv").splitlines()[1:]
    recording = pdc.read(saved("\n".join([header, *(rows[::2] + rows[1::2] if by_tag else rows)])))
    assert recording.stations == ("NORTH", "SOUTH")
    for station, own in zip(recording.stations, (rows[::2], rows[1::2]), strict=True):
        assert list(recording[station].frequency) == [float(row.split(",")[2]) for row in own]


@pytest.mark.parametrize(
    "header",
    [
        "time,V1 magnitude,V1 angle,I1 magnitude,I1 angle",
        text_of("micro_pmu.csv").partition("\n")[0],
        "time,SUB:V1YPM:Magnitude,SUB:V1YPM:Angle,SUB:I1WPM:Magnitude,SUB:I1WPM:Angle",
        "time,SUB:VA_BUS:Magnitude,SUB:VA_BUS:Angle,SUB:IA_LINE:Magnitude,SUB:IA_LINE:Angle",
    ],
)
def test_phasors_are_paired_under_any_names(saved, header):
    path = saved(header + "\n" + text_of("control.csv").partition("\n")[2])
    assert_mode(pdc.find_modes(path), 1.06, "MW")
    with open_phasors(path) as file:
        (batch, *_), ((pmu,),) = file.batches(), [config.pmus for config in file.contents().configs]
    assert [phasor.is_current for phasor in pmu.phasors] == [False, True]
    assert pmu.station == ("SUB" if "SUB" in header else "PMU 1")
    assert batch.values.polar[0].ravel() == pytest.approx([7199.91, np.radians(20.0002), 549.93, np.radians(9.9997)])


@pytest.mark.parametrize(
    "header",
    ["t,N f,N V mag (K V),N V ang", "t,N f,N V mag \uff08kV\uff09,N V ang", "t,N f,N V mag (kV),N V ang\n-,-,-,-"],
)
def test_a_unit_as_people_type_it(saved, header):
    assert pdc.read(saved(f"{header}\n0,50,230,20\n0.1,50,230,20\n"))["N"].magnitude.tolist() == [[230_000]] * 2


def test_signals_that_nothing_names_are_not_taken_for_one(saved):
    rows = [",".join(row.split(",")[::2]) for row in text_of("point_id.csv").splitlines()]
    with pytest.raises(InputError, match="seem to be different signals, but no column says which"):
        pdc.find_modes(saved("\n".join(rows)))


@pytest.mark.parametrize(("unit", "zeros"), [("ms", ""), ("us", "000")])
def test_elapsed_time_in_an_unnamed_unit(saved, unit, zeros):
    header, *rows = text_of("ms.csv").splitlines()
    rows = [row.replace(",", f"{zeros},", 1) for row in rows]
    with pytest.raises(InputError, match=r"give --rate, or name the unit in the header, as in 'time \(ms\)'"):
        pdc.find_modes(path := saved("\n".join([header, *rows])))
    assert_mode(pdc.find_modes(path, rate=10), 0.05, "Hz")
    assert_mode(pdc.find_modes(saved("\n".join([header.replace("time", f"time ({unit})"), *rows]))), 0.05, "Hz")


def test_modes_says_which_columns_it_could_not_use(saved):
    rows = [f"{row},x" for row in text_of("control.csv").splitlines()[1:]]
    notes = read_signals(saved("\n".join(["t,Bus V mag,Bus V ang,Line I mag,Line I ang,who", *rows]))).notes
    assert notes[0] == "columns of text left out: who" and notes[1].endswith("currents: Line I mag, Line I ang")


def test_comtrade_marked_by_another_program(saved):
    lines = [
        "Source,PDC,2013",
        "20,4A,16D",
        "1,SUB:PM1,Pm,,kV,0.1,0,0,-9,9,1,1,P",
        "2,SUB:PA1,Pa,,Rads,0.001,0,0,-9,9,1,1,P",
    ]
    lines += ["3,SUB:FQ,F,,Hz,0.001,60,0,-9,9,1,1,P", "4,SUB:DF,df,,Hz/s,0.01,0,0,-9,9,1,1,P"]
    lines += [f"{bit + 1},SUB:BIT{bit},S{bit:X},,0" for bit in range(16)]
    lines += ["60", "0", "0,3", *["31/01/2026,12:00:00.000000"] * 2, "ASCII", "1", "0,0", "0,0"]
    saved("".join(f"{n + 1},{n * 33333},1330,500,-12,3,{'0,' * 13}{n % 2},0,0\n" for n in range(3)), "a.dat")
    pmu = pdc.read(saved("\n".join(lines), "a.cfg"))["SUB"]
    assert (pmu.phasor_names, pmu.analog_names, list(pmu.stat)) == (("PM1",), (), [0, 0x2000, 0])
    assert pmu.time[2] == np.datetime64("2026-01-31T12:00:00.066667")
    values = pmu.magnitude[0, 0], pmu.angle[0, 0], pmu.frequency[0], pmu.rocof[0]
    assert values == pytest.approx((133_000, np.degrees(0.5), 59.988, 0.03))


def test_a_zone_by_name(saved):
    assert pdc.read(INPUTS / "cet.csv")["North"].time[0] == np.datetime64("2025-03-14T09:00")
    with pytest.raises(InputError, match=r"line 2, column 'Timestamp'.* the zone CST, which is ambiguous"):
        pdc.read(saved(text_of("cet.csv").replace("CET", "CST")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ((INPUTS / "f.mat").read_bytes(), "is a MATLAB file.*writetable"),
        ((INPUTS / "f.parquet").read_bytes()[:-9], "damaged Parquet"),
        ((INPUTS / "f.xlsx").read_bytes()[:-99], "damaged workbook"),
        ((INPUTS / "f.csv.gz").read_bytes()[:-99], "damaged or cut short"),
        ('{"a": 1}\n', "line 1: it is JSON, but not a record"),
        ("t,vm,va\n0,1,0.5\n0.1,1,0.6\n", "degrees or radians; give --angles"),
        ("t,f\n01/02/2026 10:00:00,50\n01/02/2026 10:00:01,50\n", "give --dates"),
    ],
    ids=range(7),
)
def test_refusals_name_the_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        pdc.read(saved(content, "data"))


def test_what_a_file_lacks_is_absent_and_what_is_left_out_is_listed(saved, capfd):
    text = "t,row,A freq,A V (kV),A V (deg),B freq,B VA,remark,spare\n"
    text += "0,1,50.1,230,190,49.9,7,x,\n0.02,2,50.1,,,,,y,\n0.04,3,50.2,230,10,49.8,7,z,\n0.06,4,50,1,1,50,7,z,\n"
    text += "0.12,7,50,1,1,50,7,z,\n"
    recording = pdc.read(path := saved(text))
    a, b = recording["A"], recording["B"]
    assert list(a.time.view(int) // 20_000_000) == [0, 1, 2, 3, 6]
    assert (a.magnitude[0, 0], a.angle[0, 0]) == pytest.approx((230_000, -170))
    assert np.isnan(a.magnitude[1, 0]) and list(b.stat[:3]) == [0, 0x8000, 0]
    assert (b.phasor_names, b.analog_names, b.analogs[0, 0]) == ((), ("VA",), 7)
    with open_phasors(path) as file:
        print_listing(file)
    lines = [" ".join(line.split()) for line in capfd.readouterr().out.splitlines()]
    assert {"A V (kV) 1 A voltage V: magnitude, kV", "remark it is text", "spare it is empty"} <= set(lines)
    assert "row it counts the rows" in lines


def test_whole_second_stamps_are_spread_over_their_second(saved):
    rows = "".join(f"2026-01-31 12:00:{n // 10:02},{50 + n / 1000}\n" for n in range(7, 60))
    times = pdc.read(saved(f"time,f\n{rows}"))["PMU 1"].time
    assert list(times) == list(np.datetime64("2026-01-31T12:00") + np.arange(7, 60) * np.timedelta64(100, "ms"))


def test_memory_does_not_grow_with_the_file(saved, monkeypatch):
    for module, name in ((series, "BLOCK_VALUES"), (delimited, "BLOCK_VALUES"), (delimited, "_SAMPLE_VALUES")):
        monkeypatch.setattr(module, name, 2**12)
    monkeypatch.setattr("protocol.formats.sheet._CHUNK_CELLS", 2**11)
    monkeypatch.setattr("protocol.formats.encodings.SAMPLE_SIZE", 2**10)
    peaks = []
    for rows in (4000, 4000, 24_000):
        path, shares = saved("t,a f,b f\n" + "".join(f"{n / 50},50.01,49.99\n" for n in range(rows))), []
        tracemalloc.start()
        with open_phasors(path, report=shares.append) as file:
            assert sum(len(batch.time) for batch in file.batches()) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < peaks[1] + 100_000  # The added rows' values are 480,000 bytes.
    assert shares == sorted(shares) and len(set(shares)) > 10 and shares[-1] == 1


@pytest.mark.parametrize("filling", [b"0,0\n", b"\0\0\0\0"])
def test_gzip_that_expands_too_far(saved, monkeypatch, filling):
    monkeypatch.setattr("protocol.formats.expansion.FREE_BYTES", 2**20)
    with pytest.raises(InputError, match="expands to over 500 times its size"):
        pdc.read(saved(gzip.compress(filling * 2**22), "data.gz"))


def workbook(path, change):
    with zipfile.ZipFile(INPUTS / "f.xlsx") as source, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as target:
        for name in source.namelist():
            target.writestr(name, change(source.read(name)) if "worksheets/" in name else source.read(name))
    return path


def test_a_workbook_that_unpacks_too_far(tmp_path):
    with pytest.raises(InputError, match="expands to over 500 times its size"):
        pdc.read(workbook(tmp_path / "a.xlsx", lambda sheet: sheet + b" " * 2**25))


@needs_excel
@pytest.mark.parametrize("row", [6000, 2**20])
def test_a_workbook_with_one_cell_in_a_far_corner(tmp_path, row):
    far = b'<row r="%d"><c r="XFD%d"><v>1</v></c></row></sheetData>' % (row, row)
    with pytest.raises(InputError, match="its sheet expands past the limit"):
        pdc.read(workbook(tmp_path / "a.xlsx", lambda sheet: sheet.replace(b"</sheetData>", far)))


def test_advice_names_only_commands_that_take_the_file(saved):
    config = wire.single(1, 50)
    frames = saved(packets.pcap(packets.segments(config.cfg2() + config.data(9))), "a.pcap")
    assert "`pdc decode`" in redirection("pmu estimate", frames) and "estimate" not in redirection("pdc run", frames)
    for name in ("phasors.cfg", "f.parquet", "control.csv"):
        assert redirection("pdc decode", INPUTS / name).endswith("give it to `pdc export` or `pmu replay`")
        assert not redirection("pdc modes", INPUTS / name)
    lone = saved(text_of("phasors.cfg"), "lone.cfg")
    for path in (
        INPUTS / "f.mat",
        INPUTS / "ms.csv",
        lone,
        saved(b"junk" * 9, "a.wav"),
        saved(packets.pcap([]), "b.pcap"),
    ):
        assert not redirection("pdc decode", path) and not redirection("pmu estimate", path)
    assert not redirection("pmu replay", saved("{}", "_archive.json").parent)


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("North ROCOF (mHz/s)", "25"),
        ("North df/dt [mHz/sec]", "25"),
        ("North ROCOF", "25 mHz/s"),
        ("North (mHz/s)", "25"),
    ],
)
def test_a_rocof_in_millihertz_becomes_hertz(saved, heading, cell):
    rows = "".join(f"2026-01-31T12:00:00.{n}Z,50.01,{cell}\n" for n in range(10))
    assert list(pdc.read(saved(f"time,North frequency,{heading}\n{rows}"))["North"].rocof) == [0.025] * 10


def test_a_frequency_in_radians_a_second_is_not_taken_for_hertz(saved):
    rows = "".join(f"2026-01-31T12:00:00.{n}Z,314.2,7200,30\n" for n in range(10))
    found = pdc.read(saved(f"time,North frequency (rad/s),North VM,North VA (deg)\n{rows}")).pmu(1)
    assert np.isnan(found.frequency).all()
    assert found.analogs[0].tolist() == pytest.approx([314.2])


def test_the_prefixes_of_a_records_units_are_applied(saved):
    channels = [("f", "F", "mHz"), ("V", "Am", "MV"), ("V", "Aa", "deg"), ("I", "Am", "mA"), ("I", "Aa", "deg")]
    lines = [f"{n},N:{name},{part},,{unit},1,0,0,0,99999,1,1,P" for n, (name, part, unit) in enumerate(channels, 1)]
    dates = ["31/01/2026,12:00:00.000000"] * 2
    header = ["N,1,1999", "5,5A,0D", *lines, "50", "1", "10,2", *dates, "ASCII", "1"]
    saved("1,0,50010,0.23,10,1500,20\n2,100000,50010,0.23,10,1500,20\n", "prefixed.dat")
    found = pdc.read(saved("\n".join(header), "prefixed.cfg")).pmu(1)
    assert [found.frequency[0], *found.magnitude[0]] == pytest.approx([50.01, 230_000, 1.5])


def stamped(header, stamp):
    """Three rows, a minute apart. ``stamp`` has a place for the minute."""
    return f"{header},North frequency\n" + "".join(f"{stamp.format(minute)},50.0{minute}\n" for minute in range(3))


@pytest.mark.parametrize(
    ("header", "stamp"),
    [
        ("Time", "2026-01-05 12:0{} EST"),
        ("Time", "2026-01-05 12:0{}:00est"),
        ("Time", "2026-01-05 12:0{} PM (EST)"),
        ("Time", "2026-01-05 12:0{}:00 -0500 EST"),
        ("Time", "2026-01-05 11:0{}:00 -0600 CST"),
        ("Time", "2026-01-05T12:0{}:00-05:00[America/New_York]"),
        ("Time", "2026-01-05 12:0{}:00 (UTC-05:00)"),
        ("Time", "2026-01-05 17:0{}:00 (UTC)"),
        ("Time (EST)", "2026-01-05 12:0{}:00"),
        ("Time_EST", "2026-01-05 12:0{}:00"),
        ("Time (UTC+5:30)", "2026-01-05 22:3{}:00"),
        ("Time (UTC)", "2026-01-05 17:0{}:00"),
        ("Time (EST)", "2026-01-05 17:0{}:00Z"),
        ("Time (EST)", "2026-01-05 13:0{}:00 EDT"),
        ("Date,Time (EST)", "2026-01-05,12:0{}"),
        ("Date,Time", "2026-01-05,12:0{} EST"),
    ],
)
def test_a_zone_is_applied_once_wherever_it_stands(header, stamp, saved):
    times = pdc.read(saved(stamped(header, stamp)))["North"].time
    assert list(times) == [np.datetime64(f"2026-01-05T17:0{minute}") for minute in range(3)]


@pytest.mark.parametrize("zone", ["CST", "cst", "ET", "America/Chicago"])
def test_a_zone_that_gives_no_offset_is_named(zone, saved):
    with pytest.raises(InputError, match=f"line 2.* the zone {zone}, .*put its offset"):
        pdc.read(saved(stamped("Time", f"2026-01-05 12:0{{}} {zone}")))


def test_an_ambiguous_zone_in_a_header_gets_a_note(saved):
    (note,) = pdc.read(saved(stamped("Time (CST)", "2026-01-05 12:0{}"))).notes
    assert "CST is ambiguous, so the times are taken as UTC" in note


def test_a_table_with_no_phasor_is_told_how_to_name_one(saved):
    rows = "".join(f"{k / 25},{7000 + k % 3},{100 - k % 4},50.01\n" for k in range(20))
    note, _ = pdc.read(saved("t,bus1_V_re,bus1_V_im,bus1_f\n" + rows)).notes
    assert "analogs: bus1_V_re" in note and "real and imaginary parts are not paired" in note


@pytest.mark.parametrize("days", [(45730, 45731), (20250314, 20250315)])
def test_dates_that_are_numbers(days, saved):
    rows = [(days[0], "23:59:58"), (days[0], "23:59:59"), (days[1], "00:00:00")]
    recording = pdc.read(saved("Date,Time,North f\n" + "".join(f"{day},{clock},50.01\n" for day, clock in rows)))
    assert recording.stations == ("North",) and not recording.notes
    assert list(recording["North"].time) == [np.datetime64("2025-03-14T23:59:58") + k for k in range(3)]


@pytest.mark.parametrize("none", ["-", "[-]", "\u2013"])
def test_a_row_of_units_that_is_mostly_dashes(none, saved):
    header = f"Time,North V mag (kV),North V ang (deg),North f\n,{none},{none},Hz\n"
    recording = pdc.read(saved(header + "".join(f"12:00:0{k},76.2,{10 + k % 2},50.01\n" for k in range(5))))
    assert recording.stations == ("North",) and recording["North"].magnitude[0, 0] == 76_200


@pytest.mark.parametrize(("separator", "mark"), [(",", ","), (";", ".")])
def test_comtrade_with_its_thousands_marked_is_refused(separator, mark, saved):
    rows = ([k + 1, 100_000 * k, 1200 + k, 1300 + k] for k in range(200))
    cells = ([f'"{value:,}"'.replace(",", mark) for value in row] for row in rows)
    saved("".join(separator.join(row) + "\n" for row in cells), "a.dat")
    with pytest.raises(InputError, match=r"line 11: .* seems to have a thousands separator"):
        pdc.read(saved(text_of("phasors.cfg"), "a.cfg"))
