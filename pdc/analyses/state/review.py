"""The work of every second: which meters to leave out, which branches are open, and the state without them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pdc.analyses.state.estimator import PLAUSIBLE, Second, Trust
from pdc.analyses.state.identify import Group, Groups, Residuals, WrongGain
from pdc.analyses.state.model import Factor, Mask, Model
from pdc.analyses.state.switching import Opening, Switching
from protocol.network.flow import Phasors

_DIP = 0.1  # pu within a second, at two PMUs: a fault, during which the network is not as the model has it
_CLEAN_REVIEWS = 2  # after which a suspect is taken back
_FLOWING = 0.05  # pu, that the voltages must call for before a branch with no current is said to be open


@dataclass(frozen=True)
class Suspect:
    """A finding that has lasted."""

    finding: WrongGain
    is_screened: bool = False
    """It is absurd by itself, whatever the other meters say."""
    clean: int = 0
    """Reviews in a row that could have found it again, and did not."""

    @property
    def left_out(self) -> list[int]:
        return [at for group in (self.finding.group, *self.finding.as_likely) for at in group.meters]

    def is_like(self, other: "Suspect") -> bool:
        mine, theirs = self.finding, other.finding
        return mine.group in (theirs.group, *theirs.as_likely) or theirs.group in mine.as_likely


class Review(NamedTuple):
    """What one second showed."""

    time: int
    voltages: Phasors
    """Of one frame. NaN where a bus is unobservable."""
    used: int
    unchecked: list[int]
    absent: list[int]
    """These two list meters."""
    misfit: float | None
    """None with no meter to spare, in a fault, or while a finding waits to be confirmed."""
    suspects: list[Suspect]
    openings: list[Opening]


class Reviewer:
    """Judges each second afresh, with every meter in, so that one which has been mended is simply not found again.

    A finding must come twice in a row, because a switching in the middle of a second can look like anything.
    """

    def __init__(self, model: Model, earlier: "Reviewer | None" = None) -> None:
        """``earlier`` is that of the layout before, whose findings stand for the meters that are still here."""
        self.model, self._groups = model, Groups(model)
        self._suspects: list[Suspect] = []
        self._pending: list[Suspect] = []
        self._switching = Switching(model)
        self._dead: set[int] = set()
        self._were_dead: set[int] = set()
        self._shakes = np.exp(2j * np.pi * np.random.default_rng(0).random((8, len(model.far))))
        planned = model.matrix @ model.planned
        self._usual = model.through(planned)
        self._weights = model.weights(planned)
        if earlier and earlier.model.case is model.case:
            self._inherit(earlier)

    @property
    def trust(self) -> Trust:
        return Trust(self._weights, self._left_out(self._suspects), self.model.dead_below(self._usual))

    def review(self, second: Second) -> Review:
        model, mean = self.model, second.mean
        is_present = ~np.isnan(mean)
        self._weights = np.where(is_present, model.weights(mean), self._weights)
        is_calm = bool(second.frames) and np.count_nonzero(second.highest - second.lowest > _DIP) < 2
        screened = self._absurd(second)
        screened += self._mute(mean, is_present & ~self._left_out(screened), second.live)
        sound = is_present & ~self._left_out(screened)
        offered = sound & second.live
        factor = Factor(model, offered, self._weights)
        residuals = Residuals(self._groups, factor, mean)
        if is_calm:
            known = [each.finding.group for each in self._suspects + self._pending]
            found = [*screened, *map(Suspect, residuals.findings(known))]
            self._update(found, residuals.is_checked, is_present)
        if ((trusted := offered & ~self.trust.left_out) != offered).any():
            factor = Factor(model, trusted, self._weights)
            residuals = Residuals(self._groups, factor, mean)
        if is_calm:
            self._follow_branches(second, factor, sound, offered)
            self._learn(mean, trusted)
        unchecked = factor.rows[~residuals.is_checked[factor.rows]].tolist()
        openings = [*(Opening(at, True) for at in sorted(self._dead)), *self._switching.opened.values()]
        voltages = factor.voltages(second.latest)
        misfit = residuals.misfit if is_calm and not self._pending else None
        absent = np.flatnonzero(~is_present).tolist()
        return Review(second.time, voltages, len(factor.rows), unchecked, absent, misfit, self._suspects, openings)

    def rewind(self) -> None:
        """Keep what is known of the meters, and forget the order of events, as the same seconds will come again."""
        self._switching = Switching(self.model)

    def _absurd(self, second: Second) -> list[Suspect]:
        """Voltages that no bus could have. The PMU's currents go with them, being as likely to be secondary."""
        voltages, pmus = np.flatnonzero(~self.model.is_current), self.model.meters.pmus
        suspects = []
        for at in np.flatnonzero((second.highest < PLAUSIBLE[0]) | (second.lowest > PLAUSIBLE[1])):
            whole = Group(tuple(np.flatnonzero(pmus == pmus[voltages[at]]).tolist()), True)
            finding = WrongGain(Group(whole.meters[:1]), "ratio", complex(second.highest[at]), as_likely=(whole,))
            suspects.append(Suspect(finding, is_screened=True))
        return suspects

    def _mute(self, mean: Phasors, sound: Mask, live: Mask) -> list[Suspect]:
        """Currents that read nothing though their branches cannot be open: the bus is live, or the other end flows."""
        meters, is_dead = self.model.meters, sound & ~live
        groups = []
        for pmu in np.unique(meters.pmus[is_dead]):
            own = np.flatnonzero((meters.pmus == pmu) & self.model.is_current)
            is_whole_bus = len(own) == len(self.model.case.branches_at[meters.buses[own[0]]]) > 1
            if is_whole_bus and meters.voltages[own[0]] >= 0 and (abs(mean[own]) < _FLOWING).all():
                groups.append(Group(tuple(own.tolist())))
                is_dead[own] = False
        flowing = self._branches_of(sound & live & (self.model.through(mean) > _FLOWING))
        groups += [Group((at,)) for at in np.flatnonzero(is_dead & flowing[meters.branches]).tolist()]
        return [Suspect(WrongGain(group, "ratio", 0), is_screened=True) for group in groups]

    def _update(self, found: list[Suspect], is_checked: Mask, is_present: Mask) -> None:
        suspects = []
        for old in self._suspects:
            group = old.finding.group
            if again := next(filter(old.is_like, found), None):
                found.remove(again)
                suspects.append(again)
            elif not (is_present[group.meters[0]] if old.is_screened else is_checked[self._groups.positions[group]]):
                if not {self.model.meters.all[at].branch for at in group.meters} <= self._dead:
                    suspects.append(old)  # Nothing says that it has been mended.
            elif old.clean + 1 < _CLEAN_REVIEWS:
                suspects.append(replace(old, clean=old.clean + 1))
        lasting = [each for each in found if any(map(each.is_like, self._pending))]
        self._suspects, self._pending = suspects + lasting, [each for each in found if each not in lasting]

    def _follow_branches(self, second: Second, factor: Factor, sound: Mask, offered: Mask) -> None:
        model, mean = self.model, second.mean
        voltages = factor.voltages(mean)
        is_idle = abs(model.matrix @ voltages - mean) < _FLOWING  # The voltages agree that nothing flows.
        measured = self._branches_of(sound)
        dead = self._branches_of(sound & ~offered & ~is_idle) & ~self._branches_of(offered)
        now = set(np.flatnonzero(dead).tolist())
        self._dead = {at for at in self._dead if dead[at] or not measured[at]} | (now & self._were_dead)
        self._were_dead = now
        dead[list(self._dead)] = True
        noise = model.settings.noise / 100 / np.sqrt(second.frames) * self._shakes
        self._switching.follow(voltages, factor.voltages(mean * (1 + noise)), measured | dead, dead)

    def _learn(self, mean: Phasors, trusted: Mask) -> None:
        """A branch that is idle in the case may be busy today, and its opening must be seen too."""
        self._usual = np.where(trusted, np.maximum(self._usual, self.model.through(mean)), self._usual)

    def _left_out(self, suspects: list[Suspect]) -> Mask:
        left_out = np.zeros(len(self._usual), bool)
        left_out[[at for suspect in suspects for at in suspect.left_out]] = True
        return left_out

    def _branches_of(self, meters: Mask) -> Mask:
        branches = np.zeros(len(self.model.case.branches), bool)
        branches[self.model.meters.branches[meters & self.model.is_current]] = True
        return branches

    def _inherit(self, earlier: "Reviewer") -> None:
        def keys(reviewer: Reviewer) -> list[tuple[int, int, int]]:
            return [(meter.id, meter.bus, meter.branch) for meter in reviewer.model.meters.all]

        def moved(*groups: Group) -> tuple[Group, ...]:
            new = (group._replace(meters=tuple(places[at] for at in group.meters)) for group in groups)
            return tuple(group for group in new if group in self._groups.positions)

        positions = {key: at for at, key in enumerate(keys(self))}
        places = [positions.get(key, -1) for key in keys(earlier)]
        for suspect in earlier._suspects:
            group, kind, gain, ties, as_likely = suspect.finding
            for each in moved(group):
                finding = WrongGain(each, kind, gain, moved(*ties), moved(*as_likely))
                self._suspects.append(replace(suspect, finding=finding))
        self._switching, self._dead = earlier._switching, earlier._dead & set(self.model.meters.branches.tolist())
