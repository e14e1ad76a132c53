"""Publish an output to NATS JetStream.

A slot stays in the outbox until the stream has acknowledged it. Its message id is its stream and
time, so sending it again is harmless, and so is a second PDC that sends the same.
"""

import asyncio
import hashlib
import time
from dataclasses import replace

from nats.aio.client import Client
from nats.js import JetStreamContext, api
from nats.js.errors import APIError

from pdc.brokers import nats
from pdc.brokers.outbox import Outbox, Waiting
from protocol.c37118.config import StreamConfig, Streams, frame_spans
from protocol.c37118.config_frames import pack_config
from protocol.c37118.frames import FrameType, Stamp, unpack
from protocol.c37118.status import ABSENT, DATA_ERROR, LEAP_OCCURRED
from protocol.log import log
from protocol.transport.address import Address
from protocol.transport.tasks import stop_if_cancelled

DUPLICATE_WINDOW = 600.0
"""Seconds for which the broker remembers an id. An older slot is dropped here, for it could be doubled there."""
_MARGIN = 0.9
_CONFIG_INTERVAL = 60  # The stream forgets old messages, so a configuration must be repeated.
_ROUND_BYTES, _ROUND_SLOTS = 2**21, 100
_NOT_CLUSTERED = 10074  # JetStream's code for replicas on a lone server


class _Layout:
    def __init__(self, streams: Streams) -> None:
        self.streams = streams
        self.spans = frame_spans(streams)
        self.configs = [_described(stream) for stream in streams]
        self.digests = [hashlib.sha256(config).hexdigest()[:24] for config in self.configs]
        self.stat_offsets = [
            span.start + offset for span, s in zip(self.spans, streams, strict=True) for offset in s.block_offsets[:-1]
        ]

    def is_whole(self, frames: bytes) -> bool:
        return all(frames[at] << 8 & DATA_ERROR != ABSENT for at in self.stat_offsets)


def _described(stream: StreamConfig) -> bytes:
    """Without CFGCNT, in which two PDCs with the same sources may differ."""
    plain = replace(stream, pmus=tuple(replace(pmu, cfgcnt=0) for pmu in stream.pmus))
    return b"".join(pack_config(FrameType.CFG3, plain, Stamp(0)))


class Publisher:
    def __init__(self, address: Address) -> None:
        assert address.broker
        self._name, self._broker = address.endpoint, address.broker
        self._window = min(DUPLICATE_WINDOW, self._broker.keep)
        advice = "lower ?rate, or split the fleet"
        self.outbox = Outbox(self._name, self._broker.buffer * 2**20, advice, _MARGIN * self._window)
        self._layout: _Layout | None = None
        self._minute: int | None = None

    async def use(self, connection: Client) -> None:
        jetstream = connection.jetstream(timeout=nats.TIMEOUT)
        if await nats.stream_for(connection, self._broker.topic) is None:
            await self._create_stream(jetstream)
        self._minute, most = None, 1  # One slot alone finds the leader, so that none overtakes another.
        try:
            while True:
                stop_if_cancelled()
                self.outbox.filled.clear()
                if not (slots := self.outbox.take(most)):
                    await self.outbox.filled.wait()
                    continue
                await self._publish(jetstream, slots)
                if not self.outbox.connected:
                    log.info("%s: publishing", self._name)
                most = min(max(_ROUND_BYTES // len(slots[0].frames), 1), _ROUND_SLOTS)
                self.outbox.connected = True
                self.outbox.settle(delivered=True)
        finally:
            self.outbox.connected = False
            self.outbox.settle(delivered=False)

    def failed(self, reason: str) -> None:
        log.warning("%s is down: %s; trying again", self._name, reason)

    async def _create_stream(self, jetstream: JetStreamContext) -> None:
        broker = self._broker
        config = api.StreamConfig(
            name=f"phasornet~{broker.topic.replace('.', '~')}",
            subjects=[broker.topic, nats.config_subject(broker.topic, "*")],
            storage=api.StorageType.FILE,
            max_age=broker.keep,
            max_bytes=round(broker.size * 2**20),
            duplicate_window=self._window,
        )
        try:
            await jetstream.add_stream(config, num_replicas=broker.replicas or 3)
        except APIError as error:
            if broker.replicas or error.err_code != _NOT_CLUSTERED:
                raise
            await jetstream.add_stream(config, num_replicas=1)

    async def _publish(self, jetstream: JetStreamContext, slots: list[Waiting]) -> None:
        subject, layout = self._broker.topic, self._layout
        if layout is None or layout.streams is not slots[0].streams:
            layout, self._minute = _Layout(slots[0].streams), None
        self._layout, minute = layout, int(time.time()) // _CONFIG_INTERVAL
        if minute != self._minute:
            for config, digest in zip(layout.configs, layout.digests, strict=True):
                headers = {"Nats-Msg-Id": f"{subject}/{digest}/{minute}", nats.FORMAT_HEADER: nats.FORMAT}
                await jetstream.publish(nats.config_subject(subject, digest), config, headers=headers)
            self._minute = minute
        if self._broker.hold:  # The first copy wins, so one that lacks a PMU gives the other PDC's a head start.
            lacking = [slot.since for slot in slots if not layout.is_whole(slot.frames)]
            await asyncio.sleep(max(lacking) + self._broker.hold - time.monotonic() if lacking else 0)
        sends, now = [], time.monotonic()
        for slot in slots:
            for digest, span in zip(layout.digests, layout.spans, strict=True):
                frame = slot.frames[span]
                headers = {
                    "Nats-Msg-Id": f"{subject}/{_identity(frame)}",
                    nats.FORMAT_HEADER: nats.FORMAT,
                    nats.CONFIG_HEADER: digest,
                    nats.HELD_HEADER: f"{now - slot.since:.3f}",
                }
                sends.append(jetstream.publish(subject, frame, headers=headers))
        for result in await asyncio.gather(*sends, return_exceptions=True):
            if isinstance(result, BaseException):
                raise result


def _identity(frame: bytes) -> str:
    """A leap second repeats its stamps, and only its flag tells them apart."""
    _, _, idcode, stamp, _ = unpack(frame)
    return f"{idcode}/{stamp.soc}.{stamp.fraction:06d}{'+' if stamp.time_quality & LEAP_OCCURRED else ''}"
