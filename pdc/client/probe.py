"""``pdc probe``: watch a device, another source or a file for a moment, and report as plain data."""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pdc.batches.warmup import warm_decoder
from pdc.client.files import Bounds, check_rereadable, open_file
from pdc.client.probed import Probed, ProbeRequest, Report
from pdc.client.subscriber import Subscriber, warm_readers
from pdc.commissioning.bay import Origin
from pdc.connectors.table import connector_of
from protocol.batches.deviation import with_absolute_frequency
from protocol.batches.shapes import joined_config
from protocol.c37118 import config as c37
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch, Decoder
from protocol.c37118.faults import Fault, Faults
from protocol.c37118.frames import Command, FrameType
from protocol.c37118.receiver import ConfigFrame, DataFrame, Event, HeaderFrame
from protocol.c37118.slots import per_second
from protocol.command import runner
from protocol.command.progress import progress
from protocol.errors import InputError, NetworkError
from protocol.formats.description import describe_config
from protocol.formats.readers.base import Cut, Hints
from protocol.formats.readers.tabular import Tabular
from protocol.text import plural
from protocol.transport.address import Address, describe_ids
from protocol.transport.client import Client
from protocol.transport.link import Link, Sink
from protocol.transport.recording import Recorder, recording
from protocol.transport.stream import Writer
from protocol.transport.tasks import first_of

LISTEN_TIMEOUT = 65.0
"""A device that sends unasked may repeat its configuration only once a minute."""
CONNECTOR_TIMEOUT = 10.0
_SILENCE = 1.5  # seconds, beyond one reporting period, after which a connector's data has stopped
_HELD_FRAMES, _HELD_BYTES = 1024, 2**24  # Decoding waits for either, so that it does not show in the delays.


@dataclass
class _Target:
    """One stream that is asked for, and the first link that brings it."""

    link: Link | None = None
    failure: str = ""
    config: ConfigFrame | None = None
    has_data: bool = False
    frames: list[DataFrame] = field(default_factory=list)
    arrivals: list[int] = field(default_factory=list)


class Probe(Sink):
    """The probe's client for a C37.118 address. It follows the first link of each stream, and does not dial again."""

    def __init__(self, address: Address, request: ProbeRequest, recorder: Recorder | None) -> None:
        self.address = address
        self.settled = asyncio.Event()
        """Set when each stream has sent a data frame, or failed."""
        self.ended = asyncio.Event()
        self._probed = Probed(str(address), request)
        self._origin = Origin(is_deviation=address.frequency == "deviation")
        self._targets = {each: _Target() for each in address.each()}
        self._unsettled, self._running = set(self._targets), set(self._targets)
        self._recorder = recorder
        self._write_error: OSError | None = None
        self._faults = Faults()
        self._others: set[int] = set()
        self._header: str | None = None

    def admits(self, address: Address, idcode: int) -> bool:
        link = self._targets[address].link
        if link and idcode != link.idcode:
            self._others.add(idcode)
        return link is None

    def faults(self, address: Address, idcode: int | None) -> Faults:
        return self._faults

    def opened(self, link: Link) -> Writer:
        target = self._targets[link.address]
        target.link = target.link or link

        def receive(data: bytes) -> None:
            if self._recorder:
                self._record(self._recorder.received, link, data)
            link.process(data)

        return receive if link is target.link else lambda data: None

    def deliver(self, link: Link, events: list[Event]) -> None:
        now, target = time.time_ns(), self._targets[link.address]
        for event in events if link is target.link else ():
            if isinstance(event, HeaderFrame):
                self._header = event.text
            elif isinstance(event, DataFrame):
                held = len(target.frames)
                if held and (
                    event.config is not target.frames[0].config
                    or held >= min(_HELD_FRAMES, _HELD_BYTES // len(event.raw))
                ):
                    self._decode(target)
                target.frames.append(event)
                target.arrivals.append(now)
                if not target.has_data:
                    target.has_data = True
                    self._settle(link.address)
                    link.command(Command.SEND_HEADER)
            elif event.type is not FrameType.CFG1:
                target.config = event

    def sent(self, link: Link, command: bytes) -> None:
        if self._recorder and link is self._targets[link.address].link:
            self._record(self._recorder.sent, link, command)

    def closed(self, link: Link) -> None:
        if link is (target := self._targets[link.address]).link:
            diagnosis = "" if target.has_data else link.diagnosis()
            self.failed(link.address, diagnosis if link.closed_by_us else link.reason)

    def failed(self, address: Address, reason: str) -> None:
        if address in self._running:
            self._targets[address].failure = reason
            self._running.remove(address)
        self._settle(address)
        if not self._running:
            self.ended.set()

    async def run(self, duration: float) -> None:
        async with Client(self) as client:
            for address in self._targets:
                await client.add(address)
            with suppress(TimeoutError):
                async with asyncio.timeout(max(LISTEN_TIMEOUT, duration) if self.address.listens else None):
                    await self.settled.wait()
                async with asyncio.timeout(duration):
                    await self.ended.wait()
        if self._write_error:
            raise self._write_error

    def report(self) -> Report:
        targets = self._targets.values()
        for target in targets:
            self._decode(target)
        after = self._faults.summary()
        if self._others:
            others = f"{plural(len(self._others), 'other stream')} came too, such as {min(self._others)}"
            after.insert(0, f"{others}; choose one by its IDCODE")
        remap = dict(self.address.remap)
        report = self._probed.report(self._origin, is_c37118=True, before=self._failures(), after=after, remap=remap)
        configs = sorted((each.config for each in targets if each.config), key=lambda frame: frame.config.idcode)
        return report | {
            "ok": all(target.has_data for target in targets),
            "header": self._header,
            "config": _describe(joined_config([each.config for each in configs]), configs[0].type) if configs else None,
            **{fault.value: self._faults.counts[fault] for fault in Fault},
        }

    def _record(self, write: Callable[[Link, bytes], None], link: Link, data: bytes) -> None:
        try:
            write(link, data)
        except OSError as error:
            self._write_error = error
            self.ended.set()

    def _settle(self, address: Address) -> None:
        self._unsettled.discard(address)
        if not self._unsettled:
            self.settled.set()

    def _decode(self, target: _Target) -> None:
        if target.frames:
            batch = Decoder(target.frames[0].config).decode(b"".join(frame.raw for frame in target.frames))
            batch = with_absolute_frequency(batch) if self._origin.is_deviation else batch
            self._probed.add(batch, np.array(target.arrivals), id(target))
            target.frames, target.arrivals = [], []

    def _failures(self) -> list[str]:
        silence = "no data: nothing arrived; check the device's destination address and port, and any firewall"
        failed: dict[str, list[int]] = {}
        for address, target in self._targets.items():
            if target.failure or not target.has_data:
                failed.setdefault(target.failure or silence, []).extend(address.ids)
        if len(self._targets) == 1:
            return list(failed)
        return [f"stream {describe_ids(ids)}: {reason}" for reason, ids in failed.items()]


def examine(address: Address, duration: float, record: Path | None, request: ProbeRequest) -> Report:
    """Watch an address for so many seconds from its first frame."""
    streams = len(address.each())
    if record and (streams > 1 or not address.is_c37118):
        raise InputError(f"{address}: --record saves one C37.118 stream; `pdc subscribe --output` saves any source")
    with runner.compiling():
        warm_decoder()
        warm_readers([address])
    if not address.is_c37118:
        return _examine_connector(address, duration, request)
    runner.raise_file_limit(streams)
    with ExitStack() as stack:
        probe = Probe(address, request, stack.enter_context(recording(record)) if record else None)
        runner.run(probe.run(duration))
    return probe.report()


def _examine_connector(address: Address, duration: float, request: ProbeRequest) -> Report:
    connector, probed, started = connector_of(address), Probed(str(address), request), asyncio.Event()
    is_live, due = not connector.starts_in_the_past(address), math.inf

    def take(batch: Batch) -> None:
        nonlocal due
        probed.add(batch, np.full(len(batch.time), time.time_ns()) if is_live else None)
        due = time.monotonic() + _SILENCE + 1 / per_second(batch.config.rate or 1)
        started.set()

    async def watch() -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(started.wait(), CONNECTOR_TIMEOUT + 1)
            await asyncio.sleep(duration)
            failures.extend(["its data stopped"] * (time.monotonic() > due))

    subscriber, failures = Subscriber([replace(address, remap=())], take), list[str]()
    try:
        runner.run(first_of(subscriber.run(CONNECTOR_TIMEOUT), watch()))
        if not started.is_set():
            raise subscriber.no_data()
    except NetworkError as error:
        failures.append(str(error))
    origin, remap = Origin(states_nominal=not connector.reads_batches), dict(address.remap)
    return probed.report(origin, is_c37118=False, before=failures, after=subscriber.remarks, remap=remap)


def examine_file(path: Path, hints: Hints, bounds: Bounds, request: ProbeRequest) -> Report:
    """Read any phasor file to its end."""
    check_rereadable(path)
    probed = Probed(str(path), request)
    with progress(f"reading {path.name}") as show:
        file = open_file(path, hints, show, bounds.times)
    with file:
        contents = file.contents()
        with progress(f"checking {path.name}", contents.last - contents.first + 1) as show:
            for batch in Cut(*bounds.span(file)).batches(file.batches()):
                probed.add(batch)
                show(int(batch.time[-1]) - contents.first)
        remarks = [each.replace("--list", "`pdc export --list`") for each in file.remarks()]
    is_table = isinstance(file, Tabular)
    has_status = not is_table or any(role in ("stat", "time_quality") for _, _, role in contents.sources)
    origin = Origin(has_status, states_nominal=not isinstance(file, Tabular) or file.nominal is not None)
    report = probed.report(origin, is_c37118=not is_table, before=[], after=remarks)
    if not report["ok"]:
        raise InputError(f"{path} has no frame in that span")
    return report | {"file": file.description}


def _describe(config: StreamConfig, kind: FrameType) -> Report:
    """As ``/api/config``, and how the values are coded on the wire."""
    described = describe_config(config)
    for pmu, entry in zip(config.pmus, described["pmus"], strict=True):
        phasors, frequency, analogs = (
            "float" if pmu.format & bit else "integer"
            for bit in (c37.FLOAT_PHASORS, c37.FLOAT_FREQUENCY, c37.FLOAT_ANALOGS)
        )
        coordinates = "polar" if pmu.format & c37.POLAR else "rectangular"
        entry["format"] = f"{phasors} {coordinates} phasors, {frequency} frequency, {analogs} analogs"
        for phasor, channel in zip(pmu.phasors, entry["phasors"], strict=True):
            channel["scale"] = phasor.scale
    return described | {"frame": "CFG-3" if kind is FrameType.CFG3 else "CFG-2", "time_base": config.time_base}
