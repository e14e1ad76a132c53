"""Oscillation analysis: the methods, the readers that feed them, and the live monitor."""
