"""Decoded frames, as both ends rearrange them."""
