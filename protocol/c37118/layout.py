"""A configuration as flat tables for kernels, and the arrays that data frames decode into."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from protocol.c37118.config import PmuConfig, StreamConfig
from protocol.kernels import Doubles, Table, Words

BLOCK = np.dtype(
    [
        (field, np.int64)
        for field in (
            "offset",
            "format",
            "nominal",
            "scaled",
            "phasors",
            "analogs",
            "digitals",
            "first_phasor",
            "first_analog",
            "first_digital",
        )
    ]
)


class Values(NamedTuple):
    """Measurements, one row per instant. The columns run through the PMUs in order. NaN is absent."""

    stat: Words
    polar: Doubles
    """Shaped (instants, phasors, 2): the RMS magnitude, then the angle in radians."""
    frequency: Doubles
    rocof: Doubles
    analogs: Doubles
    digitals: Words

    def rows(self, rows: slice | np.ndarray) -> "Values":
        return Values(*(array[rows] for array in self))  # type: ignore[arg-type]


class Layout(NamedTuple):
    """Where the PMU blocks of one or more streams lie in their frames, and which columns they fill."""

    blocks: Table
    phasor_scaling: Doubles
    """A row per phasor: the scale, and the angle offset."""
    analog_scaling: Doubles
    """A row per analog: the scale, and the offset."""

    @classmethod
    def of(cls, streams: Sequence[StreamConfig]) -> "Layout":
        blocks = []
        phasors: list[tuple[float, float]] = []
        analogs: list[tuple[float, float]] = []
        digitals = 0
        for stream in streams:
            for pmu, offset in zip(stream.pmus, stream.block_offsets, strict=False):
                counts = len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)
                firsts = len(phasors), len(analogs), digitals
                blocks.append((offset, pmu.format, pmu.nominal, _is_scaled(pmu), *counts, *firsts))
                phasors += [(phasor.scale, phasor.angle_offset) for phasor in pmu.phasors]
                analogs += [(analog.scale, analog.offset) for analog in pmu.analogs]
                digitals += len(pmu.digitals)
        return cls(np.array(blocks, BLOCK), np.reshape(phasors, (-1, 2)), np.reshape(analogs, (-1, 2)))

    def new_values(self, instants: int, make: Callable[..., Any] = np.zeros) -> Values:
        pmus = len(self.blocks)
        return Values(
            make((instants, pmus), np.uint16),
            make((instants, len(self.phasor_scaling), 2)),
            make((instants, pmus)),
            make((instants, pmus)),
            make((instants, len(self.analog_scaling))),
            make((instants, int(self.blocks["digitals"].sum())), np.uint16),
        )


def _is_scaled(pmu: PmuConfig) -> bool:
    return any(phasor.scale != 1 or phasor.angle_offset for phasor in pmu.phasors)
