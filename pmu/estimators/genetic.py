"""A genetic search for the amplitude, frequency and phase that best fit one cycle (Zukovski 2014, 2.2).

The source gives no parameters; these are ours. Every window gets the same random numbers, so a result
depends on its samples alone.
"""

import math

import numpy as np

from pmu.estimators.base import Estimator, Phasors, Setup, cis
from pmu.estimators.pairing import WithPhasors
from pmu.estimators.screened import REACH
from protocol.kernels import Doubles, Integers, inline, vector_kernel

_INDIVIDUALS, _GENERATIONS, _TOURNAMENT = 60, 200, 3
_MUTATION_RATE, _FIRST_STEP, _COOLING = 0.2, 0.1, 0.97
_BLEND = 0.5  # How far beyond its parents a child's gene may lie, per unit of their distance.
_GENES = 3  # amplitude per unit, radians per sample, and radians at the window's centre


class Search:
    def __init__(self, setup: Setup, seed: int) -> None:
        self.length, self.lead = setup.cycle, setup.cycle // 2 - 1
        self._setup = setup
        rng, shape = np.random.default_rng(seed), (_GENERATIONS, _INDIVIDUALS)
        # The frequencies run past the valid range, so that a search that ends at its bound is seen as invalid.
        speed, reach = 2 * np.pi / setup.cycle, 1.2 * REACH
        self._bounds = np.array([[0, speed * (1 - reach), -np.pi], [2, speed * (1 + reach), np.pi]])
        self._founders = rng.uniform(self._bounds[0], self._bounds[1], (_INDIVIDUALS, _GENES))
        self._rivals = rng.integers(_INDIVIDUALS, size=(*shape, 2, _TOURNAMENT))
        self._blends = rng.uniform(-_BLEND, 1 + _BLEND, (*shape, _GENES))
        steps = _FIRST_STEP * np.outer(_COOLING ** np.arange(_GENERATIONS), np.ptp(self._bounds, axis=0))
        chances = _MUTATION_RATE / 2, 1 - _MUTATION_RATE, _MUTATION_RATE / 2
        self._mutations = rng.choice([-1, 0, 1], (*shape, _GENES), p=chances) * steps[:, None]

    def frequencies(self, windows: Doubles) -> Doubles:
        """NaN where the search ended at a bound, or on a fit that leaves most of the signal unexplained."""
        amplitude, speed, _ = self._fittest(windows).T
        fits = (abs(speed * self.length / (2 * np.pi) - 1) < 1.1 * REACH) & (
            amplitude**2 > np.mean(windows**2, axis=1) / 2
        )
        return np.where(fits, speed * (self._setup.sample_rate / (2 * np.pi)), np.nan)

    def phasors(self, windows: Doubles) -> Phasors:
        amplitude, speed, angle = self._fittest(windows).T
        tag = self.length - 1 - self.lead
        result: Phasors = amplitude * cis(angle + speed * (tag - (self.length - 1) / 2)) * self._setup.carrier(tag)
        return result

    def _fittest(self, windows: Doubles) -> Doubles:
        """A row of genes for each window, with the amplitude as RMS."""
        best, rms = np.zeros((len(windows), _GENES)), np.sqrt(np.mean(windows**2, axis=1))
        people, costs = np.empty((2, _INDIVIDUALS, _GENES)), np.empty(_INDIVIDUALS)
        for row in np.flatnonzero(rms):
            people[0], samples = self._founders, windows[row] / (math.sqrt(2) * rms[row])
            _evolve(samples, people, costs, self._bounds, self._rivals, self._blends, self._mutations)
            best[row] = people[_GENERATIONS % 2, 0] * [rms[row], 1, 1]
        return best


def genetic(setup: Setup, seed: int = 0) -> Estimator:
    search = Search(setup, seed)
    return WithPhasors(setup, search, search)


@vector_kernel
def _evolve(
    samples: Doubles,
    people: Doubles,
    costs: Doubles,
    bounds: Doubles,
    rivals: Integers,
    blends: Doubles,
    mutations: Doubles,
) -> None:
    """Parents and children take turns in the two halves of ``people``. The best parent lives on as child 0."""
    for generation in range(_GENERATIONS):
        parents, children, elite = people[generation % 2], people[1 - generation % 2], 0
        for one in range(_INDIVIDUALS):
            costs[one] = _cost(samples, parents[one, 0], parents[one, 1], parents[one, 2])
            elite = one if costs[one] < costs[elite] else elite
        for child in range(_INDIVIDUALS):
            mother, father = _winner(rivals[generation, child, 0], costs), _winner(rivals[generation, child, 1], costs)
            for gene in range(_GENES):
                gap = parents[father, gene] - parents[mother, gene]
                if gene == 2:  # An angle has no bounds, and blends the short way round.
                    gap -= 2 * math.pi * np.rint(gap / (2 * math.pi))
                value = (
                    parents[mother, gene] + blends[generation, child, gene] * gap + mutations[generation, child, gene]
                )
                if gene != 2:
                    value = min(max(value, bounds[0, gene]), bounds[1, gene])
                children[child, gene] = value if child else parents[elite, gene]


@inline
def _winner(rivals: Integers, costs: Doubles) -> int:
    best = rivals[0]
    for k in range(1, _TOURNAMENT):
        best = rivals[k] if costs[rivals[k]] < costs[best] else best
    return int(best)


@inline
def _cost(samples: Doubles, amplitude: float, speed: float, angle: float) -> float:
    """The sum of squared errors. Each value of a cosine follows from the two before it."""
    angle -= speed * (len(samples) - 1) / 2
    before, now, twice = amplitude * math.cos(angle - speed), amplitude * math.cos(angle), 2 * math.cos(speed)
    total = 0.0
    for k in range(len(samples)):
        total += (samples[k] - now) * (samples[k] - now)
        before, now = now, twice * now - before
    return total
