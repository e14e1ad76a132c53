"""``pmu compare``: from its flags to a comparison."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from rich.console import RenderableType

from pmu.compliance import comparison, comparison_report
from pmu.compliance.comparison import Entry, Record
from pmu.compliance.comparison_report import Comparison
from pmu.compliance.scenarios import SCENARIOS
from pmu.estimators import Method, find, fitting, names
from pmu.estimators.base import Setup
from pmu.waveforms.base import Recording
from pmu.waveforms.selection import Selection
from protocol.command import runner
from protocol.command.progress import progress
from protocol.errors import InputError
from protocol.formats.destination import Destination
from protocol.formats.reports import rows_table, text_cell
from protocol.formats.styles import ReportStyle
from protocol.log import log

MAX_ESTIMATORS = 100
MAX_SECONDS = 10
_FOR_A_FILE = "P dft dft-half mimic vianello-closed q-pll"
_MOST_CYCLE = 128  # samples. A file with more is resampled to this.


class Request(NamedTuple):
    estimators: list[str] | None
    nominal: int | None
    style: ReportStyle | None
    output: Path | None


def compare_on_scenario(name: str, request: Request, tau: float | None, snr: float | None) -> None:
    destination = Destination(request.style, request.output)
    scenario, nominal = SCENARIOS[name], request.nominal or 60
    if tau and not scenario.tau:
        raise InputError(f"signal {name} has no DC term for --tau to change")
    methods = _methods(request.estimators or scenario.estimators.split())
    setup = _setup(methods, nominal, scenario.cycle * nominal, len(scenario.waves(np.zeros(1), 1)))
    margin = max(method(*setup).span for method in methods) + 4 * setup.cycle
    record = comparison.scenario_record(scenario, setup, margin, tau, snr)
    details = [f"DC time constant {tau or scenario.tau:g} cycles"] if scenario.tau else []
    details += [] if snr is None else [f"noise at {snr:g} dB"]
    result = Comparison(name, "; ".join([scenario.summary, *details]), record, scenario=scenario)
    _run(result, methods, lambda entry: comparison.score_against_truth(entry, scenario, record), destination)


def compare_on_file(
    recording: Recording, request: Request, channels: list[str] | None, reference: str | None, start: float
) -> None:
    destination = Destination(request.style, request.output, recording.files)
    selection = Selection(recording, channels, request.nominal)
    methods, nominal = _methods(request.estimators or _FOR_A_FILE.split()), selection.nominal
    wanted = min(selection.rate, _MOST_CYCLE * nominal)
    setup = _setup([*methods, find(reference or "P")], nominal, wanted, len(selection.reference))
    record, is_cut = _read(selection, setup, start)
    seconds = record.samples.shape[1] / setup.sample_rate
    if not (standard := reference or fitting(seconds, nominal, nominal)):
        raise InputError(f"{recording.path}: {1000 * seconds:.0f} ms of samples are too few for any estimator")
    against = comparison.entry(find(standard), record)
    if not len(against.track.tags):
        raise InputError(f"{recording.path}: {1000 * seconds:.0f} ms are too few for --reference {standard}")
    channel = selection.channels[selection.reference[0]]
    result = Comparison(recording.path.name, f"channel {channel.name}", record, against.method.name, unit=channel.unit)
    result.notes += [f"Only {MAX_SECONDS} s were compared; --start chooses which."] if is_cut else []
    result.notes += [f"{note[0].upper()}{note[1:]}." for note in recording.notes]
    _run(result, methods, lambda entry: comparison.score_against(entry, against, record), destination)


def _run(result: Comparison, methods: list[Method], score: Callable[[Entry], None], destination: Destination) -> None:
    with progress("comparing", len(methods)) as report, runner.compiling():
        for method in methods:
            score(entry := comparison.entry(method, result.record))
            entry.scores["window"] = entry.estimator.support / result.record.setup.sample_rate
            entry.scores["cost"] = comparison.cost(method, result.record.setup)
            result.entries.append(entry)
            report(len(result.entries))
    destination.write(
        result.as_json(), lambda _: comparison_report.tables(result), lambda: comparison_report.page(result)
    )
    if destination.path:
        log.info("%s: %s", destination.path, comparison_report.verdict(result))


def _methods(wanted: list[str]) -> list[Method]:
    """Commas can also separate names, up to the first that has options."""
    words = []
    for item in wanted:
        head, colon, options = item.partition(":")
        *plain, last = head.split(",")
        words += [*plain, last + colon + options]
    words = [name for word in words for name in (names() if word.strip().lower() == "all" else [word])]
    methods = list({method.name: method for method in map(find, words)}.values())
    if len(methods) > MAX_ESTIMATORS:
        raise InputError(f"{len(methods)} estimators are over the limit of {MAX_ESTIMATORS}")
    return methods


def _setup(methods: list[Method], nominal: int, at_least: float, phases: int) -> Setup:
    """One sample rate for all, so that they see the same samples."""
    sample_rate = max(method.sample_rate(nominal, nominal, at_least) for method in methods)
    setup = Setup(nominal, nominal, sample_rate, phases)
    for method in methods:
        method(*setup)  # An option that does not suit the rate is reported before any work is done.
    return setup


def _read(selection: Selection, setup: Setup, start: float) -> tuple[Record, bool]:
    """The samples, with NaN in any gap, and whether the file goes on after them."""
    rows, size = list(selection.reference), MAX_SECONDS * setup.sample_rate
    samples, first, used, is_cut = np.full((len(rows), size), np.nan), None, 0, False
    for block in selection.on_grid(setup.sample_rate):
        first = block.first + round(start * setup.sample_rate) if first is None else first
        at = block.first - first
        low, high = max(at, 0), min(at + block.samples.shape[1], size)
        if low < high:
            samples[:, low:high], used = block.samples[rows, low - at : high - at], max(used, high)
        if is_cut := at + block.samples.shape[1] > size:
            break
    if first is None or not np.isfinite(samples).any():
        raise InputError(f"{selection.recording.path} has no samples from {start:g} s after its start")
    samples = samples[:, :used]
    event, level = comparison.find_event(samples[0], setup.cycle), math.sqrt(np.nanmean(samples**2))
    return Record(setup, first, samples, None if event is None else first + event, level), is_cut


def list_estimators(request: Request) -> None:
    destination, nominal = Destination(request.style, request.output, pages=False), request.nominal or 60

    def describe(name: str) -> dict[str, Any]:
        try:
            method = find(name)
            sample_rate = method.sample_rate(nominal, nominal, 64 * nominal)
            estimator = method(nominal, nominal, sample_rate)
        except InputError as error:  # One user's broken entry must not hide the rest.
            return {"name": name, "summary": str(error), "window": None, "live": False, "options": []}
        facts = {"window": estimator.support / sample_rate, "live": not method.offline, "options": list(method.options)}
        return {"name": name, "summary": method.summary, **facts}

    def tables(report: dict[str, Any]) -> Iterator[RenderableType]:
        rows = [
            [
                row["name"],
                "-" if row["window"] is None else f"{row['window'] * nominal:.2f}",
                row["summary"] + ("" if row["live"] or row["window"] is None else " (offline only)"),
                ", ".join(row["options"]),
            ]
            for row in report["estimators"]
        ]
        headings = ["Name", "Cycles", "Method", "Options"]
        yield rows_table(headings, [list(map(text_cell, row)) for row in rows], {"Name", "Method", "Options"})
        yield text_cell("Options follow the name, as in mimic:tau=1.7,filter=f1.", "dim")

    destination.write({"estimators": [describe(name) for name in names()]}, tables)
