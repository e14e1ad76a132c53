"""A capture's C37.118 streams, made ready to play."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from protocol.c37118.config import StreamConfig
from protocol.c37118.frames import FrameType, unpack
from protocol.c37118.receiver import ConfigFrame, DataFrame
from protocol.c37118.slots import SECOND, nearest_slot, per_second, slot_time
from protocol.errors import InputError
from protocol.formats.capture import Capture
from protocol.formats.flows import Flow
from protocol.log import log

MAX_BYTES = 2**30
"""Data frames are held in memory. This is two days of one PMU."""
LONGEST_PAUSE = 60 * SECOND
"""A longer hole, or a jump back of over a second, is played as one reporting period."""


class Setup(NamedTuple):
    """A configuration, with the device's own replies by frame type."""

    config: StreamConfig
    frames: dict[FrameType, list[bytes]]


class Take(NamedTuple):
    time: int
    """When to play the frame, in nanoseconds: its stamp, less the jumps before it."""
    setup: Setup
    frame: bytes


@dataclass
class Captured:
    idcode: int
    takes: list[Take] = field(default_factory=list)
    flow: Flow | None = None
    last_stamp: int = 0

    def add(self, flow: Flow | None, setup: Setup, frame: bytes) -> None:
        config, stamp = setup.config, unpack(frame).stamp
        time = stamp.soc * SECOND + stamp.fraction * SECOND // config.time_base
        step = time - self.last_stamp
        if not self.takes:
            self.takes.append(Take(time, setup, frame))
        elif flow == self.flow or step > 0:  # Otherwise it is a second client's copy.
            if not -SECOND < step <= LONGEST_PAUSE + SECOND / per_second(config.rate):
                step = round(SECOND / per_second(config.rate))
            self.takes.append(Take(self.takes[-1].time + step, setup, frame))
        else:
            return
        self.flow, self.last_stamp = flow, time


def load_streams(path: Path) -> list[Captured]:
    capture = Capture(path)
    setups: dict[tuple[bytes, int], Setup] = {}
    extras: dict[tuple[bytes, int], dict[FrameType, list[bytes]]] = {}
    streams: dict[int, Captured] = {}
    size = 0
    for flow, event in capture:
        host = flow.source if flow else b""
        if isinstance(event, DataFrame):
            idcode = event.config.idcode
            stream = streams.setdefault(idcode, Captured(idcode, flow=flow))
            if not event.config.rate:
                raise InputError(f"{path}: stream {idcode} has a DATA_RATE of 0, so it has no pace to be played at")
            if stream.flow and stream.flow.source != host:
                log.warning("%s: two devices send stream %d; only the first is played", path, idcode)
            elif (size := size + len(event.raw)) > MAX_BYTES:
                raise InputError(
                    f"{path} holds over {MAX_BYTES:,} bytes of data frames; cut it, for instance with editcap"
                )
            else:
                stream.add(flow, setups[host, idcode], event.raw)
        elif not isinstance(event, ConfigFrame):
            extras.setdefault((host, event.idcode), {})[FrameType.HEADER] = [event.raw]
        elif event.type is FrameType.CFG1:
            extras.setdefault((host, event.config.idcode), {})[event.type] = event.raw
        else:
            key = host, event.config.idcode
            if key not in setups or setups[key].config != event.config:
                setups[key] = Setup(event.config, {})
            setups[key].frames.setdefault(event.type, event.raw)
    if not streams:
        raise capture.no_data()
    for problem in capture.problems():
        log.warning("%s", f"{path}: not played: {problem}")
    for stream in streams.values():
        host = stream.flow.source if stream.flow else b""
        for frames in {id(take.setup): take.setup.frames for take in stream.takes}.values():
            frames.update(extras.get((host, 0), {}) | extras.get((host, stream.idcode), {}))
    _start_together(list(streams.values()))
    return list(streams.values())


def _start_together(streams: list[Captured]) -> None:
    """Streams keep their places in time, unless one's clock is far from the first's."""
    first = min(stream.takes[0].time for stream in streams)
    for stream in streams:
        if (ahead := stream.takes[0].time - first) > LONGEST_PAUSE:
            rate = stream.takes[0].setup.config.rate
            shift = slot_time(nearest_slot(ahead // SECOND, 0, 1, rate), rate)
            stream.takes = [take._replace(time=take.time - shift) for take in stream.takes]
