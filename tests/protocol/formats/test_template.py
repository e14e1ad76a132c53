"""Frames as text, against literal bytes and numpy's own printing of floats."""

import json
import math
from decimal import Decimal

import numpy as np
import pytest

from protocol.batches.shapes import absent_batch, rows_of, with_qualities
from protocol.formats.record import RecordFormat
from protocol.formats.styles import CsvLayout
from protocol.formats.template import TIME, Template, cells_of
from protocol.formats.writers import open_writer
from tests.kit import wire
from tests.pdc.test_printing import batch

FIRST = 1_800_000_000 * 60
NORTH = wire.Config(1, [wire.Pmu(7, 'NÖRTH "100%"', ("VA",), ("P",), 1), wire.Pmu(8, "SOUTH", ("VA",))])
EAST = wire.Config(2, [wire.Pmu(9, "EAST", ("IB",))])


def frames(config, count):
    return batch(config, *(config.data(FIRST + n) for n in range(count)))


def blank(count):
    return absent_batch(frames(NORTH, 1).config, np.zeros(count, np.int64))


def printed(made, cell, **options):
    return Template(made.config, [cell, ";"], **options).fill(made).decode().split(";")[:-1]


def test_a_float_has_the_fewest_digits_that_give_it_back():
    values = np.random.default_rng(1).integers(2**32, size=20_000, dtype=np.uint32).view(np.float32)
    values = values[np.isfinite(values)]
    made = blank(len(values))
    made.values.rocof[:, 0] = values
    texts = printed(made, next(cells_of(made.config)).rocof)
    assert list(map(Decimal, texts)) == [Decimal(np.format_float_scientific(value)) for value in values]


@pytest.mark.parametrize("absent", ["", "null"])
def test_the_edges_of_single_precision(absent):
    made = blank(8)
    made.values.rocof[:, 0] = math.nan, math.inf, -1e300, 0.0, -0.0, 1e-45, 7200.1, -1.2345678e-6
    texts = printed(made, next(cells_of(made.config)).rocof, has_nulls=bool(absent))
    assert texts == [absent, absent, absent, "0.0", "-0.0", "1e-45", "7200.1", "-0.0000012345678"]


def test_every_word_is_printed_whole():
    made = blank(2**16)
    made.values.frequency[:], made.values.stat[:, 0] = 60, range(2**16)
    cells = next(cells_of(made.config))
    assert printed(made, cells.stat) == [str(word) for word in range(2**16)]
    assert printed(made, cells.valid) == ["true"] * 2**14 + ["false"] * (3 * 2**14)


def test_a_time_is_rounded_to_the_microsecond():
    made = blank(4)
    made.time[:] = 0, 951_782_399_999_999_500, 1_800_000_000_016_666_667, (2**32 - 1) * 10**9 + 1499
    assert printed(made, TIME) == [
        "1970-01-01T00:00:00.000000Z",
        "2000-02-29T00:00:00.000000Z",
        "2027-01-15T08:00:00.016667Z",
        "2106-02-07T06:28:15.000001Z",
    ]


def test_a_record_byte_for_byte():
    made = blank(1)
    made.values.stat[0, 1], made.values.frequency[0, 1], made.values.polar[0, 1] = 0, 59.99, (7200.1, 1.5 * math.pi)
    assert RecordFormat(made.config).lines(made) == (
        b'{"time": "1970-01-01T00:00:00.000000Z", "stream": 1, "time_quality": 0, "pmus": ['
        b'{"id": 7, "station": "N\\u00d6RTH \\"100%\\"", "stat": 32768, "valid": false, "frequency": null, '
        b'"rocof": null, "phasors": [{"name": "VA", "magnitude": null, "angle": null}], '
        b'"analogs": [{"name": "P", "value": null}], "digitals": [null]}, '
        b'{"id": 8, "station": "SOUTH", "stat": 0, "valid": true, "frequency": 59.99, "rocof": null, '
        b'"phasors": [{"name": "VA", "magnitude": 7200.1, "angle": -90.0}], "analogs": [], "digitals": []}]}\n'
    )


def test_pmus_state_their_time_quality_only_in_the_frames_where_they_differ():
    made = with_qualities(frames(NORTH, 4), np.array([[0, 0], [0, 5], [6, 0], [4, 4]], np.uint8))
    form = RecordFormat(made.config)
    lines = form.lines(made).splitlines(keepends=True)
    own = [[pmu.get("time_quality") for pmu in json.loads(line)["pmus"]] for line in lines]
    assert own == [[None, None], [0, 5], [6, 0], [None, None]]
    for line, record in zip(lines, form.records(made), strict=True):
        assert bytes(record.text) + b"\n" == line
        whole = json.loads(line)
        assert list(map(json.loads, record.of_each_pmu())) == [whole | {"pmus": [pmu]} for pmu in whole["pmus"]]


@pytest.mark.parametrize("is_declared", [True, False])
@pytest.mark.parametrize(("suffix", "layout"), [("jsonl", None), ("csv", None), ("csv", CsvLayout.WIDE)])
def test_interleaved_streams_are_written_as_if_frame_by_frame(tmp_path, suffix, layout, is_declared):
    batches, order = [frames(NORTH, 4), frames(EAST, 3)], np.array([0, 0, 1, 0, 1, 1, 0])

    def one_by_one(writer):
        for at, place in enumerate(order):
            row = (order[:at] == place).sum()
            writer.write(rows_of(batches[place], slice(row, row + 1)))

    def files(name, write):
        (folder := tmp_path / name).mkdir()
        with open_writer(folder / f"out.{suffix}", layout=layout) as writer:
            for each in batches if is_declared else ():
                writer.declare(each.config)
            write(writer)
        return {path.name: path.read_bytes() for path in folder.iterdir()}

    expected = files("apart", one_by_one)
    assert len(expected) == (2 if (suffix, layout, is_declared) == ("csv", None, False) else 1)
    assert files("together", lambda writer: writer.write_interleaved(batches, order)) == expected
