"""The phasor data concentrator, and the Python calls that read aligned streams and captures.

>>> for frame in pdc.subscribe("tcp://127.0.0.1:4714/1"):
...     print(frame.time, frame["NORTH"].frequency, frame["NORTH", "VA"])
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pdc.frame import Frame, Reading
    from pdc.modes.api import find_modes
    from pdc.modes.results import Mode, ModeAnalysis
    from pdc.recording import Recording, read
    from pdc.subscription import Subscription, subscribe
    from pdc.window import Window

__all__ = [
    "Frame",
    "Mode",
    "ModeAnalysis",
    "Reading",
    "Recording",
    "Subscription",
    "Window",
    "find_modes",
    "read",
    "subscribe",
]

# numba takes half a second to import, which `pdc --help` should not pay.
_MODULES = {
    "Frame": "frame",
    "Reading": "frame",
    "Mode": "modes.results",
    "ModeAnalysis": "modes.results",
    "find_modes": "modes.api",
    "Recording": "recording",
    "read": "recording",
    "Subscription": "subscription",
    "subscribe": "subscription",
    "Window": "window",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'pdc' has no attribute {name!r}")
    return getattr(import_module(f"pdc.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
