"""Which instruments explain a residual, each by one wrong complex gain.

A *group* is what can share a gain: one meter, all the currents of a PMU, or the whole PMU. If u holds a group's
weighted readings, r is the residual and S takes residuals, the group's score is |u'r|^2 / u'Su: how much of the sum of
squares its gain would explain. The exact u'Su costs a solve for each group, or a second for 2,000 buses. But it is
also the mean of |u'Sg|^2 over random g, so a few solves give it roughly for all, and only the leaders need theirs.
"""

import cmath
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pdc.analyses.state.model import Factor, Mask, Model
from protocol.kernels import Doubles, Integers
from protocol.network.flow import Phasors

MAX_FINDINGS = 50

_CRITICAL = 1e-6  # the share of its own error that a group shows, below which it shows none
_TIE = 3.0  # Scores that are this close cannot be told apart.
_PROBES = 16  # They give u'Su to within 25 %.
_ROUNDS, _LEADERS = 12, 48
# What each kind of fault must explain to be preferred. Polarity has no figure to fit, and an error has two.
_COSTS = {"polarity": 0, "ratio": 6, "clock": 6, "phase": 8, "error": 13}


class Group(NamedTuple):
    """Meters that can share a wrong gain."""

    meters: tuple[int, ...]
    is_whole: bool = False


class WrongGain(NamedTuple):
    """A group that reads ``gain`` times the truth, or else one of its ``ties`` does."""

    group: Group
    kind: str
    gain: complex
    ties: tuple[Group, ...] = ()
    as_likely: tuple[Group, ...] = ()
    """Those ties whose own fault would be as ordinary a one."""


class Groups:
    """Every group of a layout. The first are the single meters, in order."""

    def __init__(self, model: Model) -> None:
        self.all = [Group((at,)) for at in range(len(model.far))]
        by_pmu: dict[int, list[int]] = {}
        for at, meter in enumerate(model.meters.all):
            by_pmu.setdefault(meter.pmu, []).append(at)
        for own in by_pmu.values():
            currents = [at for at in own if model.is_current[at]]
            self.all += [Group(tuple(own), True)] * (len(own) > 1)
            self.all += [Group(tuple(currents))] * (1 < len(currents) < len(own))
        self.positions = {group: at for at, group in enumerate(self.all)}
        rows = [at for group in self.all for at in group.meters]
        columns = np.repeat(np.arange(len(self.all)), [len(group.meters) for group in self.all])
        self.members = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(model.far), len(self.all)))


class Residuals:
    """What one set of readings leaves unexplained."""

    def __init__(self, groups: Groups, factor: Factor, readings: Phasors) -> None:
        self._groups, self._factor = groups, factor
        weighted = factor.weighted(readings)
        self._residual = factor.residual(weighted)
        spare = len(weighted) - int(factor.observable.sum())
        self.misfit = float(np.vdot(self._residual, self._residual).real / spare) if spare else None
        """The sum of squares over what is expected of it. None if there is no meter to spare."""
        self._threshold = 2 * math.log(1000 * max(len(weighted), 1))
        sizes = np.where(abs(weighted) > 1e-3, weighted, 1e-3)  # A reading of nothing can be wrong too.
        self._columns = (sparse.diags_array(sizes) @ groups.members[factor.rows]).tocsc()
        self._adjoint = self._columns.conj().T
        probes = np.exp(2j * np.pi * np.random.default_rng(0).random((len(weighted), _PROBES)))
        self._rough = (abs(self._adjoint @ factor.residual(probes)) ** 2).mean(axis=1)
        self._floors = _CRITICAL * abs(self._columns).power(2).sum(axis=0)
        self.is_checked: Mask = self._rough > self._floors
        """For each group, whether a fault of it would show at all."""

    def findings(self, known: Collection[Group] = ()) -> list[WrongGain]:
        """The worst first. A ``known`` group needs half the score and wins a tie, so that names do not flicker."""
        bars = np.full(len(self._rough), self._threshold)
        bars[[self._groups.positions[group] for group in known]] /= 2
        pool, shown = np.zeros(0, np.int64), np.zeros((len(self._residual), 0), np.complex128)
        rest, fit, chosen = self._residual, None, list[int]()
        for _ in range(_ROUNDS):
            if not len(leaders := self._leaders(rest, bars, pool)) or len(chosen) == MAX_FINDINGS:
                break
            pool = np.concatenate([pool, leaders])
            shown = np.hstack([shown, self._factor.residual(self._columns[:, leaders].toarray())])
            fit = _Fit(shown, self._residual, self._floors[pool], bars[pool])
            chosen = fit.choose()
            rest = self._residual - shown[:, chosen] @ fit.errors(chosen)
        if fit is None:
            return []
        groups = [self._groups.all[at] for at in pool]
        findings = []
        for at in list(chosen):  # Each is judged again with all the others allowed for.
            chosen.remove(at)
            if judged := _judge(groups, fit, chosen, known):
                chosen.append(groups.index(judged.group))
                findings.append(judged)
        return findings

    def _leaders(self, residual: Phasors, bars: Doubles, taken: Integers) -> Integers:
        scores = abs(self._adjoint @ residual) ** 2 / np.where(self.is_checked, self._rough, np.inf)
        scores[taken] = 0
        leaders = np.argsort(-scores)[:_LEADERS]
        return np.asarray(leaders[scores[leaders] > np.maximum(bars[leaders] / 3, scores.max(initial=0) / 10)])


class _Fit:
    """Exact scores for a pool of groups. ``shown`` has the residual of each one's readings."""

    def __init__(self, shown: Phasors, residual: Phasors, floors: Doubles, bars: Doubles) -> None:
        adjoint = shown.conj().T
        self._gram, self._pulls = adjoint @ shown, adjoint @ residual
        self._floors, self.bars = floors, bars

    def errors(self, chosen: list[int]) -> Phasors:
        """Of each chosen group, the share of its readings that is error."""
        return np.asarray(np.linalg.solve(self._gram[np.ix_(chosen, chosen)], self._pulls[chosen]), np.complex128)

    def given(self, chosen: list[int]) -> tuple[Doubles, Phasors, Doubles]:
        """Each group's score, error and u'Su, once the chosen ones have their gains."""
        shared = np.linalg.solve(self._gram[np.ix_(chosen, chosen)], self._gram[chosen]).conj()
        powers = (self._gram.diagonal() - (shared * self._gram[chosen]).sum(axis=0)).real
        errors = (self._pulls - self._pulls[chosen] @ shared) / np.where(powers > self._floors, powers, np.inf)
        return abs(errors) ** 2 * powers, errors, powers

    def choose(self) -> list[int]:
        chosen: list[int] = []
        while len(chosen) < MAX_FINDINGS and ((scores := self.given(chosen)[0]) > self.bars).any():
            chosen.append(int((scores * (scores > self.bars)).argmax()))
        return chosen


def _judge(groups: list[Group], fit: _Fit, others: list[int], known: Collection[Group]) -> WrongGain | None:
    """Of the groups that score best, name the one whose gain is most like a fault that instruments really have."""
    scores, errors, powers = fit.given(others)
    if not (scores > fit.bars).any():
        return None
    ranked = []
    for at in np.flatnonzero(scores > scores[scores > fit.bars].max() - _TIE):
        group, error = groups[at], complex(errors[at])
        cost, kind = _kind(group, error, powers[at])
        gain = 1 / (1 - error) if abs(1 - error) > 1e-9 else 1e9
        ranked.append((cost - scores[at], WrongGain(group, kind, gain)))
    least, first = min(ranked, key=lambda each: each[0] - _TIE * (each[1].group in known))
    ties = [(cost, each.group) for cost, each in ranked if each is not first]
    as_likely = tuple(group for cost, group in ties if cost < least + _TIE)
    return first._replace(ties=tuple(group for _, group in ties), as_likely=as_likely)


def _kind(group: Group, error: complex, power: float) -> tuple[float, str]:
    """The kind of fault that fits best, after what it leaves unexplained and costs. The truth is 1 - error."""
    is_a_third = abs(abs(cmath.phase(1 - error)) - 2 * math.pi / 3) < 0.05
    misses = {
        "polarity": abs(error - 2),
        "ratio": abs(error.imag) if error.real < 1 else math.inf,
        "clock" if group.is_whole and not is_a_third else "phase": abs(abs(1 - error) - 1),
        "error": 0,
    }
    cost, kind = min((miss**2 * power + _COSTS[kind], kind) for kind, miss in misses.items())
    return cost + (len(group.meters) > 1 and kind != "clock"), kind  # One wrong instrument is likelier than several.
