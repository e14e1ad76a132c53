"""Decode an output's slots, each the frames of all its streams end to end, as one stream."""

from collections.abc import Sequence

import numpy as np

from protocol.batches.shapes import joined_config, with_qualities
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.layout import Layout
from protocol.errors import FrameError
from protocol.kernels import as_bytes


class SlotDecoder:
    """Decodes the slots of one layout. Each PMU keeps the time quality of its own stream."""

    def __init__(self, streams: Sequence[StreamConfig]) -> None:
        from protocol.c37118.blocks import decode_slots  # A worker that decodes nothing then needs no numba.

        self.streams = streams
        self.config = joined_config(streams)
        self._decode_slots = decode_slots
        self._layout = Layout.of(streams)
        rows = [(stream.idcode, stream.data_size, stream.time_base, len(stream.pmus)) for stream in streams]
        self._table = np.array(rows, np.int64)
        self._size = sum(stream.data_size for stream in streams)

    def decode(self, slots: Sequence[bytes]) -> Batch:
        if any(len(slot) != self._size for slot in slots):
            raise FrameError("a slot does not have the size that its configuration gives")
        time, qualities = np.empty(len(slots), np.int64), np.empty((len(slots), len(self._table)), np.uint8)
        values, frames = self._layout.new_values(len(slots), np.empty), as_bytes(b"".join(slots))
        is_good, is_mixed = self._decode_slots(frames, self._table, self._layout, time, qualities, values)
        if not is_good:
            raise FrameError("a frame has a bad CRC, or is not of its stream")
        batch = Batch(self.config, time, qualities[:, 0].copy(), values)
        return with_qualities(batch, np.repeat(qualities, self._table[:, 3], axis=1)) if is_mixed else batch
