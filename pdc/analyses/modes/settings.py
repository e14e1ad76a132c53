"""The ``[modes]`` table of ``pdc run``."""

from typing import Annotated

from pydantic import Field

from protocol.formats.settings import Settings


class Modes(Settings):
    enabled: bool = True
    damping_limit: Annotated[float, Field(ge=-10, le=20)] = 3
    """Percent. A mode that is damped less raises an alarm."""
    swing_hz: Annotated[float, Field(gt=0, le=10)] = 0.002
    swing_mw: Annotated[float, Field(gt=0, le=1e5)] = 5
    """An oscillation is too small to matter until its amplitude reaches one of these."""
    ambient_window: Annotated[float, Field(ge=120, le=3600)] = 600
