"""Options that several subcommands share."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option


class Side(StrEnum):
    PRIMARY = "primary"
    SECONDARY = "secondary"
    STORED = "stored"


class DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"


def _nominal(hertz: int | None) -> int | None:
    if hertz not in (None, 50, 60):
        raise BadParameter("give 50 or 60")
    return hertz


WaveformFile = Annotated[
    Path, Argument(metavar="FILE", help="COMTRADE, WAV, FLAC, CSV, or a capture of IEC 61850 sampled values.")
]
Channels = Annotated[
    list[str] | None,
    Option("--channel", metavar="NAME", help="A name, a pattern like 'V*', or set1; may be repeated.  [default: all]"),
]
Nominal = Annotated[
    int | None,
    Option(metavar="50|60", callback=_nominal, help="Nominal frequency.  [default: from the file or its samples]"),
]
Values = Annotated[Side, Option(case_sensitive=False, help="Which side of the instrument transformers.")]
Encoding = Annotated[
    str | None, Option(metavar="NAME", help="The text's code page, as in cp1251.  [default: detected]")
]
Dates = Annotated[DateOrder | None, Option(case_sensitive=False, help="How to read a date like 01/02/2026 in a CSV.")]
SampleRate = Annotated[
    float | None, Option(metavar="HZ", help="For a CSV with no times, or to correct those of a CSV or audio file.")
]
Estimator = Annotated[
    str | None, Option(metavar="NAME", help="P, M, dft, ...; `pmu compare --list` shows all.  [default: P]")
]
SvId = Annotated[str | None, Option(metavar="NAME", help="The stream to take from a capture.  [default: the first]")]
