"""Phasor estimators, and the table that names them.

``find("dft")(nominal, rate, sample_rate)`` builds an ``Estimator`` (see ``base``). A bank calls it with many
PMUs' windows at one instant, and a ``Stream`` runs it along one record. A family's module is imported only
when one of its estimators is built.
"""

import functools

from pmu.estimators.base import Estimates, Estimator
from pmu.estimators.method import Method, built_in
from pmu.estimators.stream import Stream
from protocol.errors import InputError
from protocol.formats.text import suggestion

__all__ = ["ESTIMATORS", "Estimates", "Estimator", "Method", "Stream", "find", "fitting"]

_TABLE = (
    Method("P", "P class FIR filter", built_in("fir.p_class")),
    Method("M", "M class FIR filter", built_in("fir.m_class")),
    Method("dft-half", "Half-cycle DFT", built_in("linear.dft", 0.5)),
    Method("dft", "One-cycle DFT", built_in("linear.dft", 1)),
    Method("dft-two", "Two-cycle DFT", built_in("linear.dft", 2)),
)
ESTIMATORS = {method.name: method for method in _TABLE}


@functools.lru_cache(maxsize=256)
def find(text: str) -> Method:
    """The method that a user names, in any letter case, as ``NAME`` or ``NAME:OPTION=VALUE,OPTION=VALUE``."""
    name, _, options = text.partition(":")
    methods = {known.lower(): method for known, method in ESTIMATORS.items()}
    if (method := methods.get(name.strip().lower())) is None:
        raise InputError(f"there is no estimator {name!r}: {suggestion(name, list(ESTIMATORS))}")
    return method.with_options(options)


def fitting(seconds: float, nominal: int, rate: int) -> str | None:
    """The most accurate general estimator whose window is no longer than this."""
    for method in map(find, ("P", "dft", "dft-half")):
        sample_rate = method.sample_rate(nominal, rate, 64 * nominal)
        if method(nominal, rate, sample_rate).span <= seconds * sample_rate:
            return method.name
    return None
