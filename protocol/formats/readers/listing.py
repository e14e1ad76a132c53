"""``--list``: what was understood of a phasor file, and what was left out."""

from collections.abc import Iterator

import numpy as np
from rich.console import RenderableType

from protocol.c37118.slots import describe_rate
from protocol.formats.cells import iso_times
from protocol.formats.readers.base import PhasorFile
from protocol.formats.reports import facts_table, report_writer, rows_table, text_cell
from protocol.text import listed


def print_listing(file: PhasorFile) -> None:
    tables = list(_tables(file))
    with report_writer(None, None) as write:
        write({}, lambda _: iter(tables))


def _tables(file: PhasorFile) -> Iterator[RenderableType]:
    contents = file.contents()
    first, last = iso_times(np.array([contents.first, contents.last]))
    yield facts_table({"File": f"{file.path}: {file.description}", "From": first, "To": last})
    pmus = [
        [
            config.idcode,
            describe_rate(config.rate) if config.rate else "none",
            pmu.idcode,
            pmu.station,
            listed(phasor.name for phasor in pmu.phasors),
            listed(analog.name for analog in pmu.analogs),
            len(pmu.digitals),
        ]
        for config in contents.configs
        for pmu in config.pmus
    ]
    yield from _table(["Stream", "Rate", "PMU", "Station", "Phasors", "Analogs", "Digital words"], pmus)
    yield from _table(["Column", "Of PMU", "Read as"], list(map(list, contents.sources)))
    yield from _table(["Left out", "Because"], list(map(list, contents.left_out)))
    if notes := [f"skipped {each}" for each in file.problems] + file.notes:
        yield text_cell("")
        yield from (text_cell(f"! {note}", "yellow") for note in notes)


def _table(headings: list[str], rows: list[list[object]]) -> Iterator[RenderableType]:
    if rows:
        yield text_cell("")
        yield rows_table(headings, [list(map(text_cell, row)) for row in rows], set(headings))
