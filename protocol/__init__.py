"""What both ends of a synchrophasor link share. Only the error types are public."""

from protocol.errors import FrameError, InputError, NetworkError, PhasornetError

__all__ = ["FrameError", "InputError", "NetworkError", "PhasornetError"]
