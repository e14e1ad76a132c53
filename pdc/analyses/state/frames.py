"""The estimates as C37.118 frames: a PMU's block for each bus, marked as calculated."""

import math

import numpy as np

from protocol.c37118.config import (
    POSITIVE_SEQUENCE,
    PSEUDO_PHASOR,
    AnalogChannel,
    PhasorChannel,
    PmuConfig,
    StreamConfig,
)
from protocol.c37118.decoder import Batch
from protocol.c37118.frames import MAX_IDCODE
from protocol.c37118.layout import Values
from protocol.c37118.status import ABSENT, CLOCK_CODE, MODIFIED
from protocol.network.case import Case
from protocol.network.flow import Phasors


class EstimateFrames:
    """Makes batches of estimates. A block's id is its bus's number, or its place in the case if any is too large."""

    def __init__(self, case: Case, measured: StreamConfig) -> None:
        nominal = measured.pmus[0].nominal if measured.pmus else case.nominal  # A MATPOWER file states none.
        buses = case.buses[: min(len(case.sites), MAX_IDCODE)]
        are_ids = all(1 <= bus.bus <= MAX_IDCODE for bus in buses)
        has_kv = ["kv" in bus.model_fields_set for bus in buses]
        self._volts = np.where(has_kv, [1000 * bus.kv / math.sqrt(3) for bus in buses], 1)
        phasors = [
            (PhasorChannel(name, component=POSITIVE_SEQUENCE, modifications=PSEUDO_PHASOR),)
            for name in ("V1 EST PU", "V1 EST")
        ]
        analogs = (AnalogChannel("VM PU", kind=1),)
        pmus = (
            PmuConfig(bus.bus if are_ids else at, f"EST {bus.bus}", nominal, phasors=phasors[known], analogs=analogs)
            for at, (bus, known) in enumerate(zip(buses, has_kv, strict=True), 1)
        )
        self.config = StreamConfig(1, measured.rate, tuple(pmus))

    def batch(self, measured: Batch, voltages: Phasors) -> Batch:
        """The estimator has no frequency, so FREQ and DFREQ are absent. No unlocked PMU is in an estimate."""
        voltages = voltages[:, : len(self._volts)]
        sizes, absent = np.asarray(abs(voltages), np.float64), np.full(voltages.shape, np.nan)
        stat = np.where(np.isnan(sizes), ABSENT, MODIFIED).astype(np.uint16)
        polar = np.stack([sizes * self._volts, np.angle(voltages)], axis=-1)
        values = Values(stat, polar, absent, absent, sizes, np.zeros((len(sizes), 0), np.uint16))
        return Batch(self.config, measured.time, measured.time_quality & ~np.uint8(CLOCK_CODE), values)
