"""``pmu.publish``: the caller's thread encodes each instant, and the publisher's own thread serves the clients."""

import threading
from collections.abc import Iterable, Sequence
from functools import partial
from time import time_ns
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from pmu.publishing.framer import Time, slot_of
from pmu.publishing.instants import Instants, instant
from pmu.publishing.outlet import Outlet, serving
from pmu.publishing.settings import Publication
from protocol.c37118.slots import SECOND, describe_rate, nearest_slot
from protocol.command.hosted import Hosted
from protocol.errors import InputError, NetworkError
from protocol.formats.settings import validate
from protocol.log import log
from protocol.transport.address import describe_ids, source_url

MAX_QUEUED_BYTES = 4 * 2**20
"""Between ``send`` and the publisher's thread. Past it, ``send`` waits for that thread, which waits for no client."""
_QUEUE_OVERHEAD = 400  # bytes for each instant


class Publisher(Hosted[Outlet]):
    """PMUs that serve what they are given. ``publish`` makes one."""

    def __init__(self, settings: Publication) -> None:
        self.ids = tuple(settings.ids)
        self.rate = settings.data_rate
        self._sending = threading.Lock()
        self._last = -1  # the slot of the last frames
        self._sent = self._skipped = self._repeated = 0
        self._posted = self._taken = 0  # bytes, each counted by one thread
        super().__init__(partial(serving, settings), f"the publisher of PMU {describe_ids(self.ids):.40}")

    @property
    def url(self) -> str:
        """What ``pdc.subscribe`` or a PDC's ``connect`` needs to read the first address."""
        return self.urls[0]

    @property
    def urls(self) -> list[str]:
        return [source_url(server.address.of(*server.streams)) for server in self._value.servers]

    def instants(self, duration: float | None = None) -> Instants:
        """Each reporting instant when it comes, as a ``datetime64[ns]``, for ``duration`` seconds or until ``close``.

        A loop that falls behind is given the overdue instants at once, unless they are over 2 s old.
        """
        return Instants(self._name, self.rate, duration, self._is_open, lambda: self._last)

    def send(
        self,
        phasors: ArrayLike | None = None,
        *,
        frequency: ArrayLike | None = None,
        rocof: ArrayLike | None = None,
        analogs: ArrayLike | None = None,
        digitals: ArrayLike | None = None,
        stat: ArrayLike = 0,
        time: Time | None = None,
        time_quality: int = 0,
    ) -> None:
        """Send one instant. It waits for no client, and the arrays may be used again as soon as it returns.

        Phasors are complex and RMS, and ``frequency`` is in hertz. With several PMUs, each array has a row for each.
        NaN is absent, and so is whatever is left out. ``time`` goes to the nearest reporting instant, which must be
        later than the last. With no ``time`` it is now, and a second call within one instant is left out and counted.
        """
        outlet = self._value
        with self._sending:
            self._check()
            slot = nearest_slot(0, time_ns(), SECOND, self.rate) if time is None else slot_of(time, self.rate)
            frames = outlet.framer.encode(slot, phasors, frequency, rocof, analogs, digitals, stat, time_quality)
            if slot == self._last and time is None:
                self._repeated += 1
                log.warning("%s is sent two frames for one instant, and keeps the first: use instants()", self._name)
                return
            if slot <= self._last:
                raise InputError(self._explain_order(slot))
            self._post(self._deliver, outlet, frames)
            self._skipped += slot - self._last - 1 if self._sent else 0
            self._last, self._sent = slot, self._sent + 1
            self._posted += len(frames) + _QUEUE_OVERHEAD
            if self._posted - self._taken > MAX_QUEUED_BYTES:
                self._call(lambda: None)

    def wait_for_clients(self, timeout: float | None = 10.0) -> None:
        """Block until every PMU has a client for its data. Frames that are sent before that reach nobody."""
        if not self._holds_within(timeout, self._value.are_all_heard):
            raise NetworkError(f"{self.url:.300}: not every PMU has a client after {timeout:g} s")

    def status(self) -> dict[str, Any]:
        """Counts of instants (``sent``, ``skipped``, ``repeated``) and of clients, as plain data."""
        outlet = self._value
        return {
            "url": self.url,
            "pmus": len(self.ids),
            "rate": self.rate,
            "sent": self._sent,
            "skipped": self._skipped,
            "repeated": self._repeated,
            "clients": self._call(outlet.clients),
            **{key: sum(getattr(each, key) for each in outlet.servers) for key in ("cut_off", "refused", "unsent")},
        }

    def __repr__(self) -> str:
        return f"<Publisher of PMU {describe_ids(self.ids):.40}{', closed' if self.is_closed else ''}>"

    def _is_open(self) -> bool:
        if self._failure:
            self._check()
        return not self.is_closed

    def _deliver(self, outlet: Outlet, frames: bytes) -> None:
        outlet.send(frames)
        self._taken += len(frames) + _QUEUE_OVERHEAD

    def _explain_order(self, slot: int) -> str:
        last = instant(self._last, self.rate)
        if slot < self._last:
            return f"the time goes back, from {last} to {instant(slot, self.rate)}"
        return (
            f"the time does not advance: its nearest instant at {describe_rate(self.rate)} is {last}, "
            "which has been sent already"
        )


def publish(
    url: str | Sequence[str] = "tcp://127.0.0.1:4712",
    *,
    id: int | str | Iterable[int] | None = None,
    station: str | Iterable[str] | None = None,
    rate: int | None = None,
    nominal: int = 60,
    phasors: Iterable[str] = (),
    currents: Iterable[str] | None = None,
    analogs: Iterable[str] = (),
    digitals: Iterable[str] | int = (),
    format: Literal["float", "integer"] = "float",
    coordinates: Literal["polar", "rectangular"] = "polar",
    max_voltage: float | None = None,
    max_current: float | None = None,
    header: str | None = None,
) -> Publisher:
    """Serve a PMU, or one for each of a list of ids, at a C37.118 output address. ``send`` gives it its values.

    ``phasors``, ``analogs`` and ``digitals`` are the channels' names, with a name for each digital bit. ``currents``
    says which phasors are currents, where names such as ``IA`` do not. ``rate`` is by default the nominal frequency.
    The integer ``format`` is scaled by ``max_voltage`` and ``max_current``.

    It returns when it is serving. Use it in ``with`` or ``async with``, or call ``close``.
    """
    given = {key: _plain(value) for key, value in locals().items()}
    return Publisher(validate(Publication, given, None, {}))


def _plain(value: object) -> object:
    """A range, a tuple or an array as a list, and numpy's scalars as Python's. A set has no order to follow."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | set | frozenset):
        return [_plain(item) for item in value]
    return value
