"""The cascade: cumulants, detector, classifier and counter, fitted to generated signals when first used."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pmu.quality.cumulants.baselines import SETTLING_CYCLES, NotchDetector, RmsDetector
from pmu.quality.cumulants.boxes import MAJORITY, UNDETERMINED, Boxes
from pmu.quality.cumulants.perceptron import Perceptron
from pmu.quality.cumulants.slices import cumulants
from pmu.quality.events import Label
from pmu.quality.signals import CLASSES, COUNTS, DISTURBED, Conditions, generate
from protocol.kernels import Doubles, Flags, Integers

FITTING_SEED = 2016
"""Nothing may be tested on signals of this seed."""
_LABELS = np.array([*CLASSES, Label.UNDETERMINED], object)  # So that UNDETERMINED, -1, picks the last.


class CumulantSystem:
    """Its methods take the ``cumulants`` of records that are as long as ``conditions`` say, with a peak of 1."""

    def __init__(self, conditions: Conditions, records: int = 1000) -> None:
        self._conditions, self._records = conditions, records
        self._fitting: dict[str, Doubles] = {}

    def alarms(self, features: Doubles) -> Flags:
        """The thesis calls one or two votes for clean undetermined. That alarms too: a steady sag keeps two."""
        return np.asarray(Boxes([self._features("clean")]).votes(features)[:, 0] < MAJORITY)

    def classify(self, features: Doubles) -> NDArray[np.object_]:
        return _LABELS[Boxes(self._classes).choose(features)]

    def classify_by_perceptron(self, features: Doubles) -> NDArray[np.object_]:
        return _LABELS[self._perceptron.choose(features)]

    def count(self, features: Doubles, band: str) -> Integers:
        """How many tones there are in ``sub``, ``inter`` or one of the sub-bands; 0 if it is undetermined."""
        chosen = Boxes([self._features(f"{band} {count}") for count in COUNTS]).choose(features)
        return np.where(chosen == UNDETERMINED, 0, chosen + 1)

    @cached_property
    def rms_detector(self) -> RmsDetector:
        return RmsDetector(self._samples("clean", self._records, self._conditions))

    @cached_property
    def notch_detector(self) -> NotchDetector:
        longer = self._conditions._replace(cycles=SETTLING_CYCLES + 1, onset=SETTLING_CYCLES)
        disturbed = np.vstack([self._samples(name, self._records // len(DISTURBED), longer) for name in DISTURBED])
        cycle = longer.sample_rate / longer.nominal
        return NotchDetector(self._samples("clean", self._records, longer), disturbed, cycle)

    @cached_property
    def _perceptron(self) -> Perceptron:
        return Perceptron(self._classes, FITTING_SEED)

    @cached_property
    def _classes(self) -> list[Doubles]:
        return [np.vstack([self._features(name) for name in names]) for names in CLASSES.values()]

    def _features(self, name: str) -> Doubles:
        if name not in self._fitting:
            self._fitting[name] = cumulants(self._samples(name, self._records, self._conditions))
        return self._fitting[name]

    @staticmethod
    def _samples(name: str, count: int, conditions: Conditions) -> Doubles:
        return generate(name, count, FITTING_SEED, conditions).samples
