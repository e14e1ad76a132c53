"""The analyses that the PDC can run."""

from pdc.analyses.limits.live import LIMITS
from pdc.analyses.modes.live import MODES

ANALYSES = [LIMITS, MODES]
