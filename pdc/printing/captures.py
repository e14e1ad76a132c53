"""Write the data frames of a capture, in bounded memory."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from pdc.batches.choice import Choice
from pdc.printing.writers import Output
from protocol.batches.shapes import PerConfig, Reshaper
from protocol.c37118.config import StreamConfig
from protocol.c37118.decoder import Batch
from protocol.errors import InputError
from protocol.formats.capture import Capture
from protocol.formats.stretches import Stream
from protocol.formats.styles import CsvLayout, ExportStyle
from protocol.kernels import Integers
from protocol.log import log

_STRETCH_BYTES = 2**22
_MAX_CONFIGS = 65536  # that a choice is checked against


def print_capture(
    path: Path,
    choice: Choice,
    style: ExportStyle | None,
    output: Path | None,
    layout: CsvLayout | None = None,
    config: Path | None = None,
) -> None:
    target, capture = Output(style, output, layout, list(filter(None, (path, config)))), Capture(path, config)
    chosen, configs = Reshaper(choice.of), dict[StreamConfig, None]()
    note = PerConfig(configs.setdefault)

    def wanted() -> Iterator[tuple[list[Batch], Integers]]:
        for streams, frames, order in capture.stretches(_STRETCH_BYTES):
            if choice.is_everything:
                yield list(map(Stream.decode, streams, frames)), order
                continue
            for stream in streams[: max(_MAX_CONFIGS - len(configs), 0)]:
                note(stream.config)
            kept = np.array([bool(chosen.config(stream.config).pmus) for stream in streams])
            if kept.any():
                batches = [chosen(streams[index].decode(frames[index])) for index in np.flatnonzero(kept)]
                yield batches, (np.cumsum(kept) - 1)[order[kept[order]]]

    stretches = wanted()
    if (first := next(stretches, None)) is None:
        raise InputError(f"{path}: {choice.unmatched(configs)}") if configs else capture.no_data()
    with target.open() as writer:
        if writer.has_header and path.is_file():  # A first pass gives one header for the whole file.
            declare = PerConfig(lambda each: writer.declare(chosen.config(each)))
            for stretch in Capture(path, config).stretches(_STRETCH_BYTES):
                for stream in stretch.streams:
                    declare(stream.config)
        for batches, order in chain([first], stretches):
            if len(batches) == 1:
                writer.write(batches[0])
            else:
                writer.write_interleaved(batches, order)
    for problem in capture.problems():
        log.warning("%s", f"{path}: skipped {problem}")
    if configs and (unmatched := choice.unmatched(configs)):
        raise InputError(f"{path}: {unmatched}")
