"""Slots as Kafka messages, in either format. No I/O."""

import math
from collections.abc import Iterator

from pdc.connectors.common.outbox import Waiting
from pdc.connectors.common.rendering import Records, cfg3
from protocol.c37118.config import Streams, frame_spans

CONFIG_INTERVAL = 5.0
"""Seconds between repeats of a configuration. A consumer may start anywhere, and a topic forgets."""

Message = tuple[bytes, bytes, int]
"""A key, a value, and the size that the broker must take for it to be of use: a frame needs its configuration."""


class PmuRecords:
    """The JSON record of each PMU of one layout, keyed by its id."""

    def __init__(self, streams: Streams) -> None:
        self.streams = streams
        self._records = Records(streams)
        self._keys = [b"%d" % pmu.idcode for pmu in self._records.config.pmus]

    def of(self, slots: list[Waiting]) -> Iterator[list[Message]]:
        """The messages of each slot."""
        for record in self._records.of([slot.frames for slot in slots]):
            values = record.of_each_pmu()
            yield list(zip(self._keys, values, map(len, values), strict=True))


class FrameMessages:
    """The C37.118 frames of one layout, keyed by IDCODE, so that a configuration stays ahead of its data."""

    def __init__(self, streams: Streams) -> None:
        self.streams = streams
        self._configs = [(b"%d" % stream.idcode, config := cfg3(stream), len(config)) for stream in streams]
        self._spans = frame_spans(streams)
        self._config_due = -math.inf

    def of(self, slots: list[Waiting]) -> Iterator[list[Message]]:
        """The messages of each slot."""
        for slot in slots:
            pairs = zip(self._configs, self._spans, strict=True)
            messages = [(key, slot.frames[span], max(size, span.stop - span.start)) for (key, _, size), span in pairs]
            if slot.since >= self._config_due:
                messages, self._config_due = self._configs + messages, slot.since + CONFIG_INTERVAL
            yield messages


FORMATS: dict[str, type[PmuRecords | FrameMessages]] = {"json": PmuRecords, "c37118": FrameMessages}
