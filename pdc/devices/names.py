"""A PMU's channels as one list of names: its phasors, then its analogs, then its digital bits."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import islice

from protocol.c37118.config import PmuConfig
from protocol.text import told_apart


def labels_of(pmu: PmuConfig) -> list[str]:
    """A name for each channel that no other has. The second VA is ``VA (2)``, and a blank third is ``#3``."""
    return told_apart(name.strip() or f"#{number}" for number, name in enumerate(pmu.channel_names, 1))


def with_names(pmu: PmuConfig, names: Iterable[str]) -> PmuConfig:
    """The PMU with another name for each of its channels."""
    rest = iter(names)
    return replace(
        pmu,
        phasors=tuple(replace(phasor, name=next(rest)) for phasor in pmu.phasors),
        analogs=tuple(replace(analog, name=next(rest)) for analog in pmu.analogs),
        digitals=tuple(replace(word, names=tuple(islice(rest, len(word.names)))) for word in pmu.digitals),
    )
