"""An analysis as an HTML report: the modes, the fit, the poles and the mode shapes."""

from typing import Any

import numpy as np

from pdc.analyses.modes import poles
from pdc.analyses.modes.methods import Poles
from pdc.analyses.modes.results import Mode, ModeAnalysis
from pdc.analyses.modes.summary import facts, mode_rows
from protocol.formats.html_report import COLOURS, LIMIT_COLOUR, Marked, Report, label

_SIGNALS_PLOTTED = 6
_SHAPES_PLOTTED = 4
_ARROWS = 24
_GREY = "#8c8c8c"


def page(analysis: ModeAnalysis, record: dict[str, Any], reference: Poles | None) -> Report:
    report = Report("Oscillation modes", record["file"])
    report.facts(facts(record).items())
    headings, rows = mode_rows(record)
    if rows:
        sure = [mode["confident"] for mode in record["modes"]]
        report.table(
            headings, [row if ok else [Marked(c, "muted") for c in row] for row, ok in zip(rows, sure, strict=True)]
        )
    else:
        report.text("No oscillation was found.")
    for note in record["notes"]:
        report.text(Marked(f"Note: {note}.", "muted"))

    report.heading("Fit")
    if analysis.kind == "ambient":
        report.text("The signals' correlation, which decays as a ringdown would (dots), and the modes' sum (lines).")
    else:
        report.text("The liveliest signals, less their trends (dots), and the sum of the fitted modes (lines).")
    report.figure(_fit(analysis), 420)
    report.heading("Poles")
    report.text("One of each pair. The dotted lines are 3, 5 and 10 % damping; right of the red line a mode grows.")
    report.figure(_poles(analysis, reference), 420)
    if analysis.modes and len(analysis.signals) > 1:
        report.heading("Mode shapes")
        report.text(
            "Amplitude and phase in each signal, against the largest. Opposite arrows swing against each other."
        )
        report.figure(_shapes(analysis))
    return report


def _fit(analysis: ModeAnalysis) -> dict[str, Any]:
    seconds, samples, fitted = analysis._curves
    unit = analysis.modes[0].unit if analysis.modes else analysis.units[0]
    sizes = np.where(np.array(analysis.units) == unit, samples.std(axis=0), -1)
    every = max(len(seconds) // 3000, 1)
    data = []
    for colour, i in zip(COLOURS, np.argsort(-sizes)[: min(_SIGNALS_PLOTTED, (sizes >= 0).sum())], strict=False):
        trace = {"x": seconds[::every], "name": label(analysis.signals[i]), "legendgroup": str(i)}
        dots = {"mode": "markers", "marker": {"size": 3, "color": colour, "opacity": 0.6}, "showlegend": False}
        data.append(trace | dots | {"y": samples[::every, i]})
        data.append(trace | {"y": fitted[::every, i], "mode": "lines", "line": {"width": 1.3, "color": colour}})
    x, y = ("Lag (s)", "Correlation") if analysis.kind == "ambient" else ("Time (s)", label(unit))
    return {"data": data, "layout": {"xaxis": {"title": {"text": x}}, "yaxis": {"title": {"text": y}}}}


def _poles(analysis: ModeAnalysis, reference: Poles | None) -> dict[str, Any]:
    modes = np.array([mode.eigenvalue for mode in analysis.modes], complex)
    top = 1.25 * max(poles.frequency(modes).max(initial=0), 1)
    left, right = min(1.4 * modes.real.min(initial=0), -1), max(1.4 * modes.real.max(initial=0), 0.15)

    def points(values: Poles, name: str, **marker: Any) -> dict[str, Any]:
        values = values[values.imag >= 0]
        text = [f"{poles.frequency(value):.4f} Hz, {poles.damping(value):.2f} %" for value in values]
        trace = {"x": values.real.tolist(), "y": poles.frequency(values).tolist(), "text": text, "name": name}
        return trace | {"mode": "markers", "marker": marker, "hoverinfo": "text+name"}

    sure = np.array([mode.confident for mode in analysis.modes], bool)
    data = [
        points(analysis.eigenvalues, "All poles", size=5, color=_GREY),
        points(modes[~sure], "Uncertain modes", size=11, color=COLOURS[0], symbol="circle-open"),
        points(modes[sure], "Confident modes", size=11, color=COLOURS[0]),
    ]
    if reference is not None:
        data.append(points(reference, "Reference", size=11, color=COLOURS[1], symbol="x-thin-open"))
    lines = [
        {"type": "line", "x0": 0, "y0": 0, "x1": -2 * np.pi * top * np.tan(np.arcsin(ratio)), "y1": top}
        | {"line": {"width": 1, "dash": "dot" if ratio else "solid", "color": _GREY if ratio else LIMIT_COLOUR}}
        for ratio in (0, 0.03, 0.05, 0.1)
    ]
    xaxis = {"title": {"text": "Real part (1/s)"}, "range": [left, right]}
    yaxis = {"title": {"text": "Frequency (Hz)"}, "range": [-0.03 * top, top]}
    return {"data": data, "layout": {"xaxis": xaxis, "yaxis": yaxis, "shapes": lines}}


def _shapes(analysis: ModeAnalysis) -> dict[str, Any]:
    modes = ([mode for mode in analysis.modes if mode.confident] or analysis.modes)[:_SHAPES_PLOTTED]
    across, down = min(len(modes), 2), (len(modes) + 1) // 2
    data: list[dict[str, Any]] = []
    layout: dict[str, Any] = {"height": 60 + 370 * down, "annotations": []}
    for number, mode in enumerate(modes):
        name, (row, column) = f"polar{number + 1 if number else ''}", divmod(number, 2)
        x, y = [(column + 0.08) / across, (column + 0.92) / across], [1 - (row + 0.88) / down, 1 - (row + 0.15) / down]
        grid = {"gridcolor": "rgba(140,140,140,.3)", "linecolor": "rgba(140,140,140,.3)"}
        radial = grid | {"range": [0, 1.05], "showticklabels": False, "showline": False, "ticks": ""}
        layout[name] = {
            "domain": {"x": x, "y": y},
            "bgcolor": "rgba(0,0,0,0)",
            "radialaxis": radial,
            "angularaxis": grid,
        }
        title = f"<b>{mode.frequency:.3f} Hz, {mode.damping:.1f} %</b>"
        place = {"x": sum(x) / 2, "y": 1 - row / down, "xref": "paper", "yref": "paper", "xanchor": "center"}
        layout["annotations"].append(place | {"text": title, "showarrow": False, "yanchor": "top"})
        data += [arrow | {"subplot": name} for arrow in _arrows(analysis, mode)]
    named = set()
    for arrow in data:
        arrow["showlegend"] = arrow["legendgroup"] not in named
        named.add(arrow["legendgroup"])
    return {"data": data, "layout": layout}


def _arrows(analysis: ModeAnalysis, mode: Mode) -> list[dict[str, Any]]:
    shape = mode.shape / mode.shape[analysis.signals.index(mode.signal)] * (np.array(analysis.units) == mode.unit)
    return [
        {
            "type": "scatterpolar",
            "r": [0, float(abs(shape[i]))],
            "theta": [float(np.degrees(np.angle(shape[i])))] * 2,
            "name": label(analysis.signals[i]),
            "legendgroup": str(i),
            "mode": "lines+markers",
            "marker": {"size": [0, 7]},
            "line": {"color": COLOURS[i % len(COLOURS)], "width": 1.5},
        }
        for i in sorted(np.argsort(-abs(shape))[:_ARROWS])
        if shape[i]
    ]
