"""A study's record as rows of text, for the terminal and for the page."""

from collections import Counter
from collections.abc import Container, Iterator
from typing import Any

from rich.console import RenderableType

from pmu.quality.events import Kind
from protocol.formats.reports import facts_table, rows_table, text_cell
from protocol.text import describe_seconds, number, plural

MAX_ROWS = 500
_TOO_WIDE = ("Role", "THD max")  # for 80 columns
Record = dict[str, Any]
Rows = tuple[list[str], list[list[str]]]


def facts(report: Record) -> dict[str, str]:
    kinds = Counter(event["kind"] for event in report["events"])
    return {
        "Start": report["time"],
        "Length": describe_seconds(report["duration"]),
        "Sampling": f"{report['sample_rate']:,.6g}/s, {report['nominal']} Hz",
        "Events": ", ".join(plural(kinds[kind], kind) for kind in Kind if kinds[kind]) or "none",
    }


def event_rows(report: Record) -> Rows:
    rows = []
    for event in report["events"][:MAX_ROWS]:
        remarks = [
            f"one of {event['count']} tones" if (event["count"] or 0) > 1 else "",
            f"took the RMS past a limit {plural(event['excursions'], 'time')}" if event["excursions"] else "",
            f"perceptron: {event['perceptron']}" if "perceptron" in event else "",
        ]
        rows.append(
            [
                event["kind"],
                f"{event['start']:.3f}",
                f"{'' if event['complete'] else '>'}{event['duration']:.3f}",
                f"{event['level']:.3f}",
                number(event["frequency"], ".2f"),
                ", ".join(event["channels"]),
                "; ".join(filter(None, remarks)),
            ]
        )
    return _without_empty(["Event", "Start s", "Duration s", "Level pu", "Hz", "Channels", "Remarks"], rows)


def channel_rows(report: Record, left_out: Container[str] = ()) -> Rows:
    def figure(channel: Record, name: str, statistic: str, spec: str) -> str:
        return number(channel[name] and channel[name][statistic], spec)

    def share(channel: Record, name: str) -> str:
        return f"{100 * channel[name] / channel['cycles']:.1f}" if name in channel and channel["cycles"] else "-"

    rows = [
        [
            channel["name"],
            channel["role"],
            channel["unit"],
            magnitude(channel["voltage"]),
            *(magnitude(channel["rms"] and channel["rms"][statistic]) for statistic in ("min", "mean", "max")),
            figure(channel, "frequency", "mean", ".3f"),
            *(figure(channel, "thd", statistic, ".2f") for statistic in ("mean", "max")),
            figure(channel, "unbalance", "mean", ".2f"),
            *(share(channel, name) for name in ("alarms", "rms_alarms", "notch_alarms")),
        ]
        for channel in report["channels"]
        if channel["role"] != "no mains"
    ]
    levels = ["Channel", "Role", "Unit", "1 pu", "RMS min", "mean", "max"]
    headings = [*levels, "Hz", "THD %", "THD max", "Unb. %", "Alarm %"]
    return _without_empty([*headings, "by RMS", "by notch"], rows, left_out)


def remarks(report: Record) -> Iterator[str]:
    """The notes, and what the tables leave out."""
    yield from report["notes"]
    if report["method"] == "cumulants":
        yield "the cumulant method is a reference: it alarms on most healthy supplies, and often misnames a disturbance"
    if flagged := [channel["name"] for channel in report["channels"] if channel["flagged"]]:
        yield f"{_shortened(', '.join(flagged))}: every window meets a dip or swell, which affects THD and unbalance"
    if idle := [channel["name"] for channel in report["channels"] if channel["role"] == "no mains"]:
        yield f"{plural(len(idle), 'channel')} with no mains waveform: {_shortened(', '.join(idle))}"
    if len(report["events"]) > MAX_ROWS:
        yield f"only the first {MAX_ROWS} events are listed; JSON has all {len(report['events']):,}"


def tables(report: Record) -> Iterator[RenderableType]:
    yield facts_table({"File": report["file"], **facts(report)})
    left = {"Event", "Channels", "Remarks", "Channel", "Unit"}
    for headings, rows in (event_rows(report), channel_rows(report, _TOO_WIDE)):
        if rows:
            yield ""
            yield rows_table(headings, [list(map(text_cell, row)) for row in rows], left)
    if notes := list(remarks(report)):
        yield ""
        yield from (text_cell(f"Note: {note}", "dim") for note in notes)


def magnitude(value: float | None) -> str:
    return number(value, ".0f" if value and 1000 <= value < 1e9 else "#.4g")


def _shortened(text: str) -> str:
    return text if len(text) <= 150 else f"{text[:150]}..."


def _without_empty(headings: list[str], rows: list[list[str]], left_out: Container[str] = ()) -> Rows:
    kept = [column for column in range(len(headings)) if any(row[column] not in ("", "-") for row in rows)]
    kept = [column for column in kept if headings[column] not in left_out]
    return [headings[column] for column in kept], [[row[column] for column in kept] for row in rows]
