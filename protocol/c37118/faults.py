"""The count of what had to be skipped in a stream."""

from collections import Counter
from collections.abc import Callable
from enum import StrEnum


class Fault(StrEnum):
    """The values are the keys that statistics use."""

    BAD_CRC = "bad_crc"
    TRUNCATED = "truncated"
    SKIPPED_BYTES = "skipped_bytes"
    NO_CONFIG = "no_config"
    WRONG_SIZE = "wrong_size"
    WRONG_ID = "wrong_id"
    MALFORMED = "malformed"
    UNSUPPORTED = "unsupported"

    @property
    def label(self) -> str:
        return _LABELS[self]


_LABELS = {
    Fault.BAD_CRC: "frames with a bad CRC",
    Fault.TRUNCATED: "truncated frames",
    Fault.SKIPPED_BYTES: "bytes outside any good frame",
    Fault.NO_CONFIG: "data frames before their configuration",
    Fault.WRONG_SIZE: "data frames that do not match their configuration",
    Fault.WRONG_ID: "frames of another stream",
    Fault.MALFORMED: "malformed frames",
    Fault.UNSUPPORTED: "frames of an unsupported version",
}


class Faults:
    """Counts by kind, with the place and cause of the first of each. ``report`` hears of every one."""

    def __init__(self, report: Callable[[Fault, str, int], None] | None = None) -> None:
        self.counts: Counter[Fault] = Counter()
        self.first: dict[Fault, str] = {}
        self._report = report

    def add(self, fault: Fault, detail: str, count: int = 1) -> None:
        self.counts[fault] += count
        self.first.setdefault(fault, detail)
        if self._report:
            self._report(fault, detail, count)

    def summary(self) -> list[str]:
        return [f"{fault.label}: {n:,} (first: {self.first[fault]})" for fault, n in self.counts.items()]
