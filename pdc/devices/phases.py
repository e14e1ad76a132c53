"""This has moved to ``protocol.phases``."""

from protocol.phases import *  # noqa: F403
