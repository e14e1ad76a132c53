"""``pdc probe``: connect to one device, watch it for a moment, and report as plain data."""

import asyncio
import time
from collections import deque
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pdc.batches.warmup import warm_decoder
from pdc.client.frame import Catalogue, Frame
from pdc.devices.delays import percentiles
from pdc.devices.diagnosis import implausible_values
from protocol.c37118 import config as c37
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Decoder
from protocol.c37118.faults import Fault, Faults
from protocol.c37118.frames import Command, FrameType, unpack
from protocol.c37118.receiver import ConfigFrame, DataFrame, Event, HeaderFrame
from protocol.c37118.slots import SECOND, nearest_slot, per_second, slot_time
from protocol.c37118.status import (
    CLOCK_CODE,
    DATA_ERROR,
    UNSYNCHRONISED,
    describe_stat,
    describe_time_quality,
)
from protocol.command import runner
from protocol.errors import InputError
from protocol.formats.description import describe_config
from protocol.formats.styles import opened
from protocol.text import describe_seconds, plural
from protocol.transport.address import Address
from protocol.transport.client import Client
from protocol.transport.link import Link, Sink
from protocol.transport.stream import Writer

LISTEN_TIMEOUT = 65.0
"""A device that sends unasked may repeat its configuration only once a minute."""
MAX_FRAMES = 1_000_000
"""The statistics cover this many of the latest frames."""
_PLAUSIBLE = 5.0


class Probe(Sink):
    """Follows the first link only, and does not dial again."""

    def __init__(self, address: Address, recording: BinaryIO | None) -> None:
        self.address = address
        self.settled = asyncio.Event()
        """Set at the first data frame, or at a failure."""
        self.ended = asyncio.Event()
        self._recording = recording
        self._write_error: OSError | None = None
        self._faults = Faults()
        self._link: Link | None = None
        self._others: set[int] = set()
        self._failure = ""
        self._header: str | None = None
        self._config: ConfigFrame | None = None
        self._last: DataFrame | None = None
        self._seen: deque[tuple[int, int, int]] = deque(maxlen=MAX_FRAMES)  # arrival, stamp, slot
        self._received = 0

    def admits(self, address: Address, idcode: int) -> bool:
        if self._link and idcode != self._link.idcode:
            self._others.add(idcode)
        return self._link is None

    def faults(self, address: Address, idcode: int | None) -> Faults:
        return self._faults

    def opened(self, link: Link) -> Writer:
        self._link = self._link or link

        def receive(data: bytes) -> None:
            try:
                if self._recording:
                    self._recording.write(data)
            except OSError as error:
                self._write_error = error
                self.ended.set()
            link.process(data)

        return receive if link is self._link else lambda data: None

    def deliver(self, link: Link, events: list[Event]) -> None:
        now = time.time_ns()
        for event in events if link is self._link else ():
            if isinstance(event, HeaderFrame):
                self._header = event.text
            elif isinstance(event, DataFrame):
                config, stamp = event.config, unpack(event.raw).stamp
                if self._last and self._last.config.rate != config.rate:
                    self._seen.clear()
                slot = nearest_slot(stamp.soc, stamp.fraction, config.time_base, config.rate or 1)
                self._seen.append((now, stamp.soc * SECOND + stamp.fraction * SECOND // config.time_base, slot))
                self._last = event
                self._received += 1
                if not self.settled.is_set():
                    self.settled.set()
                    link.command(Command.SEND_HEADER)
            elif event.type is not FrameType.CFG1:
                self._config = event

    def closed(self, link: Link) -> None:
        if link is self._link:
            self.failed(link.address, ("" if self._last else link.diagnosis()) if link.closed_by_us else link.reason)

    def failed(self, address: Address, reason: str) -> None:
        if not self.ended.is_set():
            self._failure = reason
        self.settled.set()
        self.ended.set()

    async def run(self, duration: float) -> None:
        async with Client(self) as client:
            await client.add(self.address)
            with suppress(TimeoutError):
                async with asyncio.timeout(max(LISTEN_TIMEOUT, duration) if self.address.listens else None):
                    await self.settled.wait()
                async with asyncio.timeout(duration):
                    await self.ended.wait()
        if self._write_error:
            raise self._write_error

    def report(self) -> dict[str, Any]:
        report: dict[str, Any] = {
            "url": str(self.address),
            "ok": self._last is not None,
            "header": self._header,
        }
        report["config"] = self._config and _describe_config(self._config.config, self._config.type)
        report |= {"received": self._received} | {fault.value: self._faults.counts[fault] for fault in Fault}
        findings = [self._failure] if self._failure else []
        if self._last:
            batch = Decoder(self._last.config).decode(self._last.raw)
            report |= self._timing(self._last.config)
            report["time_quality"] = describe_time_quality(int(batch.time_quality[0]))
            report["latest"] = Frame(Catalogue(batch.config), batch, 0).record()
            for pmu in report["latest"]["pmus"]:
                pmu["status"] = describe_stat(pmu["stat"])
                if pmu["stat"] & (DATA_ERROR | UNSYNCHRONISED):
                    findings.append(f"PMU {pmu['id']} reports: {pmu['status']}")
            if batch.time_quality[0] & CLOCK_CODE:
                findings.append(f"its clock reports: {report['time_quality']}; check its GPS or IRIG-B input")
            findings += implausible_values(batch) + _timing_findings(report, batch.config)
        elif not findings:
            findings.append(
                "no data: nothing arrived; check the device's destination address and port, and any firewall"
            )
        if self._others:
            findings.append(
                f"{plural(len(self._others), 'other stream')} came too, such as {min(self._others)}; "
                "choose one by its IDCODE"
            )
        return report | {"findings": findings + self._faults.summary()}

    def _timing(self, config: StreamConfig) -> dict[str, Any]:
        arrivals, stamps, slots = np.array(self._seen).T
        distinct, span = np.unique(slots), (arrivals[-1] - arrivals[0]) / SECOND
        steps = np.diff(distinct)
        grid = np.array([slot_time(slot, config.rate or 1) for slot in slots.tolist()])
        delays = (arrivals - stamps) / SECOND
        return {
            "actual_rate": round((len(slots) - 1) / span, 3) if span else None,
            # A step of over an hour is a jump of its clock.
            "missing": int((steps[steps < 3600 * per_second(config.rate or 1)] - 1).sum()),
            "duplicate": len(slots) - len(distinct),
            "off_grid": int((abs(stamps - grid) > 1000 + SECOND / config.time_base).sum()),
            "delay": percentiles(delays),
            "clock_offset": -round(float(delays.min()), 6),
        }


def examine(address: Address, duration: float, record: Path | None) -> dict[str, Any]:
    if len(address.ids) > 1 and not address.listens:
        raise InputError(f"{address}: the probe tests one stream, so give one IDCODE")
    with runner.compiling():
        warm_decoder()
    with ExitStack() as stack:
        probe = Probe(address, stack.enter_context(opened(record)) if record else None)
        runner.run(probe.run(duration))
    return probe.report()


def _timing_findings(report: dict[str, Any], config: StreamConfig) -> list[str]:
    findings, offset = [], report["clock_offset"]
    if abs(offset) > _PLAUSIBLE:
        side = "ahead of" if offset > 0 else "behind"
        scale = {18: "; 18 s is GPS time taken for UTC", 37: "; 37 s is TAI taken for UTC"}.get(round(offset), "")
        if (
            not scale
            and abs(offset) < 15 * 3600
            and abs(offset) > 1700
            and abs((offset + 900) % 1800 - 900) < _PLAUSIBLE
        ):
            scale = "; that looks like local time taken for UTC"
        findings.append(
            f"its clock is {describe_seconds(abs(offset))} {side} this machine's, "
            f"so a PDC with other sources marks it absent{scale}"
        )
    elif offset > 0.02:
        findings.append(
            f"frames arrive {describe_seconds(offset)} before their time stamps: its clock is fast, "
            "or this machine's slow"
        )
    if not config.rate:
        findings.append("its DATA_RATE is 0, so it cannot be aligned")
    elif report["missing"]:
        share = report["missing"] / (report["missing"] + report["received"])
        findings.append(
            f"{plural(report['missing'], 'frame')} ({share:.1%}) did not come: the network loses them, "
            "or it sends below its stated rate"
        )
    if report["duplicate"]:
        findings.append(f"{plural(report['duplicate'], 'frame')} repeated a time stamp")
    if report["off_grid"]:
        findings.append(f"{plural(report['off_grid'], 'time stamp')} fell off the reporting grid")
    return findings


def _describe_config(config: StreamConfig, kind: FrameType) -> dict[str, Any]:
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
