"""Apply the device table to whole data frames, for a reader that has no aligner to choose their columns. No I/O."""

from dataclasses import replace

import numpy as np

from pdc.devices.table import Block, DeviceTable
from protocol.c37118.config import FLOAT_ANALOGS, FLOAT_FREQUENCY, FLOAT_PHASORS, StreamConfig
from protocol.c37118.frames import BODY_OFFSET, with_crc


class Trimmer:
    """Cuts what a table drops out of one configuration's frames. The other bytes stay as they are."""

    def __init__(self, config: StreamConfig, table: DeviceTable) -> None:
        self.blocks = list(map(table.apply, config.pmus))
        self.config = replace(config, pmus=tuple(block.pmu for block in self.blocks if block.pmu))
        """That of the trimmed frames."""
        kept = np.concatenate([np.ones(BODY_OFFSET, bool), *map(_kept_bytes, self.blocks)])
        self._positions = None if kept.all() else np.flatnonzero(kept)

    def trim(self, frame: bytes) -> bytes:
        if self._positions is None:
            return frame
        rest = np.frombuffer(frame, np.uint8)[self._positions].tobytes()
        return with_crc(rest[:2] + self.config.data_size.to_bytes(2) + rest[4:])


def _kept_bytes(block: Block) -> np.ndarray:
    if not block.kept:
        return np.full(block.whole.block_size, block.pmu is not None)
    form, (phasors, analogs, digitals) = block.whole.format, block.kept
    fields = [
        ([True], 2),
        (phasors, 8 if form & FLOAT_PHASORS else 4),
        ([True], 8 if form & FLOAT_FREQUENCY else 4),
        (analogs, 4 if form & FLOAT_ANALOGS else 2),
        (digitals, 2),
    ]
    return np.concatenate([np.repeat(np.array(kept, bool), size) for kept, size in fields])
