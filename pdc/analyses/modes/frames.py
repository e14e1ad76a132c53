"""Decoded C37.118 frames as signals: a PMU's power, and a whole recording's channels."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from pdc.analyses.modes import signals as s
from protocol.c37118.config import PmuConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND, per_second
from protocol.c37118.status import DATA_ERROR
from protocol.errors import InputError
from protocol.kernels import Doubles, Flags, Integers
from protocol.phases import power_pairs
from protocol.text import numbered, plural


def usable(batch: Batch) -> Flags:
    """For each instant and PMU. A device that has lost its input often sends a frequency of zero."""
    return np.asarray((batch.values.stat & DATA_ERROR == 0) & (batch.values.frequency != 0))


def power(polar: Doubles, voltages: Integers | int, currents: Integers | int) -> Doubles:
    with np.errstate(invalid="ignore", over="ignore"):
        between = np.degrees(polar[:, voltages, 1] - polar[:, currents, 1])
        return s.active_power(polar[:, voltages, 0], polar[:, currents, 0], between)


def labels(pmus: Sequence[tuple[int, str]]) -> list[str]:
    """A name for each id and station. Real devices repeat stations, or leave them empty."""
    counts = Counter(station for _, station in pmus)
    names = [station if station and counts[station] == 1 else f"{station or 'PMU'} {id}" for id, station in pmus]
    return [name + f" ({earlier + 1})" * bool(earlier) for name, earlier in numbered(names)]


def from_batches(batches: Sequence[Batch], notes: list[str]) -> s.MeasuredChannels:
    """A PMU keeps its channels across changes of configuration or name. All must have the rate of most frames."""
    frames: Counter[int] = Counter()
    for batch in batches:
        frames[batch.config.rate] += len(batch.time) * len(batch.config.pmus)
    common = frames.most_common(1)[0][0]
    if not common:
        raise InputError("its frames come at no steady rate; resample it at one")
    rate = per_second(common)
    if others := {pmu.idcode for batch in batches if batch.config.rate != common for pmu in batch.config.pmus}:
        notes.append(f"frames of {plural(len(others), 'PMU')} left out for not being at {rate:g} a second")
    batches = [batch for batch in batches if batch.config.rate == common and len(batch.time)]
    first = min(int(batch.time.min()) for batch in batches)
    own_slots = [np.rint((batch.time - first) * (rate / SECOND)).astype(np.int64) for batch in batches]
    slots = np.unique(np.concatenate(own_slots))
    label_of = _labels_through_renames(batches, own_slots)

    table: dict[s.Channel, Doubles] = {}
    for batch, own in zip(batches, own_slots, strict=True):
        rows, good = np.searchsorted(slots, own), usable(batch)
        phasors = analogs = 0
        for column, pmu in enumerate(batch.config.pmus):
            kept = good[:, column]
            polar = batch.values.polar[kept, phasors : phasors + len(pmu.phasors)]
            series = [("frequency", s.FREQUENCY, "Hz", batch.values.frequency[kept, column])]
            series += _of_phasors(pmu, polar)
            series += [
                (a.name, s.OTHER, "", batch.values.analogs[kept, analogs + i]) for i, a in enumerate(pmu.analogs)
            ]
            for (name, earlier), (_, kind, unit, values) in zip(numbered(x[0] for x in series), series, strict=True):
                title = f"{label_of[pmu.idcode, pmu.station]} {name}" + f" ({earlier + 1})" * bool(earlier)
                if (channel := s.Channel(title, kind, unit)) not in table:
                    s.check_size(len(slots), len(table) + 1)
                    table[channel] = np.full(len(slots), np.nan)
                table[channel][rows[kept]] = np.where(abs(values) < s.LARGEST, values, np.nan)
            phasors, analogs = phasors + len(pmu.phasors), analogs + len(pmu.analogs)
    return s.MeasuredChannels(list(table), np.column_stack(list(table.values())), slots, rate, date=first, notes=notes)


def _labels_through_renames(batches: Sequence[Batch], slots: Sequence[Integers]) -> dict[tuple[int, str], str]:
    """The stations of one id are one PMU under its latest name, unless two have a frame for the same instant."""
    seen: dict[int, dict[str, list[Integers]]] = {}
    latest: dict[tuple[int, str], tuple[int, str]] = {}
    for batch, own in zip(batches, slots, strict=True):
        for pmu in batch.config.pmus:
            seen.setdefault(pmu.idcode, {}).setdefault(pmu.station, []).append(own)
            latest[pmu.idcode, pmu.station] = pmu.idcode, pmu.station
    for idcode, stations in seen.items():
        if len(stations) > 1:
            times = {station: np.unique(np.concatenate(parts)) for station, parts in stations.items()}
            if len(np.unique(np.concatenate(list(times.values())))) == sum(map(len, times.values())):
                _, last = max((own[-1], station) for station, own in times.items())
                latest |= {(idcode, station): (idcode, last) for station in stations}
    pmus = list(dict.fromkeys(latest.values()))
    label_of = dict(zip(pmus, labels(pmus), strict=True))
    return {pmu: label_of[now] for pmu, now in latest.items()}


def _of_phasors(pmu: PmuConfig, polar: Doubles) -> list[tuple[str, str, str, Doubles]]:
    pairs = power_pairs(pmu)
    names = ["P" if len(pairs) == 1 else f"{pmu.phasors[pair.current].name} P" for pair in pairs]
    series = [
        (name, s.POWER, "MW", power(polar, pair.voltage, pair.current)) for name, pair in zip(names, pairs, strict=True)
    ]
    for i, phasor in enumerate(pmu.phasors):
        size, turn, unit = (s.CURRENT, s.CURRENT_ANGLE, "A") if phasor.is_current else (s.VOLTAGE, s.ANGLE, "V")
        series.append((f"{phasor.name} magnitude", size, unit, polar[:, i, 0]))
        series.append((f"{phasor.name} angle", turn, "deg", np.degrees(polar[:, i, 1])))
    return series
