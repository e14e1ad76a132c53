"""Data frames to arrays (C37.118.2, 6.3)."""

from typing import NamedTuple

import numpy as np

from protocol.c37118.config import StreamConfig
from protocol.c37118.layout import Layout, Values
from protocol.errors import FrameError
from protocol.kernels import Bytes, Integers, as_bytes


class Batch(NamedTuple):
    """Consecutive data frames of one stream."""

    config: StreamConfig
    time: Integers
    """Nanoseconds since 1970, UTC."""
    time_quality: Bytes
    """Of each frame: the worst of its PMUs'."""
    values: Values
    qualities: Bytes | None = None
    """Each PMU's own time quality, shaped like STAT, from an archive or a join. None if all have the frame's."""

    def pmu_qualities(self) -> Bytes:
        """Each PMU's time quality, as well as it is known, shaped like STAT."""
        if self.qualities is None:
            return np.broadcast_to(self.time_quality[:, None], self.values.stat.shape)
        return self.qualities


class Decoder:
    """Decodes the data frames of one configuration."""

    def __init__(self, config: StreamConfig) -> None:
        from protocol.c37118.blocks import decode_frames  # A process that decodes nothing then needs no numba.

        self.config = config
        self._decode_frames = decode_frames
        self._layout = Layout.of([config])

    def decode(self, frames: bytes | bytearray | memoryview) -> Batch:
        """Decode data frames laid end to end. One that fails its checks is left out."""
        config = self.config
        count, rest = divmod(len(frames), config.data_size)
        if rest:
            raise FrameError(f"{len(frames)} bytes are not a whole number of {config.data_size}-byte frames")
        time, quality = np.empty(count, np.int64), np.empty(count, np.uint8)
        values = self._layout.new_values(count, np.empty)
        stream = config.idcode, config.data_size, config.time_base
        good = self._decode_frames(as_bytes(frames), stream, self._layout, time, quality, values)
        if good < count:
            return Batch(config, time[:good], quality[:good], values.rows(slice(good)))
        return Batch(config, time, quality, values)
