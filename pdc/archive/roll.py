"""The roll of the PMUs in an archive's pieces: which blocks, in which streams, are one device. No I/O."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pdc.archive.stations import LASTING, Stations
from protocol.c37118.slots import SECOND
from protocol.formats.pieces import Piece
from protocol.kernels import Integers

_Identity = tuple[str, int, str]  # The origin, the id, and the first name.
_Layout = tuple[tuple[str, int, int], int]  # A lane, and the identity of a configuration.


@dataclass
class Pmu:
    """One device, through its renames and changes of rate."""

    origin: str
    idcode: int
    stations: list[str] = field(default_factory=list)
    """The names that it had. The latest is last, as in ``rates``."""
    rates: list[int] = field(default_factory=list)


class Roll:
    """It numbers PMUs from 0. Two that have one id and one name, and are recorded side by side, are still two."""

    def __init__(self) -> None:
        self.pmus: list[Pmu] = []
        self._numbers: dict[tuple[_Identity, int], int] = {}

    def call(self, pieces: Sequence[Piece], stations: Stations) -> list[Integers]:
        """For each piece, the numbers of its PMUs. The pieces are in order of time."""
        layouts: dict[_Layout, list[Piece]] = {}
        for piece in pieces:
            layouts.setdefault((piece.lane, id(piece.config)), []).append(piece)
        identities = {
            layout: [(one.origin, pmu.idcode, stations.names(one.origin, pmu)[0]) for pmu in one.config.pmus]
            for layout, (one, *_) in layouts.items()
        }
        beside, numbers = _side_by_side(pieces), {}
        for layout, own in sorted(layouts.items(), key=lambda each: each[1][-1].last):
            ahead = {other[0]: identities[other] for other in beside.get(layout, ())}
            turns = Counter(identity for lane in ahead.values() for identity in lane)
            found = []
            for pmu, identity in zip(own[0].config.pmus, identities[layout], strict=True):
                found.append(self._number(identity, turns[identity], pmu.station, own[0].config.rate))
                turns[identity] += 1
            numbers[layout] = np.array(found, np.int64)
        return [numbers[piece.lane, id(piece.config)] for piece in pieces]

    def _number(self, identity: _Identity, turn: int, station: str, rate: int) -> int:
        if (number := self._numbers.setdefault((identity, turn), len(self.pmus))) == len(self.pmus):
            self.pmus.append(Pmu(*identity[:2]))
        pmu = self.pmus[number]
        pmu.stations = [*(each for each in pmu.stations if each != station), station]
        pmu.rates = [*(each for each in pmu.rates if each != rate), rate]
        return number


def _side_by_side(pieces: Sequence[Piece]) -> dict[_Layout, list[_Layout]]:
    """For each layout, those of earlier lanes that were recorded beside it for longer than a change of rate takes."""
    beside: dict[_Layout, dict[_Layout, None]] = {}
    active: dict[_Layout, int] = {}
    for piece in pieces:
        layout, lasted = (piece.lane, id(piece.config)), piece.first + LASTING * SECOND
        active = {other: last for other, last in active.items() if last >= lasted}
        if piece.last >= lasted:
            for other in active:
                if other[0] != layout[0] and other[0][0] == piece.origin:
                    beside.setdefault(max(layout, other), {})[min(layout, other)] = None
            active[layout] = max(piece.last, active.get(layout, 0))
    return {layout: list(others) for layout, others in beside.items()}
