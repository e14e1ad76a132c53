"""Phasors at no clock's pace: of a recording (``pmu estimate``), an array (``pmu.estimate``) or ``pmu grid``."""
