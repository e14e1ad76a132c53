"""A PMU's channels as one list of names: its phasors, then its analogs, then its digital bits."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import islice

from protocol.c37118.config import PmuConfig
from protocol.text import told_apart


def labels_of(pmu: PmuConfig) -> list[str]:
    """A name for each channel that no other has. The second VA is ``VA (2)``, and a blank third is ``#3``."""
    typable = (name.strip() * name.isprintable() for name in pmu.channel_names)
    return told_apart(name or f"#{number}" for number, name in enumerate(typable, 1))


def with_names(pmu: PmuConfig, names: Iterable[str]) -> PmuConfig:
    """The PMU with another name for each of its channels."""
    rest = iter(names)
    return replace(
        pmu,
        phasors=tuple(replace(phasor, name=next(rest)) for phasor in pmu.phasors),
        analogs=tuple(replace(analog, name=next(rest)) for analog in pmu.analogs),
        digitals=tuple(replace(word, names=tuple(islice(rest, len(word.names)))) for word in pmu.digitals),
    )


def under_former_names(pmu: PmuConfig, former: Mapping[str, str]) -> PmuConfig:
    """With its channels as they were once called, to be chosen by. A name now in use stays with its channel."""
    names = pmu.channel_names
    taken = set(names)
    return with_names(pmu, (name if (old := former.get(name, name)) in taken else old for name in names))
