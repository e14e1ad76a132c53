"""The report of ``pdc modes``, in whichever form was asked for."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rich.console import RenderableType

from pdc.modes.methods import Poles
from pdc.modes.results import ModeAnalysis
from pdc.modes.summary import facts, mode_rows
from pdc.printing.reports import _facts, _table, _text, report_writer
from pdc.printing.styles import ReportStyle
from protocol.errors import InputError

_SHAPE_ROWS = 12


def write_report(
    analysis: ModeAnalysis,
    record: dict[str, Any],
    reference: Poles | None,
    style: ReportStyle | None,
    output: Path | None,
) -> None:
    if output and output.exists() and Path(record["file"]).exists() and output.samefile(record["file"]):
        raise InputError(f"{output} is the recording itself; name another file")
    if output and output.suffix.lower() in (".html", ".htm"):
        if style:
            raise InputError(f"--format {style} does not agree with the extension of {output}")
        from pdc.modes.page import page

        page(analysis, record, reference).write(output)
    else:
        with report_writer(style, output) as write:
            write(record, _tables)


def _tables(record: dict[str, Any]) -> Iterator[RenderableType]:
    yield _facts(dict(facts(record)))
    yield _text("")
    modes = record["modes"]
    if modes:
        headings, rows = mode_rows(record, ("emac",))
        cells = [
            [_text(c, "" if mode["confident"] else "dim") for c in row] for row, mode in zip(rows, modes, strict=True)
        ]
        yield _table(headings, cells, {"Largest in"})
    sure = [mode for mode in modes if mode["confident"]][:3]
    if sure and len(record["signals"]) > 1:
        yield _text("")
        yield _shapes(sure)
    verdict = [] if sure else ["no damping here can be trusted" if modes else "no oscillation was found"]
    if notes := verdict + record["notes"]:
        yield _text("")
        yield from (_text(f"! {note}", "yellow") for note in notes)


def _shapes(modes: list[dict[str, Any]]) -> RenderableType:
    """In the signals that the strongest mode moves most."""
    shape = modes[0]["shape"]
    largest = sorted(range(len(shape)), key=lambda i: (shape[i]["unit"] != modes[0]["unit"], -shape[i]["amplitude"]))
    rows = [
        [shape[i]["signal"], *("{amplitude:.3g} {unit} {angle:+4.0f}°".format(**mode["shape"][i]) for mode in modes)]
        for i in sorted(largest[:_SHAPE_ROWS])
    ]
    title = "Shape" if len(shape) <= _SHAPE_ROWS else f"Shape ({_SHAPE_ROWS} of {len(shape):,})"
    headings = [title, *(f"{mode['frequency']:.3f} Hz" for mode in modes)]
    return _table(headings, [list(map(_text, row)) for row in rows], {title})
