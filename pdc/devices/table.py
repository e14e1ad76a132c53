"""What the user has said of each device."""

from dataclasses import dataclass


@dataclass(frozen=True)
class DeviceTable:
    """The user's entries, by PMU id."""
