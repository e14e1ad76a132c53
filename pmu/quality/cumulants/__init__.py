"""Moreira's (2016) system of higher-order statistics, and its rivals. A reference method: see docs/power-quality.md."""
