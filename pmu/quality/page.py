"""A study as an HTML report: the tables, and for each circuit its RMS trend, waveform and spectrum."""

from typing import Any, NamedTuple

import numpy as np

from pmu.quality import tables
from pmu.quality.circuits import Circuit, Role
from pmu.quality.events import Event, Kind
from pmu.quality.study import Study
from pmu.quality.summary import Summary
from protocol.formats.html_report import COLOURS, LIMIT_COLOUR, Marked, Report, label
from protocol.kernels import Doubles

_MAX_CIRCUITS = 12
_MAX_WAVEFORMS = 3  # for each circuit
_MAX_SHADED = 200
_LEAD, _LONGEST = 0.1, 0.5  # seconds of a waveform
_MOST_POINTS = 8000
_RMS_KINDS = (Kind.DIP, Kind.SWELL, Kind.INTERRUPTION)
_LEGEND = {"orientation": "h", "x": 1, "xanchor": "right", "y": 1, "yanchor": "bottom"}
Figure = dict[str, Any]


class _Excerpt(NamedTuple):
    circuit: Circuit
    event: Event | None
    start: float
    end: float
    parts: list[Doubles]
    """Each has a row of times, and then the channels."""


def page(study: Study, record: tables.Record) -> Report:
    recording = study.selection.recording
    report = Report(f"Power quality of {recording.path.name}", f"{recording.station}; {recording.description}")
    facts = tables.facts(record)
    verdict = Marked(facts.pop("Events"), "warn" if study.events else "good")
    report.facts([("Events", verdict), *facts.items()])
    for title, (headings, rows) in (("Events", tables.event_rows(record)), ("Channels", tables.channel_rows(record))):
        if rows:
            report.heading(title)
            report.table(headings, rows)
    for note in tables.remarks(record):
        report.text(Marked(f"Note: {note}.", "muted"))

    def events_of(circuit: Circuit) -> list[Event]:
        return [event for event in study.events if event.channels & set(circuit.members)]

    live = [pair for pair in zip(study.circuits, study.summaries, strict=True) if pair[0].role is not Role.IDLE]
    drawn = [pair for pair in live if pair[0].role is Role.VOLTAGE] or live
    drawn.sort(key=lambda pair: not events_of(pair[0]))
    excerpts = [excerpt for circuit, _ in drawn[:_MAX_CIRCUITS] for excerpt in _chosen(circuit, events_of(circuit))]
    _fill(excerpts, study)
    for circuit, summary in drawn[:_MAX_CIRCUITS]:
        report.heading(study.names(circuit.members))
        names = [label(study.selection.channels[member].name) for member in circuit.members]
        report.figure(_trend(study, circuit, summary, names, events_of(circuit)), 320)
        unit = label(study.selection.channels[circuit.members[0]].unit)
        for excerpt in excerpts:
            if excerpt.circuit is circuit and excerpt.parts:
                report.figure(_waveform(excerpt, names, unit), 320)
        if spectrum := _spectrum(summary, names):
            report.figure(spectrum, 320)
    if len(drawn) > _MAX_CIRCUITS:
        report.text(f"{_MAX_CIRCUITS} of {len(drawn)} circuits are drawn. Choose the others with --channel.")
    report.text(
        Marked("The methods follow IEC 61000-4-30 and 61000-4-7 in outline. No conformity is claimed.", "muted")
    )
    return report


def _chosen(circuit: Circuit, events: list[Event]) -> list[_Excerpt]:
    """The worst event of each kind, or else the beginning."""
    worst: dict[Kind, Event] = {}
    for event in sorted(events, key=lambda event: abs(1 - event.level) if event.kind in _RMS_KINDS else event.level):
        worst[event.kind] = event
    excerpts = [
        _Excerpt(circuit, event, event.start - _LEAD, min(event.end, event.start + _LONGEST) + _LEAD, [])
        for event in [worst[kind] for kind in Kind if kind in worst][:_MAX_WAVEFORMS]
    ]
    return sorted(excerpts, key=lambda excerpt: excerpt.start) or [_Excerpt(circuit, None, 0, _LEAD, [])]


def _fill(excerpts: list[_Excerpt], study: Study) -> None:
    rate, last = study.playback.rate, max((excerpt.end for excerpt in excerpts), default=0)
    for piece in study.playback.pieces():
        if piece.start > last:
            break
        times = piece.start + np.arange(piece.samples.shape[1]) / rate
        for excerpt in excerpts:
            inside = slice(*np.searchsorted(times, [excerpt.start, excerpt.end]))
            if len(times[inside]):
                part = np.vstack([times[inside], piece.samples[list(excerpt.circuit.members), inside]])
                gap = [np.full((len(part), 1), np.nan)] if excerpt.parts and not piece.follows else []
                excerpt.parts.extend([*gap, part])


def _lines(x: Doubles, rows: Doubles, names: list[str], **extra: Any) -> list[Figure]:
    return [
        {"x": x, "y": row.astype(np.float32), "name": name, "mode": "lines", "line": {"width": 1.2, "color": colour}}
        | extra
        for row, name, colour in zip(rows, names, COLOURS, strict=False)
    ]


def _layout(title: str, x: str, y: str, **extra: Any) -> Figure:
    axes = {"xaxis": {"title": {"text": x}}, "yaxis": {"title": {"text": y}, "exponentformat": "SI"}}
    return {"title": {"text": title}, "legend": _LEGEND, "showlegend": True} | axes | extra


def _shade(event: Event, start: float, end: float) -> Figure:
    span = {"x0": max(event.start, start), "x1": min(event.end, end), "yref": "paper", "y0": 0, "y1": 1}
    colour = LIMIT_COLOUR if event.kind in _RMS_KINDS else COLOURS[4]
    return span | {"type": "rect", "fillcolor": colour, "opacity": 0.1, "line": {"width": 0}, "layer": "below"}


def _trend(study: Study, circuit: Circuit, summary: Summary, names: list[str], events: list[Event]) -> Figure:
    """Each step's extreme readings, so that no dip is lost however long the recording is."""
    low, high = summary.trend
    times = (np.arange(low.shape[1]) + 0.5) * summary.trend_step
    levels: Doubles
    if summary.trend_step < 1 / study.selection.nominal:
        levels = np.asarray(np.where(1 - low > high - 1, low, high))
    else:
        times, levels = times.repeat(2), np.stack([low, high], axis=2).reshape(len(low), -1)
    shapes = [_shade(event, 0, study.playback.duration) for event in events[:_MAX_SHADED]]
    for limit in (study.limits.dip, study.limits.swell) if circuit.role is Role.VOLTAGE else ():
        line = {"color": LIMIT_COLOUR, "width": 1, "dash": "dash"}
        shapes.append({"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": limit, "y1": limit, "line": line})
    unit = label(study.selection.channels[circuit.members[0]].unit)
    layout = _layout("RMS trend", "Time, s", f"Urms(½), pu of {tables.magnitude(circuit.level)} {unit}", shapes=shapes)
    return {"data": _lines(times, levels, names), "layout": layout}


def _waveform(excerpt: _Excerpt, names: list[str], unit: str) -> Figure:
    rows = np.hstack(excerpt.parts)
    rows = rows[:, :: -(-rows.shape[1] // _MOST_POINTS)]
    event = excerpt.event
    title = f"Waveform: {event}" if event else "Waveform at the start"
    shapes = [_shade(event, rows[0, 0], float(np.nanmax(rows[0])))] if event else []
    return {"data": _lines(rows[0], rows[1:], names), "layout": _layout(title, "Time, s", unit, shapes=shapes)}


def _spectrum(summary: Summary, names: list[str]) -> Figure | None:
    if not (spectrum := summary.spectrum()):
        return None
    levels = 100 * abs(spectrum.bins[:, : spectrum.cycles * spectrum.orders + 2])
    orders = np.arange(levels.shape[1]) / spectrum.cycles
    hover = {"customdata": orders * spectrum.frequency, "hovertemplate": "%{y:.3f} % near %{customdata:.0f} Hz"}
    title = "Spectrum" if summary.is_flagged else "Spectrum, outside dips and swells"
    layout = _layout(title, "Harmonic order", "% of the fundamental")
    layout["yaxis"] |= {"type": "log", "range": [-3, 2.2], "dtick": 1, "exponentformat": "none"}
    return {"data": _lines(orders, levels.clip(1e-4), names, **hover), "layout": layout}
