"""The figures by which a device's delays are described, by the PDC and the probe alike."""

import math
from functools import lru_cache

import numpy as np

PERCENTILES = {"min": 0, "p50": 50, "p95": 95, "p99": 99, "max": 100}


def percentiles(delays: np.ndarray) -> dict[str, float] | None:
    if not len(delays):
        return None
    chosen = np.sort(delays)[_ranks(len(delays))].tolist()
    return {name: round(delay, 6) for name, delay in zip(PERCENTILES, chosen, strict=True)}


@lru_cache(16)  # A fleet's histories are mostly of one length.
def _ranks(count: int) -> np.ndarray:
    return np.array([max(math.ceil(count * percent / 100) - 1, 0) for percent in PERCENTILES.values()])
