"""Options that ``pmu`` and ``pdc`` share, so that a flag is spelled, checked and explained in one way."""

import math
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from protocol.formats.styles import CsvLayout, ExportStyle, FrameStyle, ReportStyle


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"


def positive(seconds: float | None) -> float | None:
    if seconds is not None and not 0 < seconds < math.inf:
        raise BadParameter("give a number of seconds above 0")
    return seconds


SettingsFile = Annotated[Path | None, Argument(metavar="FILE.toml", help="Settings. A flag overrides them.")]
Duration = Annotated[float | None, Option(metavar="SECONDS", callback=positive, help="Stop after this long.")]
Loop = Annotated[bool, Option("--loop", help="Start again at the end.")]
Restamp = Annotated[bool, Option("--restamp", help="Move the time stamps to the present.")]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The text's code page, as in cp1251.  [default: detected]")
]
Dates = Annotated[DateOrder | None, Option(case_sensitive=False, help="How to read a date like 01/02/2026 in a CSV.")]
FrameFormat = Annotated[
    FrameStyle | None, Option("--format", case_sensitive=False, help="How to print frames.  [default: table]")
]
PhasorFormat = Annotated[
    ExportStyle | None, Option("--format", case_sensitive=False, help="How to print frames.  [default: table]")
]
Layout = Annotated[
    CsvLayout | None,
    Option(case_sensitive=False, help="A CSV's rows: long, for each PMU; wide, for each instant.  [default: long]"),
]
ReportFormat = Annotated[
    ReportStyle | None, Option("--format", case_sensitive=False, help="How to print the report.  [default: table]")
]
PhasorOutput = Annotated[
    Path | None, Option(metavar="FILE", help="Write a .jsonl, .csv, .txt, .parquet or COMTRADE .cfg file instead.")
]
ReportOutput = Annotated[Path | None, Option(metavar="FILE", help="Write a .json or .txt file instead.")]
PageOutput = Annotated[
    Path | None, Option(metavar="FILE", help="Write an .html page with plots, or a .json or .txt file, instead.")
]
