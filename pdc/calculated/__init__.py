"""Channels that are worked out from others, in each slot. Each kind is a file."""
