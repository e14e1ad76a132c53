"""Find a device's rate from its time stamps, and its nominal frequency from its frequency. No I/O."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain, compress

import numpy as np

from pdc.connectors.sttp.subscriber.columns import Lookup, lookup
from pdc.connectors.sttp.subscriber.devices import RemoteDevice
from pdc.connectors.sttp.subscriber.options import LONGEST_PERIOD, MAX_RATE, SourceOptions
from protocol.c37118.status import DATA_ERROR
from protocol.kernels import Flags
from protocol.sttp.flags import stat_of_flags
from protocol.sttp.measurements import TICKS_MASK, TICKS_PER_SECOND, UNIX_EPOCH, Measurements

_ENOUGH_STAMPS, _ENOUGH_IF_SLOW = 12, 3
_USUAL_RATES = (1, 2, 5, 10, 12, 15, 20, 24, 25, 30, 48, 50, 60, 100, 120, 200, 240)
_EXACT, _CUT = 20, 10_020  # ticks by which a stamp may miss: a device's rounding, and that to whole milliseconds


@lru_cache(maxsize=64)  # Most devices have the same stamps.
def rate_of(stamps: tuple[int, ...]) -> int:
    """The rate whose period is the smallest step of these ascending ticks, and whose grid they are on; or else 0."""
    ticks = np.array(stamps) - UNIX_EPOCH
    step = int(np.diff(ticks).min())
    if step > 1.5 * TICKS_PER_SECOND:
        seconds = round(step / TICKS_PER_SECOND)
        return (
            -seconds
            if seconds <= LONGEST_PERIOD and ((ticks + _CUT) % (seconds * TICKS_PER_SECOND) <= 2 * _CUT).all()
            else 0
        )
    rates = np.arange(1, MAX_RATE + 1)
    rates = rates[abs(TICKS_PER_SECOND / rates - step) <= _CUT]
    frames = ticks % TICKS_PER_SECOND * rates[:, None] / TICKS_PER_SECOND
    misses = abs(frames - np.rint(frames)).max(axis=1) * TICKS_PER_SECOND / rates
    fits = [
        (miss > _EXACT, rate not in _USUAL_RATES, rate)
        for rate, miss in zip(rates.tolist(), misses.tolist(), strict=True)
        if miss <= min(_CUT, TICKS_PER_SECOND / rate / 4)
    ]
    return min(fits)[-1] if fits else 0


class Observer:
    """Watches two signals of each device until it knows its rate and nominal frequency, which outlast a connection.

    A stated rate is checked too, since openPDC's is typed in by hand, and is 30 until then.
    """

    def __init__(self, options: SourceOptions) -> None:
        self._options = options
        self.rates: dict[tuple[str, int], int] = {}
        """By acronym and stated rate, so that a newly stated one is believed until it is checked."""
        self.nominals: dict[str, int] = {}
        self.watch([], {})

    def watch(self, devices: Sequence[RemoteDevice], indexes: Mapping[bytes, int]) -> None:
        keys = [(device.acronym, device.rate) for device in devices]
        self.rates = {key: self.rates[key] for key in keys if key in self.rates}
        self.nominals = {acronym: self.nominals[acronym] for acronym, _ in keys if acronym in self.nominals}
        self._keys, self._positions = keys, {acronym: at for at, (acronym, _) in enumerate(keys)}
        self._stamps: dict[int, set[int]] = {}
        frequencies = {each.signals.frequency[0]: at for at, each in enumerate(devices) if each.signals.frequency[0]}
        others = {next(filter(None, chain(each.signals.polar, *each.signals))): at for at, each in enumerate(devices)}
        self._timed, self._frequencies = lookup(frequencies | others, indexes), lookup(frequencies, indexes)
        # Each has a last place, which the lookup's -1 finds.
        self._wants_rate = np.array([not self._options.rate] * len(devices) + [False])
        self._wants_nominal = np.array([self._lacks_nominal(each) for each in devices] + [False])

    def _lacks_nominal(self, device: RemoteDevice) -> bool:
        """Whether it is not given, but can be found."""
        return bool(device.signals.frequency[0]) and not (self._options.nominal or device.pmu.nominal)

    def doubt(self, acronym: str) -> None:
        """Find this device's rate again."""
        self._wants_rate[self._positions[acronym]] = not self._options.rate

    def see(self, measurements: Measurements) -> bool:
        """Returns whether it has learnt anything."""
        is_news = self._see_frequencies(measurements) if self._wants_nominal.any() else False
        return (self._see_stamps(measurements) if self._wants_rate.any() else False) or is_news

    def _see_frequencies(self, measurements: Measurements) -> bool:
        devices, seen = _of_wanted(measurements, self._frequencies, self._wants_nominal)
        if not devices:
            return False
        is_news, is_good = False, stat_of_flags(seen.flags) & DATA_ERROR == 0
        for at, hertz in dict(compress(zip(devices, seen.values.tolist(), strict=True), is_good)).items():
            if 45 < hertz < 65:
                acronym, nominal = self._keys[at][0], 50 if hertz < 55 else 60
                is_news |= self.nominals.get(acronym) != nominal
                self.nominals[acronym], self._wants_nominal[at] = nominal, False
        return is_news

    def _see_stamps(self, measurements: Measurements) -> bool:
        is_news, (devices, seen) = False, _of_wanted(measurements, self._timed, self._wants_rate)
        for at, ticks in zip(devices, (seen.ticks & TICKS_MASK).tolist(), strict=True):
            if len(stamps := self._stamps.setdefault(at, set())) < 4 * _ENOUGH_STAMPS:
                stamps.add(ticks)
        for at in set(devices):
            stamps = self._stamps[at]
            is_slow = len(stamps) >= _ENOUGH_IF_SLOW and max(stamps) - min(stamps) >= 2 * TICKS_PER_SECOND
            # A gap among a few stamps is no reason to doubt a stated rate.
            if len(stamps) >= _ENOUGH_STAMPS or (is_slow and not self._keys[at][1]):
                is_news |= self._conclude(at)
                self._wants_rate[at] = False
                del self._stamps[at]
        return is_news

    def hurry(self) -> None:
        """For a device with no rate yet, make do with the stamps so far. It is still watched."""
        for at, stamps in self._stamps.items():
            if len(stamps) > 1 and not (self._keys[at][1] or self._keys[at] in self.rates):
                self._conclude(at)

    def _conclude(self, at: int) -> bool:
        key, rate = self._keys[at], rate_of(tuple(sorted(self._stamps[at])))
        is_new = rate not in (0, self.rates.get(key, key[1]))
        if is_new:
            self.rates[key] = rate
        return is_new


def _of_wanted(measurements: Measurements, device_of: Lookup, is_wanted: Flags) -> tuple[list[int], Measurements]:
    """Those that are of the wanted devices, after the device of each."""
    indexes = measurements.indexes.view(np.uint32)  # A negative one is then beyond the last.
    rows = np.flatnonzero(is_wanted.take(device_of.take(indexes, mode="clip")))
    return device_of[indexes[rows]].tolist(), measurements.rows(rows)
