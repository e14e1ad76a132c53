"""What the concentrator and a worker say to each other."""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any, NamedTuple

from pdc.devices.table import Device, DeviceTable
from pdc.events.event import Event
from protocol.c37118.config import PmuConfig, Streams

WHOLE = ""
"""The name of a feed that has every PMU that its worker gets."""
BLOCK_BYTES = 5 * 2**19
"""Half a second of 1,000 PMUs. A backlog is sent and decoded in blocks of about this size, since each is copied."""


class Part(NamedTuple):
    """Something that a worker runs. It enters ``running(*arguments, host)``, and leaves it at the end."""

    running: Callable[..., AbstractAsyncContextManager[object]]
    arguments: tuple[Any, ...] = ()


class Folders(NamedTuple):
    """Where the PDC keeps things, if it does."""

    archive: Path | None = None
    state: Path | None = None


class Start(NamedTuple):
    """The first message to a worker's process."""

    parts: tuple[Part, ...]
    niceness: int = 0
    inherited: tuple[Event, ...] = ()
    """The active events that earlier processes of this worker raised."""
    devices: DeviceTable = DeviceTable()
    folders: Folders = Folders()


class Devices(NamedTuple):
    """A new device table. It comes before the layouts that have its names."""

    table: DeviceTable


class Identity(NamedTuple):
    """What a published PMU and its channels are known by, whatever the settings call them."""

    source: str
    """The address that it comes from."""
    own_names: tuple[str, ...]
    """For each phasor, analog and digital word, in that order, a name that only the device can change."""
    recorded: PmuConfig
    """The same channels under the device table's names, as the archive has them."""


class Layout(NamedTuple):
    """What the slots of one feed hold."""

    streams: Streams
    rates: tuple[int, ...] = ()
    """For each PMU, its source's DATA_RATE. An output does not give them."""
    devices: tuple[Device | None, ...] = ()
    """For each PMU, what the device table adds to its configuration. Nor does an output give these."""
    identities: tuple[Identity, ...] = ()
    """One for each PMU, but only in the feeds of an address that mixes rates."""


class Layouts(NamedTuple):
    """All of the worker's feeds from now on, by name."""

    feeds: dict[str, Layout]


class Block(NamedTuple):
    """The next slots of one feed, as ``host.Slots`` describes them."""

    feed: str
    frames: list[bytes]
    qualities: list[bytes]


class Hurry(NamedTuple):
    """Whether a worker wants each slot at once for now, though its job has them held for a block."""

    is_wanted: bool


class Events(NamedTuple):
    """From a worker they are new. To it, they have been numbered."""

    events: list[Event]


class Report(NamedTuple):
    """The latest of its name, which goes from one worker to all the others."""

    name: str
    content: dict[str, Any]


class CatchUp(NamedTuple):
    """The event log and the other workers' reports so far. It comes first, and again after any was missed."""

    events: list[Event]
    reports: list[Report]


class Counters(NamedTuple):
    """A worker's own figures for the status, and what would be lost if it died now."""

    figures: dict[str, Any]
    settled: int
    """How many of the slots sent to it have been passed on, or counted in its figures as dropped."""


class AskStatus(NamedTuple):
    """The answer is a ``Status``."""


class Status(NamedTuple):
    report: Callable[[], dict[str, Any]]
    """The concentrator only copies its counters. This makes the report of them, in the worker's time."""
