"""Seeded test signals: the sets of Moreira (2016, section 3.1), and the same as a real supply would carry them.

The peak of a healthy fundamental is 1. Where the thesis is silent: a sag or swell fills the record, orders
2 to 10 are all present, every component has its own level and phase, and the noise ignores a sag's depth.
"""

import math
from typing import NamedTuple

import numpy as np

from pmu.quality.events import Label
from protocol.kernels import Doubles

TONE_SPACING = 2.0
"""Hertz between the tones of one record. Taking the thesis to mean exactly this, not at least, is the harder test."""
_BACKGROUND_ORDERS = np.array([3, 5, 7, 11, 13])


class Conditions(NamedTuple):
    nominal: int = 60
    sample_rate: float = 15360
    cycles: float = 1
    snr: float = 30
    """In dB."""
    offset: float = 0
    """Hertz from nominal."""
    wander: float = 0
    """Each record's frequency is drawn from this many hertz either side."""
    field: bool = False
    """The level varies by 5 %, and there is up to 5 % of background distortion."""
    onset: int = 0
    """The cycles at the start that hold only a healthy fundamental."""


class Recipe(NamedTuple):
    label: Label
    level: tuple[float, float] = (1, 1)
    harmonics: bool = False
    tones: int = 0
    band: str = ""


class Records(NamedTuple):
    samples: Doubles
    """A row per record."""
    tones: Doubles
    """The frequencies of each record's sub- or inter-harmonics."""


def band(name: str, nominal: int) -> tuple[float, float]:
    return {
        "sub": (5, nominal - 3),
        "inter": (nominal + 3, 2 * nominal - 6),
        "combined": (nominal + 3, 2.4 * nominal),
        "high": (nominal / 2, nominal - 3),
        "middle": (nominal / 4, nominal / 2),
        "low": (nominal / 8, nominal / 4),
    }[name]


COUNTS = (1, 2, 3)
SUB_BANDS = ("low", "middle", "high")
SETS = {
    "clean": Recipe(Label.CLEAN),
    "sag": Recipe(Label.AMPLITUDE, level=(0.3, 0.8)),
    "swell": Recipe(Label.AMPLITUDE, level=(1.3, 1.8)),
    "harmonic": Recipe(Label.HARMONIC, harmonics=True),
} | {
    f"{name} {count}": Recipe(label, harmonics=name == "combined", tones=count, band=name)
    for label, names in (
        (Label.SUBHARMONIC, ("sub", *SUB_BANDS)),
        (Label.INTERHARMONIC, ("inter", "combined", "special")),
    )
    for name in names
    for count in COUNTS
}
CLASSES = {
    Label.AMPLITUDE: ("sag", "swell"),
    Label.HARMONIC: ("harmonic",),
    Label.SUBHARMONIC: ("sub 1", "sub 2", "sub 3"),
    Label.INTERHARMONIC: ("inter 1", "inter 2", "inter 3"),
}
DISTURBED = tuple(name for names in CLASSES.values() for name in names)


def generate(name: str, count: int, seed: int, conditions: Conditions) -> Records:
    """Records of one of ``SETS``. Each set has its own stream of numbers under a seed."""
    recipe, random = SETS[name], np.random.default_rng([seed, *name.encode()])
    frequency = conditions.nominal + conditions.offset + conditions.wander * random.uniform(-1, 1, (count, 1))
    level = random.uniform(*recipe.level, (count, 1))
    tones = _draw_tones(recipe, count, conditions.nominal, random)
    parts = [(tones, random.uniform(0.2, 0.8, tones.shape))]
    if recipe.harmonics:
        parts.append((frequency * np.arange(2, 11), random.uniform(0.3, 0.8, (count, 9))))
    if conditions.field:
        level = level * random.uniform(0.95, 1.05, (count, 1))
        shares = random.uniform(0, 1, (count, len(_BACKGROUND_ORDERS)))
        shares *= random.uniform(0, 0.05, (count, 1)) / np.linalg.norm(shares, axis=1, keepdims=True)
        parts.append((frequency * _BACKGROUND_ORDERS, level * shares))
    frequencies, levels = (np.hstack(columns) for columns in zip((frequency, level), *parts, strict=True))
    return Records(mixture(frequencies, levels, random, conditions), tones)


def mixture(frequencies: Doubles, levels: Doubles, random: np.random.Generator, conditions: Conditions) -> Doubles:
    """Cosines at random phases, in white noise. The arguments have a row per record and a column per cosine,
    the fundamental first."""
    rate = conditions.sample_rate
    size = round(conditions.cycles * rate / conditions.nominal)
    phasors = levels * np.exp(1j * random.uniform(-np.pi, np.pi, levels.shape))
    phasors[2 * frequencies >= rate] = 0  # As an anti-aliasing filter would.
    # Sample a * side + b is a product of two factors, so a record costs 2 sqrt(size) exponentials for each cosine.
    side = math.isqrt(size) + 1
    steps = 2j * np.pi * frequencies[:, :, None] / rate * np.arange(side)
    coarse = (phasors[:, :, None] * np.exp(side * steps)).transpose(0, 2, 1)
    clean = (coarse @ np.exp(steps)).real.reshape(len(levels), -1)[:, :size]
    lead = np.arange(round(conditions.onset * rate / conditions.nominal))
    clean[:, : len(lead)] = np.cos(2 * np.pi * frequencies[:, :1] / rate * lead + np.angle(phasors[:, :1]))
    return np.asarray(clean + random.normal(0, 10 ** (-conditions.snr / 20) / math.sqrt(2), clean.shape))


def _draw_tones(recipe: Recipe, count: int, nominal: int, random: np.random.Generator) -> Doubles:
    if not recipe.tones:
        return np.zeros((count, 0))
    if recipe.band == "special":
        choices = np.tile(2.0 * nominal + np.array([-2, 2, 4]), (count, 1))
        return np.sort(random.permuted(choices, axis=1)[:, : recipe.tones])
    low, high = band(recipe.band, nominal)
    gaps = TONE_SPACING * np.arange(recipe.tones)
    return np.asarray(random.uniform(low, high - gaps[-1], (count, 1)) + gaps)
