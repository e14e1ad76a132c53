"""What ``pmu comply`` shows: each error beside its limit, in the terminal and on a page with plots."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from rich.console import RenderableType

from pmu.compliance.bench import Verdict
from pmu.compliance.judge import AXES, Check, Outcome
from protocol.formats.html_report import COLOURS, LIMIT_COLOUR, Cell, Marked, Report
from protocol.formats.reports import facts_table, rows_table, text_cell
from protocol.text import plural

_HEADINGS = ["Test", "Quantity", "Worst", "Limit", "Used", "Result", "Where"]
_STYLES = {"good": "green", "bad": "bold red", "warn": "yellow", "muted": "dim"}
_SOURCES = (
    "The limits are those of IEC/IEEE 60255-118-1, taken from NIST's calibration software, the 2011 text and an open "
    "implementation, not from the 2018 text. This is a simulation, and no certification."
)
_FLOOR = 1e-6  # of the limit: the bottom of a logarithmic axis


def _share(check: Check) -> float:
    return check.worst / check.limit if check.limit else math.inf if check.worst else 0


def _row(check: Check) -> list[Cell]:
    never = "never" if "response" in check.quantity or check.quantity == "delay" else "invalid"
    worst = f"{check.worst:.3g}" if check.worst < 100 else f"{check.worst:.0f}"
    share = _share(check)
    return [
        f"{worst} {check.unit}".strip() if math.isfinite(check.worst) else never,
        f"{check.limit:.4g} {check.unit}".strip() + ("*" if check.doubt else ""),
        f"{100 * share:,.0f} %" if math.isfinite(share) else "-",
        Marked("pass", "good") if check.passed else Marked("FAIL", "bad"),
        Marked(check.where, "muted"),
    ]


def summary(verdict: Verdict) -> Marked:
    failed, count = sum(not check.passed for _, check in verdict.checks), len(verdict.checks)
    if failed:
        return Marked(f"FAIL: {failed} of {plural(count, 'check')}", "bad")
    return Marked(f"pass: {plural(count, 'check')}", "good")


def _facts(verdict: Verdict) -> dict[str, str]:
    limits = verdict.limits
    phases = "one phase" if verdict.phases == 1 else "three phases"
    facts = {
        "Estimator": verdict.estimator,
        "Judged as": f"{limits.service_class} class, {limits.nominal} Hz, {limits.rate} reports/s",
        "Input": f"{phases}, {verdict.sample_rate} samples/s" if verdict.sample_rate else phases,
        "Reports": verdict.path,
    }
    return {name: value for name, value in facts.items() if value}


def _notes(verdict: Verdict) -> list[str]:
    doubts = dict.fromkeys(check.doubt for _, check in verdict.checks if check.doubt)
    return [*(f"* Not verified: {doubt}." for doubt in doubts), *verdict.notes]


def tables(verdict: Verdict) -> Iterator[RenderableType]:
    def cell(value: Cell) -> Any:
        return text_cell(value.text, _STYLES[value.tone]) if isinstance(value, Marked) else text_cell(value)

    yield facts_table(dict(_facts(verdict)))
    yield ""
    # A test has a line to itself, above its checks, so that the table fits 80 columns.
    rows = []
    for outcome in verdict.outcomes:
        rows.append([text_cell(outcome.test, "bold")])
        rows += [[cell(f"  {check.quantity}"), *map(cell, _row(check))] for check in outcome.checks]
    table = rows_table(["Test", "Worst", "Limit", "Used", "", "Where"], rows, {"Test", "Where"})
    for column in table.columns[:-1]:
        column.no_wrap = True
    yield table
    yield ""
    yield from (text_cell(note, "dim") for note in _notes(verdict))
    yield cell(summary(verdict))


def page(verdict: Verdict) -> Report:
    report = Report(f"{verdict.limits.service_class} class tests", _SOURCES)
    report.facts([("Result", summary(verdict)), *_facts(verdict).items()])
    report.table(_HEADINGS, [[test, check.quantity, *_row(check)] for test, check in verdict.checks])
    for note in _notes(verdict):
        report.text(Marked(note, "muted"))
    for outcome in verdict.outcomes:
        if outcome.curves:
            report.heading(outcome.test.capitalize().replace("-m", " m").replace("-s", " s"))
            report.figure(_figure(outcome, verdict.limits.nominal), 300)
    return report


def _figure(outcome: Outcome, nominal: int) -> dict[str, Any]:
    """A panel for each quantity, with its limit as a dashed line. Invalid reports leave gaps."""
    quantities = list(dict.fromkeys(curve.quantity for curve in outcome.curves))
    series = list(dict.fromkeys(curve.series for curve in outcome.curves))
    name, unit = AXES[outcome.test]
    layout: dict[str, Any] = {"grid": {"rows": 1, "columns": len(quantities), "pattern": "independent", "xgap": 0.3}}
    layout["legend"] = {"orientation": "h", "y": 1.02, "yanchor": "bottom"}
    data: list[dict[str, Any]] = []

    def draw(axis: str, name: str, x: Any, y: Any, **line: Any) -> None:
        new = bool(name) and all(trace["name"] != name for trace in data)
        mode = "lines" if len(x) > 60 or name == "limit" else "lines+markers"
        style = {"mode": mode, "line": {"width": 1.5, **line}, "marker": {"size": 4}, "showlegend": new}
        style["legendrank"] = 2 if name == "limit" else 1
        data.append(
            {"x": x, "y": y, "xaxis": f"x{axis}", "yaxis": f"y{axis}", "name": name, "legendgroup": name} | style
        )

    for curve in outcome.curves:
        panel = quantities.index(curve.quantity)
        axis, y = str(panel + 1) if panel else "", np.where(np.isfinite(curve.y), curve.y, np.nan)
        layout[f"xaxis{axis}"] = {"title": {"text": f"{name}, {unit}" if unit else name}}
        layout[f"yaxis{axis}"] = {"title": {"text": f"{curve.quantity}, {curve.unit}"}}
        if spans := [check.limit for check in outcome.checks if "response" in check.quantity]:
            layout[f"xaxis{axis}"]["range"] = [-0.6 * max(spans), 0.6 * max(spans)]
        if curve.limit and outcome.test != "latency":
            y = np.maximum(y, _FLOOR * curve.limit)
            layout[f"yaxis{axis}"] |= {"type": "log", "dtick": 1}
        # No tone lies in the pass band, so no line should cross it.
        gap = np.searchsorted(curve.x, [nominal] if outcome.test == "out-of-band" else [])
        x, y = np.insert(curve.x.astype(float), gap, nominal), np.insert(y.astype(np.float32), gap, np.nan)
        draw(axis, curve.series, x, y, color=COLOURS[series.index(curve.series)])
        if curve.limit and len(y):
            draw(axis, "limit", curve.x[[0, -1]], [curve.limit] * 2, color=LIMIT_COLOUR, dash="dash")
    return {"data": data, "layout": layout}
