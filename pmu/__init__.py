"""Phasor measurement units: samples in, C37.118 reports out. Run them with the ``pmu`` command.

>>> reports = pmu.estimate(samples, sample_rate=4800, nominal=60)
>>> reports.time, reports.frequency, reports.magnitude, reports.angle
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pmu.offline.arrays import Phasors, estimate

__all__ = ["Phasors", "estimate"]


def __getattr__(name: str) -> object:
    """numba takes half a second to import, which ``pmu --help`` should not pay."""
    if name not in __all__:
        raise AttributeError(f"module 'pmu' has no attribute {name!r}")
    return getattr(import_module("pmu.offline.arrays"), name)


def __dir__() -> list[str]:
    return __all__
