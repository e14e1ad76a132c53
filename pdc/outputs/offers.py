"""What a source offers to outputs: its PMUs, and a key for each of their columns. No I/O."""

from collections import Counter
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from pdc.batches.selection import Keys
from pdc.inputs.source import Source
from protocol.c37118.config import PmuConfig
from protocol.text import numbered


class Offer(NamedTuple):
    """One PMU of a source."""

    key: Hashable
    source: Source
    pmu: PmuConfig
    rate: int
    phasors: Sequence[Hashable]
    analogs: Sequence[Hashable]
    digitals: Sequence[Hashable]


def offers_of(source: Source) -> list[Offer]:
    assert source.member
    config, offers = source.member.config, []
    # A PMU stays itself under a new name, unless only the name tells it from another.
    ids = Counter(pmu.idcode for pmu in config.pmus)
    keys = numbered((source.url, pmu.idcode, pmu.station if ids[pmu.idcode] > 1 else None) for pmu in config.pmus)
    for key, pmu in zip(keys, config.pmus, strict=True):
        phasors = numbered((key, phasor.name, phasor.is_current) for phasor in pmu.phasors)
        analogs = numbered((key, analog.name) for analog in pmu.analogs)
        digitals = numbered((key, word.names) for word in pmu.digitals)
        offers.append(Offer(key, source, pmu, config.rate, phasors, analogs, digitals))
    return offers


def keys_of(offers: Sequence[Offer]) -> Keys:
    return Keys(
        [offer.key for offer in offers],
        [key for offer in offers for key in offer.phasors],
        [key for offer in offers for key in offer.analogs],
        [key for offer in offers for key in offer.digitals],
    )


def columns_of(source: Source) -> Keys:
    """The key of each column that a source's frames decode into, whether it is offered or not."""
    return keys_of(offers_of(source))


def side_by_side(parts: Sequence[Keys]) -> Keys:
    return Keys(*([key for part in parts for key in part[kind]] for kind in range(len(Keys._fields))))
