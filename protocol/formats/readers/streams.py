"""Make streams and batches of a table's PMUs: one stream for each rate. No I/O.

A PMU with no STAT column has a STAT of 0 where it has a value, and is absent elsewhere. An instant at which a whole
stream has nothing is a gap. Stamps are moved to the reporting grid, which undoes their rounding.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from protocol.batches.shapes import absent_batch, with_qualities
from protocol.c37118.config import AnalogChannel, DigitalWord, PhasorChannel, PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND, on_grid
from protocol.c37118.status import ABSENT, DATA_ERROR
from protocol.errors import InputError
from protocol.formats.readers import columns as c
from protocol.formats.readers import stamps
from protocol.formats.readers.base import Contents, Hints
from protocol.formats.readers.columns import Role
from protocol.formats.readers.grouping import Group, Grouping
from protocol.formats.readers.survey import ColumnSurvey, is_bare_angle
from protocol.kernels import Doubles, Flags, Integers
from protocol.text import listed, plural

Blocks = Iterable[tuple[Integers, Doubles]]

MAX_PMUS = 65_534
_SAMPLE = 2048  # instants of each PMU, from which its rate is found
_ROUNDING = SECOND // 1000
_STRAY, _MOST_STRAYS = 5 * _ROUNDING // 2, 3


class Pace(NamedTuple):
    rate: int
    """DATA_RATE, or 0 if the stamps keep to none."""
    offset: int = 0
    """Nanoseconds by which they all lie off the grid."""

    def placed(self, times: Integers) -> Integers:
        return on_grid(times - self.offset, self.rate) + self.offset


class Streams:
    """The configurations that a table's columns make, in ``contents``, and its rows as their ``batches``."""

    def __init__(
        self,
        survey: ColumnSurvey,
        blocks: Callable[[], Blocks],
        hints: Hints,
        station: str,
        nominal: int | None,
        note: Callable[[str], None],
    ) -> None:
        grouping = Grouping(survey, station)
        self._survey, self._columns, self._note = survey, grouping.columns, note
        groups = grouping.groups
        if not any(survey.is_filled[group.measured + group.stats].any() for group in groups):
            raise InputError("it has no signal beside the time")
        if len(groups) > MAX_PMUS:
            raise InputError(f"it has over {MAX_PMUS:,} PMUs, which is the limit")
        # Seconds before a trigger are negative, and C37.118 has no time before 1970.
        self._shift = -min(survey.first // SECOND, 0) * SECOND
        if survey.last + self._shift >= (2**32 - 1) * SECOND:
            raise InputError("its times go beyond the year 2106")
        self._scales = self._find_scales(groups, hints.angles)
        paces, self._pmus = self._find_paces(groups, blocks, hints.rate), {}
        stated = [self._stated(group, Role.ID, group.device.id) for group in groups]
        free = _numbers_beside(stated)
        nominal = self._usual_nominal(groups, nominal, paces)
        lanes: dict[tuple[int | None, Pace], list[Group]] = {}
        for group, pace, idcode in zip(groups, paces, stated, strict=True):
            self._pmus[id(group)] = self._pmu(group, next(free) if idcode is None else idcode, nominal)
            lanes.setdefault((self._stated(group, Role.STREAM, None), pace), []).append(group)
        idcodes = [idcode for idcode, _ in lanes]
        free, self._lanes = _numbers_beside(idcodes), []
        for at, ((idcode, pace), own) in enumerate(lanes.items()):
            idcode = next(free) if idcode is None or idcodes.index(idcode) < at else idcode
            config = StreamConfig(idcode, pace.rate, tuple(self._pmus[id(group)] for group in own))
            self._lanes.append((config, pace, own))
        sources = tuple(row for group in groups for row in self._sources(group))
        span = survey.first + self._shift, survey.last + self._shift
        self.contents = Contents([lane[0] for lane in self._lanes], *span, sources, tuple(grouping.left_out))

    def batches(self, blocks: Blocks) -> Iterator[Batch]:
        # A stream's last instant waits for the next block, where a PMU that rounds it upwards may have its part.
        held: dict[int, tuple[Integers, Doubles]] = {}
        clashes, last = 0, -(2**63)
        owns = [np.array(sorted({i for group in own for i in _all(group)})) for _, _, own in self._lanes]

        def release() -> Iterator[Batch]:
            yield from (self._batch(number, owns[number], *instant) for number, instant in held.items())
            held.clear()

        for times, values in blocks:
            if times[0] <= last:  # A leap second's second pass
                yield from release()
            times, last = times + self._shift, int(times[-1])
            for number, (_, pace, groups) in enumerate(self._lanes):
                placed, own = pace.placed(times), owns[number]
                # A table of mixed rates marks a slower PMU absent between its own instants. Those are no frames.
                is_frame = _has_any(values, [i for group in groups for i in group.stats])
                is_frame &= abs(placed - times) <= _ROUNDING
                for group in groups:
                    is_frame |= _is_present(values, group)
                placed, rows = placed[is_frame], values[np.ix_(is_frame, own)]
                if number in held:
                    placed, rows = np.concatenate([held[number][0], placed]), np.concatenate([held[number][1], rows])
                if len(placed):
                    placed, rows, lost = _merged(placed, rows)
                    held[number], clashes = (placed[-1:], rows[-1:]), clashes + lost
                if len(placed) > 1:
                    yield self._batch(number, own, placed[:-1], rows[:-1])
        yield from release()
        if clashes:
            self._note(f"{plural(clashes, 'row')} left out for falling on the reporting instant of another")

    def _batch(self, number: int, own: Integers, times: Integers, rows: Doubles) -> Batch:
        config, _, groups = self._lanes[number]
        batch, rows = absent_batch(config, times), rows * self._scales[own]
        out, qualities = batch.values, np.zeros((len(times), len(groups)), np.uint8)

        def take(columns: list[int]) -> Doubles:
            return rows[:, np.searchsorted(own, columns)]

        def words(columns: list[int]) -> np.ndarray:
            return np.nan_to_num(take(columns)).clip(0, 0xFFFF).astype(np.uint16)

        out.polar[:] = take([i for group in groups for pair in group.phasors for i in pair]).reshape(out.polar.shape)
        angles = out.polar[..., 1]
        angles[:] = np.where(abs(angles) > np.pi + 1e-4, (angles + np.pi) % (2 * np.pi) - np.pi, angles)
        out.analogs[:] = take([i for group in groups for i in group.analogs])
        word = 0
        for at, group in enumerate(groups):
            has_any = ~np.isnan(take(group.measured + group.stats)).all(axis=1)
            out.stat[:, at] = np.where(has_any, np.bitwise_or.reduce(words(group.stats), axis=1), ABSENT)
            for role, target in ((Role.FREQUENCY, out.frequency), (Role.ROCOF, out.rocof)):
                if role in group.single:
                    target[:, at] = take([group.single[role]])[:, 0]
            if Role.TIME_QUALITY in group.single:
                qualities[:, at] = words([group.single[Role.TIME_QUALITY]])[:, 0] & 0xFF
            if group.digitals:
                out.digitals[:, word : word + len(group.digitals)] = words(group.digitals)
                word += len(group.digitals)
            for bits in _in_words(group.bits):
                out.digitals[:, word] = (words(bits) > 0) @ (1 << np.arange(len(bits)))
                word += 1
        return with_qualities(batch, qualities) if qualities.any() else batch

    def _find_scales(self, groups: list[Group], asked: str | None) -> Doubles:
        """What makes volts, amperes, radians and Hz/s of each column."""
        survey, columns, scales = self._survey, self._columns, np.ones(len(self._columns))
        pairs = [pair for group in groups for pair in group.phasors]
        largest = max((survey.largest[i] for _, i in pairs if is_bare_angle(columns[i])), default=0)
        if 0 < largest <= 2 * np.pi and not (asked or survey.wrapping):
            raise InputError("its angles may be degrees or radians; give --angles")
        for magnitude, angle in pairs:
            scales[magnitude] = c.TO_BASE.get(columns[magnitude].unit, 1)
            scales[angle] = 1 if c.in_radians(columns[angle].unit, asked, survey.wrapping) else np.pi / 180
        for rocof in (group.single[Role.ROCOF] for group in groups if Role.ROCOF in group.single):
            scales[rocof] = c.TO_BASE.get(columns[rocof].unit, 1)
        if per_unit := [columns[i].name for i, _ in pairs if columns[i].unit == "pu"]:
            self._note(f"magnitudes stay per unit, as the file has no base: {listed(per_unit, 3)}")
        lone = [columns[i].name for group in groups for i in group.analogs if columns[i].kind in c.PHASOR_PARTS]
        if len(lone) > 1 and not pairs:
            self._note(
                f"it has no phasor, so these are analogs: {listed(lone, 3)}. A phasor is a magnitude and an angle "
                "of one name, as in 'BUS1 V mag (kV)' and 'BUS1 V ang (deg)'; real and imaginary parts are not paired"
            )
        return scales

    def _find_paces(self, groups: list[Group], blocks: Callable[[], Blocks], rate: float | None) -> list[Pace]:
        samples = [np.zeros(0, np.int64) for _ in range(len(groups) + 1)]
        for times, values in blocks():
            if not (short := [at for at, sample in enumerate(samples) if len(sample) < _SAMPLE]):
                break
            for at in short:
                own = times if at == len(groups) else times[_is_present(values, groups[at])]
                samples[at] = np.union1d(samples[at], own[: _SAMPLE - len(samples[at])] + self._shift)
        whole, known, paces = _pace(samples[-1], rate), dict[object, Pace](), []
        for group, sample in zip(groups, samples, strict=False):
            stated = self._stated(group, Role.RATE, group.device.rate, -(2**15), 2**15 - 1)
            if (key := (hash(sample.tobytes()), stated)) not in known:
                known[key] = _pace(sample, rate if len(sample) < 2 else None, stated)
            paces.append(known[key] if known[key].rate else whole)
        # Stamps that start evenly are neither rounded nor jittery. If they leave the grid, the rate has changed, and
        # moving them onto it would give values the wrong times.
        strays = {at: 0 for at, pace in enumerate(paces) if pace.rate and _starts_evenly(samples[at])}
        for times, values in blocks() if strays else ():
            times = times + self._shift
            off = {pace: abs(pace.placed(times) - times) > _STRAY for pace in set(paces)}
            for at in (at for at in strays if off[paces[at]].any()):
                strays[at] += int(_is_present(values[off[paces[at]]], groups[at]).sum())
        paces = [Pace(0) if strays.get(at, 0) > _MOST_STRAYS else pace for at, pace in enumerate(paces)]
        if not all(pace.rate for pace in paces):
            self._note("its stamps keep to no rate that C37.118 can state, so they are left as they are")
        return paces

    def _stated(self, group: Group, role: Role, default: int | None, low: int = 0, high: int = 0xFFFF) -> int | None:
        """A number that a column repeats in each row."""
        value = default
        if role in group.single and self._survey.is_filled[group.single[role]]:
            value = int(np.nan_to_num(self._survey.usual[group.single[role]]))
        return value if value is not None and low <= value <= high else None

    def _nominal_of(self, group: Group) -> int | None:
        usual = self._survey.usual[group.single[Role.FREQUENCY]] if Role.FREQUENCY in group.single else np.nan
        return group.device.nominal or (None if np.isnan(usual) else 50 if usual < 55 else 60)

    def _usual_nominal(self, groups: list[Group], stated: int | None, paces: list[Pace]) -> int:
        """A configuration must state one, even if the file has no frequency."""
        if nominal := stated or next(filter(None, map(self._nominal_of, groups)), None):
            return nominal
        nominal = 50 if paces[0].rate > 0 and paces[0].rate % 25 == 0 else 60
        self._note(f"it has no frequency, so its nominal is not known; the configuration says {nominal} Hz")
        return nominal

    def _pmu(self, group: Group, idcode: int, nominal: int) -> PmuConfig:
        columns = self._columns
        names = [columns[i].bits for i in group.digitals]
        names += [tuple(columns[i].channel for i in bits) for bits in _in_words(group.bits)]
        return PmuConfig(
            idcode,
            group.device.station or f"PMU {idcode}",
            self._nominal_of(group) or nominal,
            phasors=tuple(
                PhasorChannel(columns[i].channel, columns[i].kind == c.CURRENT, component=columns[i].component)
                for i, _ in group.phasors
            ),
            analogs=tuple(AnalogChannel(columns[i].channel) for i in group.analogs),
            digitals=tuple(DigitalWord((*own, *[""] * 16)[:16]) for own in names),
        )

    def _sources(self, group: Group) -> Iterator[tuple[str, str, str]]:
        columns, pmu = self._columns, self._pmus[id(group)]
        roles = {i: str(role) for role, i in group.single.items()} | dict.fromkeys(group.stats, "stat")
        for (magnitude, angle), phasor in zip(group.phasors, pmu.phasors, strict=True):
            unit = columns[magnitude].unit or ("A" if phasor.is_current else "V")
            roles[magnitude] = f"{'current' if phasor.is_current else 'voltage'} {phasor.name}: magnitude, {unit}"
            roles[angle] = f"{'current' if phasor.is_current else 'voltage'} {phasor.name}: angle, "
            roles[angle] += "rad" if self._scales[angle] == 1 else "deg"
        roles |= {i: f"analog {columns[i].channel}" for i in group.analogs}
        roles |= dict.fromkeys(group.digitals, "digital word") | dict.fromkeys(group.bits, "digital bit")
        return ((columns[i].name, f"{pmu.idcode} {pmu.station}", roles[i]) for i in sorted(roles))


def _all(group: Group) -> list[int]:
    quality = [group.single[Role.TIME_QUALITY]] if Role.TIME_QUALITY in group.single else []
    return group.measured + group.stats + quality


def _in_words(bits: list[int]) -> list[list[int]]:
    return [bits[at : at + 16] for at in range(0, len(bits), 16)]


def _numbers_beside(taken: list[int | None]) -> Iterator[int]:
    known = set(taken)
    return (number for number in count(1) if number not in known)


def _has_any(values: Doubles, columns: list[int]) -> Flags:
    return np.asarray(~np.isnan(values[:, columns]).all(axis=1))


def _is_present(values: Doubles, group: Group) -> Flags:
    """A digital word has no absent marker, so it counts only where STAT does not say absent."""
    words = {*group.digitals, *group.bits} if group.stats else set()
    stats = values[:, group.stats]
    says_present = ~np.isnan(stats) & (np.nan_to_num(stats).clip(0, 0xFFFF).astype(np.int64) & DATA_ERROR != ABSENT)
    return np.asarray(_has_any(values, [i for i in group.measured if i not in words]) | says_present.any(axis=1))


def _merged(times: Integers, rows: Doubles) -> tuple[Integers, Doubles, int]:
    """Rows of one instant become one, with the first value of each column. The count is of rows that lost one."""
    instants, firsts, places = np.unique(times, return_index=True, return_inverse=True)
    if len(instants) == len(times):
        return times, rows, 0
    merged, lost = rows[firsts], 0
    for row in np.setdiff1d(np.arange(len(times)), firsts):
        own = merged[places[row]]
        lost += bool((~np.isnan(own) & ~np.isnan(rows[row])).any())
        own[:] = np.where(np.isnan(own), rows[row], own)
    return instants, merged, lost


def _starts_evenly(times: Integers) -> bool:
    steps = np.diff(times[:9])
    return len(steps) > 1 and bool(np.ptp(steps) <= _ROUNDING)


def _pace(times: Integers, asked: float | None, stated: int | None = None) -> Pace:
    """``asked`` is the user's rate, which the stamps must bear out, and ``stated`` the file's own DATA_RATE."""
    if not (rate := stated):
        try:
            found = stamps.fit_grid((times - times[0]) / SECOND, asked).rate if len(times) > 1 else asked
        except InputError as error:
            if asked and not isinstance(error, stamps.Uneven):
                raise
            return Pace(0)
        if not found or not stamps.is_whole(found):
            return Pace(0)
        rate = round(found) if found > 0.75 else -round(1 / found)
    if not len(times):
        return Pace(rate)
    # Measured from the first stamp's own offset, those that lie half a period off do not fall on both sides.
    first = int(times[0] - on_grid(times[:1], rate)[0])
    offset = first + int(np.median(times - first - on_grid(times - first, rate)))
    return Pace(rate, 0 if abs(offset) <= _ROUNDING else round(offset, -3))
