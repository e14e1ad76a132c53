"""A PMU's configuration frame, from its settings and its channels."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from pmu.estimators import Estimator
from protocol.c37118 import config as c37
from protocol.c37118.config import PhasorChannel, PmuConfig

if TYPE_CHECKING:
    from pmu.settings import Pmu

TIME_BASE = 1_000_000
DEAD_VOLTAGE = 0.02
"""Per unit. Below it there is no frequency to report."""
COMPONENTS = {"A": c37.PHASE_A, "B": c37.PHASE_B, "C": c37.PHASE_C, "1": c37.POSITIVE_SEQUENCE}

# What an integer phasor can hold, per unit of the rated value.
_VOLTAGE_RANGE, _CURRENT_RANGE = 2, 20


def describe(
    pmu: "Pmu", phasors: Sequence[PhasorChannel], estimator: Estimator, voltage: float, current: float
) -> PmuConfig:
    """The rated voltage and current scale the integer format."""
    if pmu.format == "integer":
        scales = c37.integer_scale(_VOLTAGE_RANGE * voltage), c37.integer_scale(_CURRENT_RANGE * current)
        phasors = [PhasorChannel(p.name, p.is_current, scales[p.is_current], component=p.component) for p in phasors]
    return PmuConfig(
        pmu.id,
        pmu.station,
        pmu.nominal,
        c37.format_bits(pmu.format, pmu.coordinates),
        tuple(phasors),
        latitude=math.inf if pmu.latitude is None else pmu.latitude,
        longitude=math.inf if pmu.longitude is None else pmu.longitude,
        elevation=math.inf if pmu.elevation is None else pmu.elevation,
        service_class=estimator.service_class,
        window_us=(estimator.span - 1) * 10**6 // pmu.sample_rate,
        group_delay_us=estimator.lead * 10**6 // pmu.sample_rate,
    )
