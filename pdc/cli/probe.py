import os
import re
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Exit, Option

from pdc.cli.options import EndInFile, PmuChoice, StartInFile
from protocol.command.options import PageOutput, ReportFormat, positive
from protocol.command.table_options import FileHints, takes_hints
from protocol.formats.styles import ReportStyle


class Rotation(StrEnum):
    ABC = "abc"
    ACB = "acb"


def _kilovolts(kv: float | None) -> float | None:
    if kv is not None and not 0.001 <= kv <= 2000:
        raise BadParameter("give kilovolts, line to line, from 0.001 to 2000")
    return kv


def _megawatts(power: float | None) -> float | None:
    if power is not None and not abs(power) < 1e6:
        raise BadParameter("give a number under a million")
    return power


@takes_hints
def probe(
    url: Annotated[
        str, Argument(metavar="URL", help="A device, such as tcp://HOST:4712/7; any other source; or a phasor file.")
    ],
    style: ReportFormat = None,
    output: PageOutput = None,
    duration: Annotated[float, Option(metavar="SECONDS", callback=positive, help="How long to watch the data.")] = 3,
    record: Annotated[
        Path | None, Option(metavar="FILE", help="Save the stream: a .pcap for Wireshark, or else its raw bytes.")
    ] = None,
    scan: Annotated[
        str | None, Option(metavar="IDS", help="Only find the IDCODEs that answer: 1-1000, a list, or all.")
    ] = None,
    scan_rate: Annotated[float | None, Option(metavar="N", help="IDCODEs to try each second.  [default: 60]")] = None,
    kv: Annotated[
        float | None, Option("--kv", metavar="KV", callback=_kilovolts, help="The expected voltage, line to line.")
    ] = None,
    mw: Annotated[
        float | None, Option("--mw", metavar="MW", callback=_megawatts, help="What the bay's meter shows, with --mvar.")
    ] = None,
    mvar: Annotated[
        float | None, Option("--mvar", metavar="MVAR", callback=_megawatts, help="Positive if the current lags.")
    ] = None,
    rotation: Annotated[Rotation, Option(case_sensitive=False, help="The system's order of phases.")] = Rotation.ABC,
    strict: Annotated[bool, Option("--strict", help="Exit with 1 if a check fails.")] = False,
    pmu: PmuChoice = None,
    start: StartInFile = None,
    end: EndInFile = None,
    *,
    hints: FileHints,
) -> None:
    """Test a device: its wiring, values, rate, loss and clock, or else why it does not work."""
    from pdc.batches.choice import Choice
    from pdc.client.files import Bounds
    from pdc.client.probe import examine, examine_file
    from pdc.client.probed import ProbeRequest
    from pdc.commissioning.bay import Expected
    from pdc.commissioning.page import page
    from pdc.commissioning.printing import tables
    from pdc.commissioning.three_phase import ABC, ACB
    from pdc.connectors.table import parse_source
    from protocol.errors import InputError
    from protocol.formats.destination import Destination

    if (mw is None) != (mvar is None) or mw == mvar == 0:
        raise InputError("give both --mw and --mvar, as the meter of a loaded bay shows them")
    power = None if mw is None or mvar is None else 1e6 * complex(mw, mvar)
    request = ProbeRequest(Expected(kv, power, ABC if rotation is Rotation.ABC else ACB), Choice(pmu))
    is_file = _is_file(url)
    if is_file and (record or scan is not None):
        raise InputError(f"--record and --scan need an address, such as tcp://HOST:4712, and not the file {url}")
    if not is_file and (any(hints) or start or end):
        cure = "; add ?config=FILE to an address" * bool(hints.config)
        raise InputError(f"--start, --end, --rate, --angles, --encoding, --dates and --config are for a file{cure}")
    if scan is not None:
        if record or pmu or request.expected != Expected():
            raise InputError("--scan only finds IDCODEs; record or check the device once you have one")
        _scan(url, scan, scan_rate, style, output)
        return
    if scan_rate is not None:
        raise InputError("--scan-rate goes with --scan IDS")
    if record and output and os.path.realpath(record) == os.path.realpath(output):
        raise InputError(f"--record and --output both name {output}; the report would replace the recording")
    destination = Destination(style, output, [Path(url), *filter(None, [hints.config])] if is_file else ())
    if is_file:
        report = examine_file(Path(url), hints, Bounds.parse(start, end), request)
    else:
        report = examine(parse_source(url), duration, record, request)
    destination.write(report, tables, lambda: page(report, datetime.now(UTC)))
    if not report["ok"] or (strict and any(check["result"] == "fail" for check in report["checks"])):
        raise Exit(1)


def _is_file(text: str) -> bool:
    """A mistyped address, such as HOST:4712/7, should get an address's error."""
    from protocol.transport.address import is_source

    return not is_source(text) and (os.path.lexists(text) or not re.search(r"..:|^[\d.]+(/\d+)?$", text))


def _scan(url: str, ids: str, rate: float | None, style: ReportStyle | None, output: Path | None) -> None:
    from pdc.commissioning.scan_printing import scan_tables
    from pdc.commissioning.scanning import scan
    from pdc.connectors.table import parse_source
    from protocol.formats.destination import Destination

    destination = Destination(style, output, pages=False)
    report = scan(parse_source(url), ids, rate)
    destination.write(report, scan_tables)
    if not report["found"]:
        raise Exit(1)
