"""The devices of one rate as a stream, with a column for each signal. No I/O."""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise

import numpy as np
from numpy.typing import NDArray

from pdc.connectors.sttp.subscriber.devices import RemoteDevice, SignalIds
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.c37118.layout import Values
from protocol.c37118.slots import slot_times
from protocol.c37118.status import ABSENT, BY_ARRIVAL, CONFIG_CHANGE, DATA_ERROR, PMU_ERROR, UNSYNCHRONISED
from protocol.kernels import Flags, Integers, Singles
from protocol.sttp.flags import StateFlags, stat_of_flag_signal, stat_of_flags

Lookup = NDArray[np.int32]
"""A number for each index of a signal index cache, or -1. The last is always -1, and stands for all beyond."""


def lookup(numbers: Mapping[bytes, int], indexes: Mapping[bytes, int]) -> Lookup:
    """From a number and an index for each GUID."""
    places = [indexes[guid] for guid in numbers]
    table = np.full(max(places, default=0) + 2, -1, np.int32)
    table[places] = list(numbers.values())
    return table


class SignalColumns:
    """Says which column of a stream each signal has, and turns rows of those columns into a batch.

    The columns run kind by kind, and through the PMUs within each kind, as a batch's arrays do.
    """

    def __init__(self, idcode: int, rate: int, devices: Sequence[RemoteDevice]) -> None:
        self.devices = devices
        self.config = StreamConfig(idcode, rate, tuple(device.pmu for device in devices))
        kinds = [
            [(guid, pmu) for pmu, device in enumerate(devices) for guid in device.signals[kind]]
            for kind in range(len(SignalIds._fields))
        ]
        columns = [column for kind in kinds for column in kind]
        self.of_guid = {guid: column for column, (guid, _) in enumerate(columns) if guid}
        self.pmu_of = np.array([pmu for _, pmu in columns], np.int32)
        self.is_subscribed = np.array([bool(guid) for guid, _ in columns])
        self._lack_stat = np.flatnonzero([not device.has_stat for device in devices])
        self._spans = [slice(*span) for span in pairwise([0, *accumulate(map(len, kinds))])]

    def batch(self, slots: Integers, values: Singles, flags: StateFlags, is_present: Flags) -> Batch:
        """``values`` has NaN for what did not come. The other two have a column for each PMU."""
        with np.errstate(invalid="ignore"):
            words, frequency, rocof, polar, analogs, digitals = (values[:, s].astype(np.float64) for s in self._spans)
            words[:, self._lack_stat] -= words[:, self._lack_stat] % 2**16
            polar = polar.reshape(len(slots), -1, 2)
            degrees = polar[..., 1]
            polar[..., 1] = np.radians(degrees - 360 * np.rint(degrees / 360))

        stat = stat_of_flag_signal(np.where(words == words, words, 0).astype(np.float32))
        # "Placed by arrival" says already that the time is bad.
        stat |= stat_of_flags(flags) & ~((stat & BY_ARRIVAL != 0) * np.uint16(UNSYNCHRONISED))
        # Neither STAT nor a digital word can be NaN, so the lack of one makes the whole PMU unfit for use.
        is_word = (digitals >= 0) & (digitals <= 0xFFFF)
        is_lacking = np.isnan(words) & self.is_subscribed[self._spans[0]]
        rows, lacking = np.nonzero(~is_word)
        is_lacking[rows, self.pmu_of[self._spans[-1]][lacking]] = True
        stat[is_lacking & (stat & DATA_ERROR == 0)] |= PMU_ERROR
        stat[~is_present] = ABSENT
        stat &= 0xFFFF ^ CONFIG_CHANGE  # It is notice of a change in some other stream.

        arrays = Values(stat, polar, frequency, rocof, analogs, np.where(is_word, digitals, 0).astype(np.uint16))
        return Batch(self.config, slot_times(slots, self.config.rate), np.zeros(len(slots), np.uint8), arrays)
