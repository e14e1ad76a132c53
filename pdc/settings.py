"""The settings of ``pdc run``."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pdc.alignment.store import MAX_RATE
from pdc.analyses.limits.settings import DEFAULT_LIMITS, Limit
from pdc.analyses.modes.settings import Modes
from protocol.errors import InputError
from protocol.formats.settings import File, Lower, Many, Settings, load
from protocol.transport.address import BROKER_PORTS, Address, parse_endpoint, parse_output, parse_source
from protocol.transport.fields import Idcode, Ids, Name, url_validator

DEFAULT_ADDRESS = "tcp://127.0.0.1:4714/1"
MAX_SOURCES = 20_000
MAX_OUTPUTS = 64
MAX_LIMITS = 1000

Wait = Annotated[float, Field(ge=0, le=60)]
WaitFrom = Lower[Literal["arrival", "stamp"]]
Notice = Annotated[float, Field(ge=0, le=3600)]
FullScale = Annotated[float, Field(ge=1, le=5e6)]


_parse_output = partial(parse_output, brokers=BROKER_PORTS)
_parse_source = partial(parse_source, brokers=["nats"])
SourceUrl = Annotated[Address, url_validator(_parse_source)]
OutputUrl = Annotated[Address, url_validator(_parse_output)]


def _rate(rate: int) -> int:
    if rate == 0:
        raise ValueError("give frames per second, or minus the seconds per frame, not 0")
    return rate


class Adjustment(Settings):
    channel: Name = "*"
    pmu: Annotated[int, Field(ge=0, le=65535)] | None = None
    angle: Annotated[float, Field(ge=-360, le=360)] = 0
    magnitude: Annotated[float, Field(gt=0, le=1e9)] = 1


class Input(Settings):
    url: SourceUrl
    backup: Annotated[Many[SourceUrl], Field(max_length=8)] = []
    remap: dict[Annotated[int, Field(ge=0, le=65535)], Idcode] = {}
    place: Lower[Literal["stamp", "arrival"]] = "stamp"
    frequency: Lower[Literal["absolute", "deviation"]] = "absolute"
    adjust: Many[Adjustment] = []

    @model_validator(mode="after")
    def _backups_match(self) -> Self:
        if self.url.broker and (extra := self.model_fields_set - {"url", "remap"}):
            raise ValueError(f"a NATS source has been through a PDC already, so set {min(extra)!r} there")
        for backup in self.backup:
            if not self.url.ids or backup.ids != self.url.ids:
                raise ValueError(
                    f"{backup} is a second path to the same streams, so it needs the same IDCODEs as {self.url}"
                )
        return self


class Output(Settings):
    url: Many[OutputUrl]
    pmus: Ids | None = None
    channels: Many[Name] | None = None
    rename: dict[str, Name] = {}
    format: Lower[Literal["float", "integer"]] = "float"
    coordinates: Lower[Literal["polar", "rectangular"]] = "polar"
    max_voltage: FullScale | None = None
    max_current: FullScale | None = None
    rate: Annotated[int, Field(ge=-3600, le=MAX_RATE), AfterValidator(_rate)] | None = None
    downsample: Lower[Literal["pick", "filter"]] = "pick"
    upsample: Lower[Literal["absent", "interpolate"]] = "absent"
    wait: Wait = 0.1
    wait_from: WaitFrom = "arrival"
    notice: Notice = 2.0
    cfg3_only: bool = False
    forward: bool = False

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if not self.url:
            raise ValueError("url needs an address")
        if self.forward:
            if extra := self.model_fields_set - {"url", "forward", "pmus"}:
                raise ValueError(f"a forwarding output passes frames on as they are, so it has no {min(extra)!r}")
            if self.ports != self.url:
                raise ValueError("a broker takes aligned frames, so its output cannot forward")
        elif len({address.ids[:1] or (1,) for address in self.ports}) > 1:
            raise ValueError("the addresses of one output need the same IDCODE")
        if self.format == "integer" and not (self.max_voltage and self.max_current):
            raise ValueError("integer phasors need a scale: set max_voltage and max_current")
        return self

    @property
    def first_idcode(self) -> int:
        return next((address.ids[0] for address in self.url if address.ids), 1)

    @property
    def ports(self) -> list[Address]:
        """The addresses that speak C37.118."""
        return [address for address in self.url if not address.broker]


class Concentration(Settings):
    wait: Wait = 0.1
    wait_from: WaitFrom = "arrival"
    notice: Notice = 2.0
    clock_tolerance: Annotated[float, Field(ge=0.5, le=600)] = 5.0
    http: Annotated[Address, BeforeValidator(parse_endpoint)] | None = None
    http_hosts: Annotated[Many[Name], Field(max_length=100)] = []
    http_token_file: File | None = None
    archive: File | None = None
    archive_max_age: Annotated[float, Field(ge=1, le=4e9)] | None = None
    archive_max_size: Annotated[float, Field(ge=1, le=1e12)] | None = None
    input: Annotated[Many[Input], Field(max_length=MAX_SOURCES)] = []
    output: Annotated[Many[Output], Field(max_length=MAX_OUTPUTS)] = []
    limit: Annotated[Many[Limit], Field(max_length=MAX_LIMITS)] = DEFAULT_LIMITS
    modes: Modes = Modes.model_construct()

    @property
    def brokers(self) -> list[Address]:
        return [address for output in self.output for address in output.url if address.broker]

    @property
    def subjects(self) -> list[Address]:
        return [each.url for each in self.input if each.url.broker]

    @property
    def is_monitored(self) -> bool:
        """Whether anything asks for events."""
        has_mqtt = any(address.scheme.startswith("mqtt") for address in self.brokers)
        return bool(self.http or has_mqtt or self.model_fields_set & {"limit", "modes"})

    @property
    def feed(self) -> Output:
        """How frames are aligned for the workers: with the longest wait that any output has."""
        longest = max((each for each in self.output if not each.forward), key=lambda each: each.wait, default=self)
        return Output.model_construct(url=[], wait=longest.wait, wait_from=longest.wait_from, notice=0)


def load_concentration(
    path: Path | None = None,
    *,
    connect: list[str] | None = None,
    serve: list[str] | None = None,
    **flags: Any,
) -> Concentration:
    """``connect`` and ``serve`` replace the file's inputs and outputs."""
    settings = load(Concentration, path, flags)
    place = f"{path}: " if path else ""
    inputs = [Input(url=_parse_source(url)) for url in connect] if connect else settings.input
    outputs = settings.output
    if serve or not outputs:
        outputs = _outputs_at([_parse_output(url) for url in serve or [DEFAULT_ADDRESS]], outputs)
    if not inputs:
        raise InputError(
            f"{place}there is no source: give --connect tcp://HOST:4712/IDCODE, or an [[input]] in a settings file"
        )
    if sum(max(len(each.url.ids), 1) for each in inputs if not each.url.is_open) > MAX_SOURCES:
        raise InputError(f"{place}there are over {MAX_SOURCES:,} sources, which is the limit")
    inputs = [single for each in inputs for single in _split(each)]
    seen: set[str] = set()
    for address in (address for each in inputs for address in (each.url, *each.backup)):
        if str(address) in seen:
            raise InputError(f"{place}{address} is listed twice as a source")
        seen.add(str(address))
    served = {address.endpoint for output in outputs for address in output.ports}
    if own := next((each.url for each in inputs if each.url.endpoint in served), None):
        raise InputError(f"{place}{own} is this PDC's own output: connect to a PMU, or --serve another port")
    subjects = [each.url.broker.topic for each in inputs if each.url.broker]
    if twice := next((subject for subject in subjects if subjects.count(subject) > 1), None):
        raise InputError(
            f"{place}subject {twice} is listed twice; list a cluster's servers in one address, with commas"
        )
    if not settings.archive and (settings.archive_max_age or settings.archive_max_size):
        raise InputError(f"{place}there is a retention but no archive: give --archive DIR")
    outputs = [each for output in outputs for each in _by_rate(output)]
    published = [address.endpoint for output in outputs for address in output.url if address.broker]
    if twice := next((endpoint for endpoint in published if published.count(endpoint) > 1), None):
        raise InputError(f"{place}{twice} is listed twice as an output")
    forced = {key for key, value in flags.items() if value is not None}
    for number, output in enumerate(outputs):
        inherited = {"wait", "wait_from", "notice"} - (output.model_fields_set - forced)
        outputs[number] = output.model_copy(update={key: getattr(settings, key) for key in inherited})
    return settings.model_copy(update={"input": inputs, "output": outputs})


def _outputs_at(addresses: list[Address], listed: list[Output]) -> list[Output]:
    """Addresses with one IDCODE share an output, and so its work. A file's only output keeps its other settings."""
    groups: dict[tuple[int, ...], list[Address]] = {}
    for address in addresses:
        groups.setdefault(address.ids[:1] or (1,), []).append(address)
    if len(listed) == 1:
        return [listed[0].model_copy(update={"url": group}) for group in groups.values()]
    return [Output(url=group) for group in groups.values()]


def _by_rate(output: Output) -> list[Output]:
    """A broker's address with a rate of its own is an output of its own."""
    groups: dict[int | None, list[Address]] = {}
    for address in output.url:
        groups.setdefault((address.broker and address.broker.rate) or output.rate, []).append(address)
    if list(groups) == [output.rate]:
        return [output]
    return [output.model_copy(update={"url": group, "rate": rate}) for rate, group in groups.items()]


def _split(entry: Input) -> list[Input]:
    """One input for each dialled stream, or for each listening address."""
    entry = entry.model_copy(update={"remap": dict(entry.url.remap) | entry.remap})
    if entry.url.broker:
        return [entry.model_copy(update={"url": replace(entry.url, remap=tuple(entry.remap.items()))})]
    if entry.url.listens and not entry.backup:
        return [entry]
    return [
        entry.model_copy(
            update={
                "url": replace(entry.url, ids=(i,)),
                "backup": [replace(b, ids=(i,)) for b in entry.backup],
            }
        )
        for i in entry.url.ids
    ]
