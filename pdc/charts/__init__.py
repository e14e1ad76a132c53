"""Measurements as named signals, their usual levels and recent history, and the buckets that charts are drawn from."""
