"""The HTML report of ``pdc incidents``."""

from typing import Any

import numpy as np

from pdc.analyses.incidents.history import RATE
from pdc.analyses.incidents.incident import Incident, Traces, record_of
from pdc.analyses.incidents.survey import FileIncidents, clock, facts, lines
from pdc.events.event import name_of
from protocol.formats.html_report import COLOURS, Report, label

_MOST_EVENTS = 30
_EXTREMES = {
    "lowest_voltage_pu": ("Lowest voltage", "{:.3f} pu"),
    "highest_voltage_pu": ("Highest voltage", "{:.3f} pu"),
    "lowest_frequency_hz": ("Lowest frequency", "{:.3f} Hz"),
    "highest_frequency_hz": ("Highest frequency", "{:.3f} Hz"),
    "angle_step_deg": ("Largest step of an angle", "{:+.2f} degrees"),
    "swing_hz": ("Largest swing", "{:.4f} Hz"),
}


def page(survey: FileIncidents) -> Report:
    record = survey.record
    report, events = Report("Incidents", record["file"]), {each["number"]: each for each in record["events"]}
    report.facts([*facts(record).items(), ("Incidents", f"{len(record['incidents']):,}")])
    if not record["incidents"]:
        report.text("No incident was found.")
        return report
    report.table(*lines(record))
    if len(survey.pictured) < len(record["incidents"]):
        report.text(f"The first {len(survey.pictured)} are shown below. For others, give --start and --end.")
    for incident in survey.pictured:
        own = record_of(incident.event())
        report.heading(f"{clock(own['time'])}: {own['kind']}")
        report.text(own["message"])
        if own["extremes"]:
            report.table(["Extreme", "Value", "Where"], [_extreme(*each) for each in own["extremes"].items()])
        if incident.traces:
            _pictures(report, incident, incident.traces)
        if held := [events[number] for number in own["events"][:_MOST_EVENTS] if number in events]:
            report.table(["Time (UTC)", "Event that it holds"], [[clock(e["time"]), e["message"]] for e in held])
        if own["event_count"] > len(held):
            report.text(f"It holds {own['event_count'] - len(held):,} more events.")
    return report


def _extreme(key: str, extreme: dict[str, Any]) -> list[str]:
    name, form = _EXTREMES[key]
    return [name, form.format(extreme["value"]), name_of(extreme["id"], extreme["station"])]


def _pictures(report: Report, incident: Incident, traces: Traces) -> None:
    names = [label(name_of(pmu.idcode, pmu.station)) for pmu in traces.pmus]
    if len(names) > 1 and not np.isnan(traces.sizes).all():
        bars = {"type": "bar", "y": traces.sizes.tolist(), "marker": {"color": COLOURS}, "hovertext": names}
        ticks = {"tickvals": list(range(len(names))), "ticktext": names}
        layout = {"title": {"text": f"The {traces.measure}"}, "xaxis": ticks}
        report.figure({"data": [bars], "layout": layout}, 240)
    for title, rows in traces.curves.items():
        seconds = ((traces.start - incident.time) / 1e9 + np.arange(len(rows)) / RATE).round(3).tolist()
        data = [
            {"x": seconds, "y": column.astype(float).round(5).tolist(), "name": name, "mode": "lines"}
            | {"line": {"color": COLOURS[at], "width": 2.5 if at == 0 else 1.2}, "zorder": -at}
            for at, (name, column) in enumerate(zip(names, rows.T, strict=True))
            if not np.isnan(column).all()
        ]
        if data:
            axis = {"title": {"text": "Seconds from the onset"}}
            report.figure({"data": data, "layout": {"title": {"text": title}, "xaxis": axis, "showlegend": True}}, 280)
