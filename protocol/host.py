"""Whose process this is. It imports nothing, so that the cores may ask."""

is_ours = False
"""True in our commands and workers, and False in a user's program, where we change nothing."""
