"""Options that several subcommands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

PmuChoice = Annotated[
    list[str] | None, Option(metavar="ID|STATION", help="Only these PMUs: 7, 1-20 or 'NORTH*'; may be repeated.")
]
ChannelChoice = Annotated[
    list[str] | None, Option(metavar="NAME", help="Only these channels: V1, 'I*' or 7/VA; may be repeated.")
]
ArchiveFolder = Annotated[Path, Argument(metavar="ARCHIVE", help="The folder that `pdc run --archive` was given.")]
Start = Annotated[
    str | None,
    Option(metavar="TIME", help="From this time on: 2026-01-31T12:00, yesterday, today, -2h or Unix seconds. In UTC."),
]
End = Annotated[str | None, Option(metavar="TIME", help="Up to this time, which is left out.")]
PhasorPath = Annotated[
    Path, Argument(metavar="FILE", help="A phasor file: a capture, an archive, a table or COMTRADE.")
]
AnalysisSettings = Annotated[
    Path | None,
    Option(metavar="FILE", help="The settings of `pdc run`: its devices, calculated channels and analyses."),
]
StartInFile = Annotated[
    str | None,
    Option(metavar="TIME", help="From here on: seconds into the file, or 2026-01-31T12:00, today or -2h, in UTC."),
]
EndInFile = Annotated[str | None, Option(metavar="TIME", help="Up to here, which is left out.")]
