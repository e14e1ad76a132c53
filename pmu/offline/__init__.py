"""Phasors from a recording or an array: ``pmu estimate`` and ``pmu.estimate``."""
