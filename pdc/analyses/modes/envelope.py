"""A second measure of a mode's damping, from the size of its swings alone and with no model.

A method may split one mode of a large swing in two, and give one half negative damping. The envelope cannot
be fooled so: it either falls or does not.
"""

from typing import NamedTuple

import numpy as np

from pdc.analyses.modes import poles
from pdc.analyses.modes.methods import Poles
from protocol.kernels import Doubles


class Envelope(NamedTuple):
    damping: float
    """In percent, from a straight line through the envelope's logarithm."""
    roughness: float
    """The RMS distance from that line, in nepers."""
    size: float
    """At the end, as a multiple of the shape."""


def envelope(samples: Doubles, shape: Poles, frequency: float, rate: float) -> Envelope:
    """Of the part of ``samples`` that has a mode's shape and frequency. Both are expected scaled alike."""
    time = np.arange(len(samples)) / rate
    turning = 2 * samples @ shape.conj() / (abs(shape) ** 2).sum() * np.exp(-2j * np.pi * frequency * time)
    # A Hann window of two cycles has a null at the drift, and another at the mode's own mirror image.
    taps = np.hanning(min(round(2 * rate / frequency) + 1, len(samples) - 4))
    level = np.log(np.maximum(abs(np.convolve(turning, taps / taps.sum(), "valid")), 1e-300))
    line = np.polyfit(time[: len(level)], level, 1)
    fitted = np.polyval(line, time[: len(level)])
    damping = poles.damping(complex(line[0], 2 * np.pi * frequency))
    return Envelope(
        float(damping), float(np.std(level - fitted)), float(np.exp(level[-max(len(level) // 4, 1) :].mean()))
    )
