"""The phasor data concentrator, and the Python calls that read aligned streams and captures.

>>> for frame in pdc.subscribe("tcp://127.0.0.1:4714/1"):
...     print(frame.time, frame["NORTH"].frequency, frame["NORTH", "VA"])

``pdc.start`` runs a concentrator inside your program.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pdc.analyses.modes.api import find_modes
    from pdc.analyses.modes.results import Mode, ModeAnalysis
    from pdc.client.frame import Frame, Reading
    from pdc.client.recording import Recording, read
    from pdc.client.subscription import Subscription, subscribe
    from pdc.client.window import Window
    from pdc.service.hosted import RunningPdc, start

__all__ = [
    "Frame",
    "Mode",
    "ModeAnalysis",
    "Reading",
    "Recording",
    "RunningPdc",
    "Subscription",
    "Window",
    "find_modes",
    "read",
    "start",
    "subscribe",
]

# numba takes half a second to import, which `pdc --help` should not pay.
_MODULES = {
    "Frame": "client.frame",
    "Reading": "client.frame",
    "Mode": "analyses.modes.results",
    "ModeAnalysis": "analyses.modes.results",
    "find_modes": "analyses.modes.api",
    "Recording": "client.recording",
    "read": "client.recording",
    "Subscription": "client.subscription",
    "subscribe": "client.subscription",
    "Window": "client.window",
    "RunningPdc": "service.hosted",
    "start": "service.hosted",
}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'pdc' has no attribute {name!r}")
    return getattr(import_module(f"pdc.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
