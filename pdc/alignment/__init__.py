"""Slots, waiting and rate conversion. Time is an argument here, and there is no I/O."""
