"""What the measurements around an onset show. ``judgement`` draws the conclusions."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdc.analyses.incidents.arrays import highest, lowest, mean, median, ranked
from pdc.analyses.incidents.history import RATE, History, time_of
from pdc.analyses.incidents.incident import Extreme, Traces, traced
from pdc.analyses.incidents.onsets import SPAN, changes, floors
from pdc.analyses.incidents.settings import Incidents
from pdc.charts.buckets import wrapped
from protocol.kernels import Flags, Singles

BEFORE = 2 * RATE
"""Ticks that show how things were."""
DEAD = 0.3
"""Per unit. Below it an angle and a frequency mean nothing."""

_STEP = 5  # ticks, from SPAN before the onset: long enough for a PMU's filter, and short for the rotors
_CLEARING = 4  # ticks in which a voltage comes back, once its fault is cleared
_LONGEST_FAULT = 3 * RATE // 2
_BALANCED, _SHALLOW = 0.01, 0.25  # per unit
_SAME_SYSTEM = 0.02  # hertz


class Dip(NamedTuple):
    column: int
    """Among the voltages."""
    lowest: float
    seconds: float
    """For which it was under the limit."""
    is_cleared: bool


class Signs:
    """The ticks from ``BEFORE`` an onset up to ``end``. Each sign is worked out when it is first asked for."""

    def __init__(self, settings: Incidents, history: History, onset: int, end: int) -> None:
        self.settings, self.fleet = settings, history.fleet
        self._history, self._onset, self._end = history, onset, end
        self._columns = history.fleet.columns

    def _rows(self, columns: slice) -> Singles:
        return self._history.rows(self._onset - BEFORE, self._end, columns)

    def by_pmu(self, columns: slice, values: np.ndarray) -> Singles:
        """Each PMU's largest of some columns' values, or 0."""
        result = np.zeros(len(self.fleet.pmus), np.float32)
        np.fmax.at(result, self.fleet.owners[columns], values)
        return result

    @cached_property
    def jumps(self) -> Singles:
        """Each column's change at the onset: 0 where that is not far more than just before."""
        change = changes(self._history.rows(self._onset - BEFORE, self._onset + SPAN + 1), self._columns)
        sudden = highest(change[-SPAN - 2 :])
        return np.where(sudden > 1.5 * highest(change[: -2 * SPAN - 1]), sudden, 0)

    @cached_property
    def movement(self) -> Singles:
        """How far each PMU's voltage jumped, in angle, magnitude or frequency, against the least that counts."""
        sizes, columns = self.jumps / floors(self.settings, self._columns), self._columns
        each = [self.by_pmu(at, sizes[at]) for at in (columns.frequency, columns.angle, columns.voltage)]
        return highest(np.array(each))

    @cached_property
    def is_present(self) -> Flags:
        return np.asarray(np.isfinite(self._history.rows(self._onset, self._onset + 1, self._columns.state))[0])

    @cached_property
    def states(self) -> Singles:
        """The worst state that each PMU has come into at the onset, or 0."""
        rows = self._history.rows(self._onset - 2 * SPAN, self._onset + 3 * SPAN, self._columns.state)
        return np.where(lowest(rows[:SPAN]) == 0, np.floor(lowest(rows)), 0)

    @cached_property
    def voltages(self) -> Singles:
        """From the onset on, per unit of what they were. One that was not steady is dead or disturbed, and absent."""
        rows = self._rows(self._columns.voltage)
        before = rows[RATE : BEFORE - SPAN]
        level = mean(before)
        level[~(highest(before) - lowest(before) < 0.25 * level)] = np.nan
        return np.asarray(rows[BEFORE - 1 :] / level)

    @cached_property
    def is_live(self) -> Flags:
        """For each tick from the onset on and each PMU, whether its main voltage can be measured, if it has one."""
        is_main = self.fleet.is_main[self._columns.voltage]
        live = np.ones((len(self.voltages), len(self.fleet.pmus)), bool)
        live[:, self.fleet.owners[self._columns.voltage][is_main]] = self.voltages[:, is_main] > DEAD
        return live

    @cached_property
    def depths(self) -> Singles:
        """Of each PMU's deepest dip at the onset, per unit."""
        return self.by_pmu(self._columns.voltage, 1 - lowest(self.voltages[: RATE // 2]))

    @cached_property
    def dip(self) -> Dip | None:
        """The deepest at the onset, if any is deep enough."""
        least, limit = lowest(self.voltages[: RATE // 2]), self.settings.dip_pu
        if not lowest(least) < limit:
            return None
        # To name one phase of a balanced fault would mislead.
        is_main = self.fleet.is_main[self._columns.voltage] & (least < limit)
        column = int(np.nanargmin(least - _BALANCED * is_main))
        voltage, depth = self.voltages[:, column], 1 - float(least[column])
        rise = (voltage[_CLEARING:] - voltage[:-_CLEARING])[:_LONGEST_FAULT]
        ticks = int((voltage < limit).sum())
        is_swinging = depth < _SHALLOW and ticks > _LONGEST_FAULT  # as it may after a heavy line has opened
        return Dip(column, 1 - depth, ticks / RATE, bool(highest(rise) > 0.35 * depth) and not is_swinging)

    @cached_property
    def steps(self) -> Singles:
        """Each angle's step in degrees, beyond its course. Forward is positive."""
        first, second, third = self._rows(self._columns.angle)[BEFORE - SPAN - _STEP :: _STEP][:3]
        return np.where(self.is_live[_STEP], wrapped(third - 2 * second + first), np.nan)

    def is_abrupt(self, pmu: int) -> bool:
        """Whether an angle bends more sharply at the onset than in the next second. A swing that builds up does not."""
        angle = self._rows(self._columns.angle)[:, pmu]
        bends = abs(wrapped(np.diff(angle, 2)))[BEFORE - SPAN - 1 :]
        margin = np.clip(2 / self.fleet.periods[pmu], 1.25, 2)  # Slow frames blur it.
        return bool(highest(bends[: 2 * SPAN + 1]) > margin * np.fmax(highest(bends[3 * SPAN + 1 :][:RATE]), 0))

    @cached_property
    def currents(self) -> tuple[Singles, Singles]:
        """Each one's magnitude before, and half a second after. Absent if it was only noise on both sides."""
        rows = self._history.rows(self._onset - RATE // 2, self._onset + RATE // 2 + SPAN, self._columns.current)
        sides = rows[: RATE // 2 - SPAN], rows[-SPAN:]
        before, after = map(mean, sides)
        spread = np.where(before > after, *(highest(side) - lowest(side) for side in sides))
        is_steady = (spread < 0.2 * np.maximum(before, after)) & (abs(after - before) > 10 * spread)
        return np.where(is_steady, before, np.nan), np.where(is_steady, after, np.nan)

    @cached_property
    def frequencies(self) -> tuple[Singles, Singles]:
        """Each PMU's deviation before; and its change, from the onset on."""
        rows = self._rows(self._columns.frequency)
        before = mean(rows[RATE : BEFORE - SPAN])
        return before, np.where(self.is_live, rows[BEFORE - 1 :] - before, np.nan)

    def system_of(self, pmu: int | None) -> Flags:
        """The PMUs that were in step with one, or with most. A fleet may span grids that are not joined."""
        before = mean(self._rows(self._columns.frequency)[: BEFORE - SPAN]) + self.fleet.nominal.astype(float)
        own = median(before) if pmu is None or np.isnan(before[pmu]) else before[pmu]
        return np.asarray(abs(before - own) < _SAME_SYSTEM)

    def extremes(self) -> dict[str, Extreme]:
        """Frequencies are left out for the first 0.5 s and in dips, where a PMU shows its filter and not the grid."""
        before, change = self.frequencies
        disturbed = (abs(np.diff(self.voltages, axis=0)) > 0.03).any(axis=1)
        skipped = np.convolve(disturbed, np.ones(2 * SPAN + 2))[SPAN : SPAN + len(change)] > 0
        skipped[: RATE // 2] = True
        frequency, pmus = change[~skipped] + before + self.fleet.nominal.astype(float), np.arange(len(before))
        owners = self.fleet.owners[self._columns.voltage]
        least, most = lowest(self.voltages), highest(self.voltages)
        slowest, fastest = lowest(frequency), highest(frequency)
        candidates = {
            "lowest_voltage_pu": (least, owners, -least),
            "highest_voltage_pu": (most, owners, most),
            "lowest_frequency_hz": (slowest, pmus, -slowest),
            "highest_frequency_hz": (fastest, pmus, fastest),
            "angle_step_deg": (self.steps, pmus, abs(self.steps)),
        }
        return {
            name: Extreme(float(values[at]), self.fleet.pmus[places[at]])
            for name, (values, places, order) in candidates.items()
            for at in ranked(order, -np.inf)[:1]
        }

    def traces(self, touched: list[int]) -> Traces:
        measure, sizes = "step of the angle, in degrees", self.steps
        if self.dip:
            measure, sizes = "depth of the dip, in percent", 100 * self.depths
        elif not highest(abs(sizes)) >= self.settings.step_deg:
            measure, sizes = "change of frequency in the first 2 s, in mHz", 1000 * mean(self.frequencies[1][:BEFORE])
        pmus, columns = traced(touched, sizes), self._columns
        voltages, owners = self._rows(columns.voltage), self.fleet.owners[columns.voltage]
        voltages /= mean(voltages[RATE : BEFORE - SPAN])
        turns = wrapped(np.diff(self._rows(columns.angle), axis=0, prepend=np.nan))
        turns -= np.nan_to_num(median(turns))[:, None] if len(sizes) > 2 else np.nan_to_num(mean(turns[:BEFORE]))
        curves = {
            "Lowest voltage, per unit of what it was": np.stack(
                [lowest(voltages[:, owners == at].T) for at in pmus], 1
            ),
            "Frequency, in Hz": (self._rows(columns.frequency) + self.fleet.nominal.astype(float))[:, pmus],
            "Change of angle against the rest, in degrees": (np.nancumsum(turns, axis=0) + 0 * turns)[:, pmus],
        }
        return Traces(time_of(self._onset - BEFORE), [self.fleet.pmus[at] for at in pmus], curves, measure, sizes[pmus])
