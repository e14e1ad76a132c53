"""Phasor measurement units: samples in, C37.118 reports out. Run them with the ``pmu`` command."""

__all__: list[str] = []
