"""Options that several subcommands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

from pdc.printing.styles import FrameStyle, ReportStyle

FrameFormat = Annotated[
    FrameStyle | None,
    Option("--format", case_sensitive=False, help="How to print frames.  [default: table]"),
]
ReportFormat = Annotated[
    ReportStyle | None,
    Option("--format", case_sensitive=False, help="How to print the report.  [default: table]"),
]
FrameOutput = Annotated[Path | None, Option(metavar="FILE", help="Write a .jsonl, .csv or .txt file instead.")]
ReportOutput = Annotated[Path | None, Option(metavar="FILE", help="Write a .json or .txt file instead.")]
