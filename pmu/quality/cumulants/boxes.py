"""The thesis's decision rule: a class is a box in the space of cumulants, and each cumulant inside it is a vote."""

from collections.abc import Sequence

import numpy as np

from protocol.kernels import Doubles, Integers

MAJORITY = 3
UNDETERMINED = -1
_BINS = 50


class Boxes:
    def __init__(self, classes: Sequence[Doubles]) -> None:
        """Each side is the mode, plus and minus two standard deviations (eqs. 3.6 and 3.9)."""
        self.centres = np.array([[_mode(column) for column in features.T] for features in classes])
        self.reaches = 2 * np.array([features.std(0) for features in classes])

    def votes(self, features: Doubles) -> Integers:
        """Shaped (records, classes)."""
        return np.asarray((abs(features[:, None] - self.centres) <= self.reaches).sum(2))

    def choose(self, features: Doubles) -> Integers:
        """The class with most votes, if that is a majority. The thesis leaves ties open: the smallest box wins."""
        by_size = np.argsort(self.reaches.prod(1))
        votes = self.votes(features)[:, by_size]
        return np.where(votes.max(1) >= MAJORITY, by_size[votes.argmax(1)], UNDETERMINED)


def _mode(values: Doubles) -> float:
    counts, edges = np.histogram(values, _BINS)
    return float(edges[counts.argmax() :][:2].mean())
