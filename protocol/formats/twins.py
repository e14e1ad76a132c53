"""The warning that two devices in a capture have one IDCODE and one station's name. No table can tell them apart."""

from collections import defaultdict, deque
from pathlib import Path

import numpy as np

from protocol.batches.order import in_order
from protocol.c37118.config import StreamConfig
from protocol.formats.flows import Flow
from protocol.formats.stretches import Collector, FlowShare
from protocol.kernels import Integers
from protocol.log import log

_RECENT = 32  # frames by which a twin may lead or lag
_STAMP = slice(6, 14)

_Name = tuple[int, str]


class Twins:
    """Looks for two flows that send different frames under one name and time stamp, and warns once."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._has_warned = False
        # The flow, stamp and hash of the last frames of each name.
        self._latest = defaultdict[_Name, deque[tuple[Flow, bytes, int]]](lambda: deque(maxlen=_RECENT))

    def watch(self, flow: Flow | None, config: StreamConfig, frame: bytes) -> None:
        if self._has_warned or not (flow and config.pmus):
            return
        name, stamp, content = _name(config), frame[_STAMP], hash(frame)
        latest = self._latest[name]
        if latest and latest[-1][0] != flow:
            for other, other_stamp, other_content in latest:
                if other_stamp == stamp and other_content != content and other != flow:
                    self._has_warned = True
                    log.warning(
                        "%s: both %s and %s send stream %d as %r, with different values; "
                        "to keep them apart, split the capture, for instance with tshark",
                        *(self._path, other, flow, *name),
                    )
                    break
        latest.append((flow, stamp, content))

    def watch_all(self, collector: Collector, parts: list[tuple[FlowShare, Integers]]) -> None:
        """As ``watch`` on each frame of a stretch, but for those that can make no difference."""
        named: dict[_Name, list[tuple[FlowShare, Integers]]] = {}
        for part, rows in parts:
            if part.flow and part.config.pmus and not self._has_warned:
                named.setdefault(_name(part.config), []).append((part, rows))
        telling: set[int] = set()
        for name, own in named.items():
            rows, flows = in_order([rows for _, rows in own]), {part.flow for part, _ in own if part.flow}
            latest = self._latest[name]
            if len(flows.union(flow for flow, _, _ in latest)) == 1:
                (flow,) = flows
                latest.extend((flow, frame[_STAMP], hash(frame)) for frame in collector.frames_at(rows[-_RECENT:]))
            elif len(flows) > 1 and _disagree(collector, rows, max(part.config.data_size for part, _ in own)):
                telling.update(rows.tolist())
            else:  # Only the first can differ from an earlier stretch, and only the last from a later one.
                telling.update(rows[:_RECENT].tolist(), rows[-_RECENT:].tolist())
        chosen = sorted(telling)
        for number, frame in zip(collector.rows["part"][chosen].tolist(), collector.frames_at(chosen), strict=True):
            self.watch(collector.parts[number].flow, collector.parts[number].config, frame)


def _name(config: StreamConfig) -> _Name:
    return config.idcode, config.pmus[0].station


def _disagree(collector: Collector, rows: Integers, size: int) -> bool:
    """Whether any two of these frames may have one stamp and different bytes."""
    stamps = collector.gather(rows, _STAMP.stop)[:, _STAMP].copy().view(np.int64).ravel()
    order = np.argsort(stamps)
    pairs = np.flatnonzero(stamps[order[1:]] == stamps[order[:-1]])
    if len(pairs) * size > len(collector.frames):  # Their sizes differ, and padding them would take too much room.
        return True
    some, others = (collector.gather(rows[order[pairs + step]], size) for step in (0, 1))
    return not np.array_equal(some, others)
