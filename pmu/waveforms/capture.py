"""Sampled values in a pcap or pcapng file."""

from collections.abc import Iterator
from itertools import groupby, islice
from pathlib import Path

from pmu.waveforms.base import Block, Recording
from pmu.waveforms.merging import CHANNELS, NOMINALS, MergingUnit
from protocol.errors import InputError
from protocol.formats.encodings import reading
from protocol.formats.packets import DamagedFile, read_packets

# Where the EtherType lies, for Ethernet and for what `tcpdump -i any` first wrote. Its second form has it in front.
_TYPE_AT = {1: 12, 113: 14, 276: 0}
_MAX_NOTES = 10
_LATEST = 2**62


class CaptureRecording(Recording):
    def __init__(self, path: Path, stream: str | None, sample_rate: float | None) -> None:
        super().__init__(path, "IEC 61850-9-2LE", CHANNELS)
        self._stream = stream
        self._rate = round(sample_rate) if sample_rate else None
        first = next(self.blocks())
        self.nominal = NOMINALS.get(round(first.rate))

    def blocks(self) -> Iterator[Block]:
        unit = MergingUnit(
            self._stream, self._rate, lambda note: self.note(note) if len(self.notes) < _MAX_NOTES else None
        )
        packets, found = self._packets(), False
        while True:
            some = list(islice(packets, 4096))
            blocks = [] if some else unit.feed([], last=True)
            for type_at, group in groupby(some, lambda packet: packet[0]):
                blocks += unit.feed([packet[1:] for packet in group], type_at)
            if unit.contradicted is not None:
                raise InputError(f"{self.path}: smpCnt does not count {self._rate:,} samples a second; give no rate")
            self.station, found = unit.stream or self.station, found or bool(blocks)
            yield from blocks
            if not some:
                break
        if not found:
            if self._stream and unit.others:
                cause = f"has no stream {self._stream!r}, only {', '.join(map(repr, sorted(unit.others))):.300}"
            elif unit.stream is not None and not self._stream:
                cause = "has too few sampled values to show their rate; give --sample-rate"
            else:
                cause = "has no IEC 61850-9-2LE sampled values"
            raise InputError("; ".join([f"{self.path} {cause}", *self.notes]))

    def _packets(self) -> Iterator[tuple[int, int, bytes]]:
        with reading(self.path) as file:
            size = max(file.seek(0, 2), 1)
            file.seek(0)
            try:
                for count, (link_type, time, packet) in enumerate(read_packets(file, file.read(4))):
                    if not count % 1024:
                        self.done = file.tell() / size
                    if link_type in _TYPE_AT and time < _LATEST:
                        yield _TYPE_AT[link_type], time, packet[:2] + packet[20:] if link_type == 276 else packet
            except DamagedFile as error:
                self.note(f"it is cut short or damaged: {error}")
