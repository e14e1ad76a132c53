"""This has moved to ``protocol.batches.shapes``."""

from protocol.batches.shapes import *  # noqa: F403
