"""JSON Lines, with a record for each frame."""

from pathlib import Path

from protocol.batches.shapes import PerConfig
from protocol.c37118.decoder import Batch
from protocol.formats.record import RecordFormat
from protocol.formats.writers.base import TextWriter, in_blocks


class JsonlWriter(TextWriter):
    def __init__(self, path: Path | None) -> None:
        super().__init__(path)
        self._formats = PerConfig(RecordFormat)

    def write(self, batch: Batch) -> None:
        for block in in_blocks(batch):
            self._put(self._formats(batch.config).lines(block))
