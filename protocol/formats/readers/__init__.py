"""Readers of phasor files. ``table.open_phasors`` gives any of them as batches."""
