"""Phasor estimators, and the table that names them."""

from collections.abc import Callable

from pmu.estimators.fir import FirEstimator
from pmu.estimators.windows import m_class, p_class

ESTIMATORS: dict[str, Callable[[int, int, int], FirEstimator]] = {
    "P": lambda nominal, rate, sample_rate: FirEstimator(p_class(), nominal, sample_rate),
    "M": lambda nominal, rate, sample_rate: FirEstimator(m_class(nominal, rate), nominal, sample_rate),
}
"""Each builds an estimator from the nominal frequency, the reporting rate and the sample rate."""
