"""The streams that the probe has seen, from whatever source, and its report on them as plain data."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from pdc.batches.choice import Choice
from pdc.client.frame import Catalogue, Frame
from pdc.commissioning.assessment import assess
from pdc.commissioning.bay import Expected, Origin
from pdc.commissioning.delivery import Delivery, delivery_findings, summed
from pdc.commissioning.watch import StreamSampler
from protocol.batches.shapes import end_to_end, joined_config, rows_of
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.status import describe_stat, describe_time_quality, worst_quality
from protocol.errors import InputError
from protocol.formats.description import describe_config
from protocol.kernels import Integers

Report = dict[str, Any]

MAX_STREAMS = 20_000
_PENDING_FRAMES, _PENDING_VALUES = 1024, 2**21
"""Frames wait until they reach either, since work on each as it came would show in the next one's delay."""


class ProbeRequest(NamedTuple):
    """What the user knows of the bay, and which PMUs to check."""

    expected: Expected = Expected()
    choice: Choice = Choice()


class _Stream:
    def __init__(self, config: StreamConfig) -> None:
        self.watch, self.delivery = StreamSampler(config), Delivery()
        self.has_changed = False
        self.latest: Batch
        self._config = config
        self._pending: list[tuple[Batch, Integers | None]] = []
        self._count = 0

    def add(self, batch: Batch, arrivals: Integers | None) -> None:
        if batch.config is not self._config:
            self.flush()
            self._config = batch.config
            if batch.config != self.watch.config:
                self.watch, self.has_changed = StreamSampler(batch.config), True
        self._pending.append((batch, arrivals))
        self._count += len(batch.time)
        if self._count >= _PENDING_FRAMES or self._count * batch.values.polar[0].size >= _PENDING_VALUES:
            self.flush()

    def flush(self) -> None:
        if self._pending:
            batch = end_to_end([batch for batch, _ in self._pending])
            arrivals = [each for _, each in self._pending if each is not None]
            self.watch.add(batch)
            self.delivery.add(batch, np.concatenate(arrivals) if arrivals else None)
            self.latest, self._pending, self._count = rows_of(batch, np.array([-1])), [], 0


class Probed:
    """What the probe has seen of a source: the batches of any number of streams, each under a key of its own."""

    def __init__(self, name: str, request: ProbeRequest) -> None:
        self._name, self._request = name, request
        self._streams: dict[Hashable, _Stream] = {}

    def add(self, batch: Batch, arrivals: Integers | None = None, key: Hashable = None) -> None:
        """With no key, a stream is known by its IDCODE and its first PMU, since two devices may share an IDCODE."""
        if not len(batch.time):
            return
        if key is None:
            key = batch.config.idcode, *((pmu.idcode, pmu.station) for pmu in batch.config.pmus[:1])
        if key not in self._streams:
            if len(self._streams) == MAX_STREAMS:
                raise InputError(f"{self._name} has over {MAX_STREAMS:,} streams, which is the limit")
            self._streams[key] = _Stream(batch.config)
        self._streams[key].add(batch, arrivals)

    def report(
        self,
        origin: Origin,
        *,
        is_c37118: bool,
        before: list[str],
        after: list[str],
        remap: Mapping[int, int] = {},
    ) -> Report:
        """``before`` and ``after`` are the source's own findings, which go around those of its frames."""
        report: Report = {"url": self._name, "ok": bool(self._streams), "config": None, "received": 0}
        streams = sorted(self._streams.values(), key=lambda stream: stream.watch.config.idcode)
        for stream in streams:
            stream.flush()
        figures, configs = [stream.delivery.figures() for stream in streams], [each.watch.config for each in streams]
        if streams:
            report |= {"config": describe_config(joined_config(configs)), **summed(figures), **_latest(streams)}
            if not is_c37118:
                del report["off_grid"]
            elif not all(config.rate for config in configs):
                after = ["its DATA_RATE is 0, so it cannot be aligned", *after]
            after = delivery_findings(report) + after
            if not self._request.choice.is_everything and (unmatched := self._request.choice.unmatched(configs)):
                raise InputError(f"{self._name}: {unmatched}")
        if any(stream.has_changed for stream in streams):
            after = [*after, "its configuration changed, so only the frames since then are checked"]
        watched = (
            (stream.watch, origin._replace(clock_offset=own.get("clock_offset")))
            for stream, own in zip(streams, figures, strict=True)
        )
        report |= assess(watched, self._request.expected, self._request.choice.has, remap)
        return report | {key: before + report[key] + after for key in ("findings", "warnings")}


def _latest(streams: list[_Stream]) -> Report:
    """The last frame of each stream, as one record."""
    records = [Frame(Catalogue(stream.latest.config), stream.latest, 0).record() for stream in streams]
    pmus = [pmu | {"status": describe_stat(pmu["stat"])} for record in records for pmu in record["pmus"]]
    quality = int(worst_quality(np.concatenate([stream.latest.time_quality for stream in streams])))
    return {"time_quality": describe_time_quality(quality), "latest": records[0] | {"pmus": pmus}}
