"""A configuration's measurements as the columns of one table, each with a name that outlasts a change of layout."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pdc.devices.names import labels_of
from pdc.devices.table import Device
from protocol.c37118.config import PhasorChannel, PmuConfig, StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.layout import Values
from protocol.c37118.status import DATA_ERROR
from protocol.kernels import Integers, Singles, inline, kernel
from protocol.phases import main_voltage
from protocol.text import numbered

QUANTITIES = ("frequency", "rocof", "magnitude", "angle", "value")


class Signal(NamedTuple):
    pmu: str
    """The PMU's id; with ".2" after it for the second that has that id."""
    quantity: str
    channel: str = ""
    turn: int = 0
    """How many channels of this name come before it."""


_NO_SIGNAL = Signal("", "")


def pmu_keys_of(ids: Iterable[object]) -> list[str]:
    return [f"{idcode}.{turn + 1}" if turn else str(idcode) for idcode, turn in numbered(ids)]


def phasor_signals(key: str, pmu: PmuConfig, quantity: str) -> list[Signal]:
    return [Signal(key, quantity, *name) for name in numbered(phasor.name for phasor in pmu.phasors)]


def analog_signals(key: str, pmu: PmuConfig) -> list[Signal]:
    return [Signal(key, "value", *name) for name in numbered(analog.name for analog in pmu.analogs)]


class Signals:
    def __init__(
        self, config: StreamConfig, keys: list[str] | None = None, devices: Sequence[Device | None] = ()
    ) -> None:
        self.config = config
        self.pmus = dict(zip(pmu_keys_of(keys or [pmu.idcode for pmu in config.pmus]), config.pmus, strict=True))
        self.devices = {key: device for key, device in zip(self.pmus, devices, strict=False) if device}
        """Of the PMUs that the device table has."""
        self._renamed = {key for key, device in self.devices.items() if device.own_labels}
        self.names = [Signal(key, quantity) for quantity in QUANTITIES[:2] for key in self.pmus]
        for quantity in QUANTITIES[2:4]:
            self.names += [each for key, pmu in self.pmus.items() for each in phasor_signals(key, pmu, quantity)]
        self.names += [each for key, pmu in self.pmus.items() for each in analog_signals(key, pmu)]
        self.columns = {name: column for column, name in enumerate(self.names)}
        positions = {key: position for position, key in enumerate(self.pmus)}
        self._owners = np.array([positions[name.pmu] for name in self.names], np.int64)

    @cached_property
    def voltages(self) -> dict[str, Signal]:
        """The magnitude of each PMU's main voltage."""
        mains = ((key, pmu, main_voltage(pmu)) for key, pmu in self.pmus.items())
        return {key: phasor_signals(key, pmu, "magnitude")[at] for key, pmu, at in mains if at is not None}

    def phasor(self, name: Signal) -> PhasorChannel:
        return [each for each in self.pmus[name.pmu].phasors if each.name == name.channel][name.turn]

    def voltages_of(self, key: str) -> list[Signal]:
        """The magnitudes of all of a PMU's voltages."""
        if not (pmu := self.pmus.get(key)):
            return []
        names = phasor_signals(key, pmu, "magnitude")
        return [name for name, phasor in zip(names, pmu.phasors, strict=True) if not phasor.is_current]

    def find(self, names: list[Signal]) -> Integers:
        """Their columns. One that is not here gets the last, which is always absent."""
        return np.array([self.columns.get(name, -1) for name in names], np.int64)

    def translated(self, names: list[Signal], other: "Signals") -> list[Signal]:
        """What some signals of another layout are called in this one. The device's own names link the two."""
        renamed = self._renamed | other._renamed
        if not renamed:
            return names
        here = {own: name for name, own in self._own_names(renamed & {name.pmu for name in names}).items()}
        there = other._own_names(renamed & {name.pmu for name in names})
        return [here.get(there[name], _NO_SIGNAL) if name in there else name for name in names]

    def _own_names(self, keys: set[str]) -> dict[Signal, Signal]:
        own: dict[Signal, Signal] = {}
        for key in keys & self.pmus.keys():
            pmu, renames = self.pmus[key], self.devices[key].own_labels if key in self.devices else {}
            labels = [renames.get(label, label) for label in labels_of(pmu)]
            named = [zip(phasor_signals(key, pmu, quantity), labels, strict=False) for quantity in QUANTITIES[2:4]]
            named.append(zip(analog_signals(key, pmu), labels[len(pmu.phasors) :], strict=False))
            own |= {name: Signal(key, name.quantity, label) for each in named for name, label in each}
        return own

    def table(self, batch: Batch) -> Singles:
        """A row for each frame, with angles in degrees. A value whose STAT is not valid is NaN."""
        table = np.empty((len(batch.time), len(self.names) + 1), np.float32)
        _tabulate(Values(*map(np.ascontiguousarray, batch.values)), self._owners, table)
        return table


@kernel
def _tabulate(values: Values, owners: Integers, table: Singles) -> None:
    pmus, phasors = values.stat.shape[1], values.polar.shape[1]
    for row in range(len(table)):
        cells, errors = table[row], 0
        for pmu in range(pmus):
            cells[pmu], cells[pmus + pmu] = _finite(values.frequency[row, pmu]), _finite(values.rocof[row, pmu])
            errors |= values.stat[row, pmu] & DATA_ERROR
        magnitudes, angles, analogs = cells[2 * pmus :], cells[2 * pmus + phasors :], cells[2 * (pmus + phasors) :]
        for at in range(phasors):
            magnitudes[at] = _finite(values.polar[row, at, 0])
            angles[at] = _in_degrees(values.polar[row, at, 1])
        for at in range(values.analogs.shape[1]):
            analogs[at] = _finite(values.analogs[row, at])
        for column in range(len(owners) if errors else 0):
            if values.stat[row, owners[column]] & DATA_ERROR:
                cells[column] = math.nan
        cells[-1] = math.nan


@inline
def _finite(value: float) -> np.float32:
    single = np.float32(value)
    return np.float32(math.nan) if math.isinf(single) else single


@inline
def _in_degrees(radians: float) -> float:
    """As ``cells.degrees`` gives it."""
    angle = math.degrees(radians)
    if abs(angle) > 180.001:
        return (angle + 180) % 360 - 180
    return math.copysign(180, angle) if abs(angle) > 180 else angle
