"""``pmu comply``: from its flags to a verdict."""

from collections.abc import Callable, Coroutine
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from pmu.compliance import bench, verdict_report, wire
from pmu.compliance.bench import Progress, Verdict
from pmu.compliance.cases import cases
from pmu.compliance.judge import AXES
from pmu.estimators import find
from pmu.settings import Pmu, load_fleet
from pmu.standard import Limits
from protocol.command import runner
from protocol.command.progress import progress
from protocol.errors import InputError
from protocol.formats.destination import Destination
from protocol.formats.styles import ReportStyle
from protocol.log import log
from protocol.text import suggestion
from protocol.transport.address import parse_source

_CYCLE = 128  # samples, by default: enough for the 50th harmonic


class Request(NamedTuple):
    file: Path | None = None
    estimator: str | None = None
    service_class: str | None = None
    nominal: int | None = None
    rate: int | None = None
    sample_rate: int | None = None
    phases: int = 3
    tests: list[str] | None = None
    wire: bool = False
    connect: str | None = None


def comply(request: Request, style: ReportStyle | None, output: Path | None) -> bool:
    destination, work = Destination(style, output, [request.file] if request.file else []), _plan(request)
    with progress("testing") as report, runner.compiling():
        verdict = work(report)
    destination.write(verdict.as_json(), lambda _: verdict_report.tables(verdict), lambda: verdict_report.page(verdict))
    if output:
        log.info("%s: %s", output, verdict_report.summary(verdict).text)
    return verdict.passed


def _plan(request: Request) -> Callable[[Progress], Verdict]:
    """Every mistake in the request is raised here, before the work."""
    tests, live = _tests(request.tests), request.wire or request.connect
    if request.wire and request.connect:
        raise InputError("--wire starts a PMU of its own, so it cannot go with --connect")
    if live and request.phases != 3:
        raise InputError("a virtual PMU has three phases, so --phases 1 cannot go with --wire or --connect")
    if request.file and str(request.file).upper() in ("P", "M") and not request.file.exists():
        raise InputError(f"there is no file {request.file}; for that class's tests, give --class {request.file}")
    if request.connect:
        return _plan_watch(request, request.connect, tests)

    if request.file:
        model = _pmus(request)[0]
        name, nominal, rate, sample_rate = model.estimator, model.nominal, model.frames_per_second, model.sample_rate
    else:
        name, nominal = find(request.estimator or request.service_class or "P").name, request.nominal or 60
        rate = request.rate or nominal
        sample_rate = request.sample_rate or find(name).sample_rate(nominal, rate, _CYCLE * nominal)
    if sample_rate % rate:
        fitting = find(name).sample_rate(nominal, rate, sample_rate)
        raise InputError(f"rate {rate} does not divide sample_rate {sample_rate}; try --sample-rate {fitting}")
    estimator = find(name)(nominal, rate, sample_rate, request.phases)
    limits = Limits(request.service_class or estimator.service_class, nominal, rate)
    if not {"latency", *(case.test for case in cases(limits, sample_rate))} & set(tests):
        raise InputError(f"{limits.service_class} class at {rate} reports/s has no {' or '.join(tests)} test")
    if not request.wire:
        return partial(bench.run, name, estimator, limits, tests)
    model = _pmus(request._replace(estimator=name, sample_rate=sample_rate))[0]
    wire.rated_signal(model)
    return lambda report: _in_real_time(wire.run(model, limits, tests, report))


def _plan_watch(request: Request, url: str, tests: list[str]) -> Callable[[Progress], Verdict]:
    address, *others = parse_source(url).each()
    if others or not address.ids or address.listens:
        raise InputError(f"{url}: name one stream to dial, as in tcp://127.0.0.1:4712/1")
    pmus = _pmus(request)
    model = next((pmu for pmu in pmus if pmu.id == address.ids[0]), None)
    if request.file and not model:
        raise InputError(f"{request.file} has no PMU {address.ids[0]}")
    chosen = model or pmus[0]
    built = find(chosen.estimator)(chosen.nominal, chosen.frames_per_second, chosen.sample_rate)
    service_class = request.service_class or (built.service_class if request.file or request.estimator else None)
    return lambda report: _in_real_time(wire.watch(address, chosen, service_class, tests, report))


def _pmus(request: Request) -> list[Pmu]:
    flags = {key: getattr(request, key) for key in ("estimator", "nominal", "rate", "sample_rate")}
    return load_fleet(request.file, **flags).pmus


def _tests(wanted: list[str] | None) -> list[str]:
    """A word chooses the tests that end in it, so ``step`` is both steps."""
    chosen = set() if wanted else set(AXES)
    for word in (part.strip().lower().replace("_", "-") for item in wanted or () for part in item.split(",")):
        found = {test for test in AXES if word.rstrip("s") in (test.rstrip("s"), test.rpartition("-")[2])}
        if not found:
            raise InputError(f"there is no test {word!r}: {suggestion(word, list(AXES))}")
        chosen |= found
    return [test for test in AXES if test in chosen]


def _in_real_time(work: Coroutine[Any, Any, Verdict]) -> Verdict:
    runner.raise_file_limit(1000)
    if (verdict := runner.run(work)) is None:
        raise KeyboardInterrupt  # A run that was cut short has not passed.
    return verdict
