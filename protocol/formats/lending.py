"""Which configuration in a capture describes the data of a flow that carried none. No I/O.

An IDCODE does not say: one host often sends several streams as IDCODE 1, on different ports, and a frame read with
another stream's configuration looks valid. So a configuration is lent to another flow of its host only in these cases:

- to a TCP connection that takes the place of the one that carried it;
- to UDP data, if it is the only one that fits, its own flow carries no other data, and no other sender could own it;
- to UDP data or a second client of the same port, if that repeats its own flow's frames byte for byte.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from protocol.c37118.config import StreamConfig
from protocol.formats.flows import Flow, FlowBytes

RECENT = 32
"""Frames by which a copy may lead or lag."""
_MAX_RIVALS = 64  # configurations, or UDP senders, of one host and IDCODE that are kept in mind


@dataclass(eq=False, slots=True)
class Sender:
    """One flow's history. ``began`` and ``heard`` are places in the capture, counted in pieces."""

    flow: Flow
    began: int
    heard: int = 0
    opened: bool = False
    ended: bool = False
    missed: bool = False
    """The capture lacks some of its bytes, which may have been a configuration."""
    carried: set[int] = field(default_factory=set)
    """The streams whose data it has carried."""
    recent: deque[int] = field(default_factory=lambda: deque(maxlen=RECENT))
    loans: dict[int, "_Loan"] = field(default_factory=dict)
    refusal: str = ""
    """Why it was first refused a configuration of its host and IDCODE."""
    catch_up: Callable[[], None] | None = None
    """It brings ``heard`` and ``recent`` up to date, if a kernel has been taking the flow's packets."""

    def now(self) -> "Sender":
        """Itself, up to date."""
        if self.catch_up:
            self.catch_up()
        return self

    def hear(self, piece: FlowBytes, place: int) -> None:
        self.heard = place if piece.data else self.heard
        self.opened |= piece.opens
        self.ended = piece.ends or (self.ended and not piece.opens)
        self.missed |= piece.broken and not self.carried

    def carry(self, idcode: int, frame: bytes) -> None:
        self.carried.add(idcode)
        self.recent.append(hash(frame))

    def shares_port(self, other: "Sender") -> bool:
        return (self.flow.protocol, self.flow.source_port) == (other.flow.protocol, other.flow.source_port)

    def replaces(self, other: "Sender") -> bool:
        """Whether this is the other's reconnection, whichever end dials."""
        own, old = self.flow, other.flow
        if (own.protocol, own.destination) != (old.protocol, old.destination) or other.now().heard > self.began:
            return False
        if self.shares_port(other):
            return other.ended or self.opened
        return other.ended and own.destination_port == old.destination_port


@dataclass(eq=False, slots=True)
class _Offer:
    """The latest configuration of one stream, and the flow that carried it."""

    sender: Sender
    config: StreamConfig
    taken: dict[bytes, int] = field(default_factory=dict)
    """For each destination, the UDP port whose data it describes."""


@dataclass(slots=True)
class _Loan:
    offer: _Offer
    on_trial: Sender | None
    """The lender, for as long as what it sends next could show the loan to be a mistake."""


class Terms(NamedTuple):
    """How a flow came by the configuration of its last frame."""

    is_lent: bool
    is_steady: bool
    """The next frames get the same answer, until ``Lending.on_change`` or a piece from ``lender``."""
    lender: Sender | None = None


class Lending:
    """The configurations seen so far in a capture, by host and IDCODE."""

    def __init__(self) -> None:
        self._offers: dict[tuple[bytes, int], deque[_Offer]] = {}
        self._waiting: dict[tuple[bytes, int, bytes, int], deque[Sender]] = {}
        self.on_change: Callable[[tuple[bytes, int]], None] = lambda key: None
        """It is given a host and IDCODE whose frames may no longer get the answer that they did."""

    def offer(self, sender: Sender, config: StreamConfig) -> None:
        self.on_change((sender.flow.source, config.idcode))
        offers = self._offers.setdefault((sender.flow.source, config.idcode), deque(maxlen=_MAX_RIVALS))
        for offer in offers:
            if sender.shares_port(offer.sender) or sender.replaces(offer.sender):
                if sender is not offer.sender:  # A device that has restarted may send from a new port.
                    offer.taken.pop(sender.flow.destination, None)
                offer.sender, offer.config = sender, config
                return
        offers.append(_Offer(sender, config))

    def borrow(self, sender: Sender, idcode: int, frame: bytes) -> StreamConfig | None:
        """The configuration of a data frame, or None if the capture does not show which that is."""
        loan = sender.loans.get(idcode)
        if loan and loan.on_trial and not _may_lend(loan.on_trial, sender, idcode):
            if _is_copy(loan.on_trial, sender, frame):
                loan.on_trial = None
            else:
                del sender.loans[idcode]
                loan = None
        if not loan and (loan := self._find(sender, idcode, frame)):
            sender.loans[idcode] = loan
        return loan.offer.config if loan else None

    def terms(self, sender: Sender, idcode: int) -> Terms:
        """Just after ``borrow``."""
        if not (loan := sender.loans.get(idcode)):
            return Terms(is_lent=False, is_steady=(sender.flow.source, idcode) not in self._offers)
        is_sure = not loan.on_trial or (sender.flow.protocol == "UDP" and sender.shares_port(loan.on_trial))
        return Terms(is_lent=True, is_steady=True, lender=None if is_sure else loan.on_trial)

    def _find(self, sender: Sender, idcode: int, frame: bytes) -> _Loan | None:
        flow = sender.flow
        offers = self._offers.get((flow.source, idcode), ())
        for offer in offers:
            if _is_copy(offer.sender, sender, frame):
                return _Loan(offer, None)
        fitting = [offer for offer in offers if _may_lend(offer.sender, sender, idcode)]
        fitting = [offer for offer in fitting if offer.config.data_size == len(frame)] or fitting
        fitting = [offer for offer in fitting if offer.sender.flow.destination == flow.destination] or fitting
        free, contested = fitting, False
        if flow.protocol == "UDP":
            free = [each for each in fitting if each.taken.get(flow.destination) in (None, flow.source_port)]
            contested = self._has_rival(sender, idcode, len(frame))
        if free and not contested and all(offer.config == free[0].config for offer in free):
            if flow.protocol == "UDP" and free[0].config.data_size == len(frame):
                free[0].taken[flow.destination] = flow.source_port
            return _Loan(free[0], free[0].sender)
        if offers and not sender.refusal:
            other = (fitting or offers)[-1].sender.flow
            sender.refusal = f"the configuration in {other} may be another stream's with the same IDCODE"
        return None

    def _has_rival(self, sender: Sender, idcode: int, size: int) -> bool:
        """Whether another port has been sending such frames meanwhile, also with no configuration."""
        key = sender.flow.source, idcode, sender.flow.destination, size
        waiting = self._waiting.setdefault(key, deque(maxlen=_MAX_RIVALS))
        if sender not in waiting:
            if len(waiting) == _MAX_RIVALS:  # The one that is pushed out returns with its next frame.
                self.on_change(key[:2])
            waiting.append(sender)
        return any(
            other.now().heard > sender.began and idcode not in other.loans and not other.shares_port(sender)
            for other in waiting
        )


def _may_lend(lender: Sender, borrower: Sender, idcode: int) -> bool:
    if borrower.flow.protocol == "TCP":
        return borrower.replaces(lender) and not borrower.missed
    has_handed_over = lender.ended and lender.now().heard < borrower.began
    return idcode not in lender.carried or borrower.shares_port(lender) or has_handed_over


def _is_copy(lender: Sender, borrower: Sender, frame: bytes) -> bool:
    if borrower.flow.protocol == "TCP" and not borrower.shares_port(lender):
        return False
    return bool(lender.now().recent) and not {hash(frame), *borrower.recent}.isdisjoint(lender.recent)
