"""Decode an output's slots, each the frames of all its streams end to end, as one stream."""

from collections.abc import Sequence

from protocol.batches.shapes import joined_config, side_by_side
from protocol.c37118.config import StreamConfig, frame_spans
from protocol.c37118.decoder import Batch, Decoder
from protocol.errors import FrameError


class SlotDecoder:
    def __init__(self, streams: Sequence[StreamConfig]) -> None:
        self.streams = streams
        self.config = joined_config(streams)
        self._decoders = [Decoder(stream) for stream in streams]
        self._spans = frame_spans(streams)

    def decode(self, slots: Sequence[bytes]) -> Batch:
        if any(len(slot) != self._spans[-1].stop for slot in slots):
            raise FrameError("a slot does not have the size that its configuration gives")
        batches = [
            decoder.decode(b"".join([slot[span] for slot in slots]))
            for decoder, span in zip(self._decoders, self._spans, strict=True)
        ]
        if any(len(batch.time) != len(slots) for batch in batches):
            raise FrameError("a frame has a bad CRC, or is not of its stream")
        return side_by_side(self.config, batches)
