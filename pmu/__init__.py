"""Phasor measurement units: samples in, C37.118 reports out. Run them with the ``pmu`` command.

>>> reports = pmu.estimate(samples, sample_rate=4800, nominal=60)
>>> reports.time, reports.frequency, reports.magnitude, reports.angle

``pmu.publish`` serves phasors of your own, and ``pmu.start`` runs a virtual fleet inside your program.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pmu.hosted import RunningFleet, start
    from pmu.offline.arrays import Phasors, estimate
    from pmu.publishing.publisher import Publisher, publish

__all__ = ["Phasors", "Publisher", "RunningFleet", "estimate", "publish", "start"]

# numba takes half a second to import, which `pmu --help` should not pay.
_MODULES = {
    "Phasors": "offline.arrays",
    "estimate": "offline.arrays",
    "Publisher": "publishing.publisher",
    "publish": "publishing.publisher",
    "RunningFleet": "hosted",
    "start": "hosted",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'pmu' has no attribute {name!r}")
    return getattr(import_module(f"pmu.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
