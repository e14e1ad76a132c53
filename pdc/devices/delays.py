"""The figures by which a device's delays are described, by the PDC and the probe alike."""

import math

import numpy as np

PERCENTILES = {"min": 0, "p50": 50, "p95": 95, "p99": 99, "max": 100}


def percentiles(delays: np.ndarray) -> dict[str, float] | None:
    if not len(delays):
        return None
    ordered = np.sort(delays)
    return {
        name: round(float(ordered[max(math.ceil(len(ordered) * p / 100) - 1, 0)]), 6) for name, p in PERCENTILES.items()
    }
