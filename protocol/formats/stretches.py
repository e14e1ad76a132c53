"""A capture's data frames, collected as they come and then sorted by stream, so that each is decoded in one call."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from protocol.batches.order import in_order, places_of
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch, Decoder
from protocol.c37118.frames import ENVELOPE_SIZE, MAX_FRAME_SIZE
from protocol.c37118.receiver import DataFrame
from protocol.formats.flows import Flow
from protocol.kernels import Bytes, Integers

MAX_PAYLOAD = 2**18
"""The most that may be added at once to a collector that is not full, besides the start of a frame."""

_ROW = np.dtype([("part", np.int32), ("at", np.int32), ("previous", np.int32)])
_FILL = np.dtype([("bytes", np.int64), ("rows", np.int64), ("limit", np.int64)])


@dataclass(eq=False)
class Stream:
    """The frames of one configuration, whichever flows carry them."""

    config: StreamConfig

    def decode(self, frames: Bytes | bytearray) -> Batch:
        return self._decoder.decode(memoryview(frames))  # type: ignore[arg-type]

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self.config)


class FlowShare(NamedTuple):
    """One flow's share of a stream."""

    flow: Flow | None
    stream: Stream
    config: StreamConfig
    """The flow's own copy, which is kept so that no other object gets its id."""


class Stretch(NamedTuple):
    """Consecutive data frames of a capture. The streams are in the order of their first frames here."""

    streams: list[Stream]
    frames: list[Bytes]
    """Those of each stream, end to end."""
    order: Integers
    """For each frame as it was captured, the index of its stream."""


class Collector:
    """Holds about ``limit`` bytes of frames, with a row for each. Kernels add to its arrays too."""

    def __init__(self, limit: int) -> None:
        self.frames = np.empty(limit + MAX_PAYLOAD + MAX_FRAME_SIZE, np.uint8)
        self.rows = np.empty(len(self.frames) // ENVELOPE_SIZE, _ROW)
        """``previous`` is the row of the frame that a kernel took before it from the same flow."""
        self.fill = np.array([(0, 0, limit)], _FILL)
        self.parts: list[FlowShare] = []
        self._numbers: dict[tuple[Flow | None, int], int] = {}
        self._streams: dict[StreamConfig, Stream] = {}
        self._bytes = self.frames.data

    def __len__(self) -> int:
        return int(self.fill.item()[1])

    @property
    def is_full(self) -> bool:
        size, _, limit = self.fill.item()
        return bool(size >= limit)

    def part_of(self, flow: Flow | None, config: StreamConfig) -> int:
        """Hashing a large configuration is slow, so each object is looked up once."""
        number = self._numbers.setdefault((flow, id(config)), len(self.parts))
        if number == len(self.parts):
            self.parts.append(FlowShare(flow, self._streams.setdefault(config, Stream(config)), config))
        return number

    def add(self, flow: Flow | None, frame: DataFrame) -> None:
        at, row, limit = self.fill.item()
        self._bytes[at : at + len(frame.raw)] = frame.raw
        self.rows[row] = self.part_of(flow, frame.config), at, 0
        self.fill[0] = at + len(frame.raw), row + 1, limit

    def frames_at(self, rows: list[int] | Integers) -> list[bytes]:
        data = self._bytes
        return [data[at : at + (data[at + 2] << 8 | data[at + 3])].tobytes() for at in self.rows["at"][rows].tolist()]

    def last_frames(self, row: int, count: int) -> list[bytes]:
        """The ``count`` frames that a kernel took from one flow, up to the one in ``row``."""
        rows, previous = [], self.rows["previous"].item
        for _ in range(count):
            rows.append(row)
            row = previous(row)
        return self.frames_at(rows[::-1])

    def gather(self, rows: Integers, size: int) -> Bytes:
        """The first ``size`` bytes from the start of each of these frames, with a row for each."""
        windows = np.ndarray(len(self.frames) - size + 1, f"V{size}", self.frames.data, strides=(1,))
        return np.asarray(windows[self.rows["at"][rows]].view(np.uint8).reshape(-1, size))

    def by_part(self) -> list[tuple[FlowShare, Integers]]:
        """The rows of each part, in the order of their first frames."""
        found = places_of(self.rows["part"][: len(self)])
        return [(self.parts[number], rows) for number, rows in sorted(found.items(), key=lambda each: each[1][0])]

    def take(self, parts: list[tuple[FlowShare, Integers]]) -> Stretch:
        """Empty it. ``parts`` are as ``by_part`` gave them."""
        shares: dict[Stream, list[Integers]] = {}
        for part, rows in parts:
            shares.setdefault(part.stream, []).append(rows)
        frames, order = [], np.empty(len(self), np.int64)
        for index, (stream, own) in enumerate(shares.items()):
            rows = in_order(own)
            order[rows] = index
            frames.append(self.gather(rows, stream.config.data_size).ravel())
        self.fill["bytes"] = self.fill["rows"] = 0
        return Stretch(list(shares), frames, order)

    def forget(self) -> None:
        """Let go of the parts and streams, while it is empty."""
        self.parts, self._numbers, self._streams = [], {}, {}
