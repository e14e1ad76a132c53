"""WAV and FLAC. Integer samples are given in counts, and floats as they are.

Plain WAV is read here, so that it needs no extra and a file that was cut short can be reported.
"""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from pmu.waveforms.base import Block, Channel, Recording, flat_tops
from pmu.waveforms.pcm import SampleFormat
from protocol.errors import InputError, require
from protocol.formats.encodings import reading
from protocol.kernels import Doubles

MAX_CHANNELS = 1024
_CHUNK_VALUES = 2**17
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_UNKNOWN_SIZES = (0, 0x7FFFFFFF, 0x7FFFF000, 0x80000000, 0xFFFFFFFF)  # What recorders write when they cannot seek back.


class AudioRecording(Recording):
    def __init__(self, path: Path, sample_rate: float | None) -> None:
        self.path = path
        self._format: SampleFormat | None = None
        with reading(path) as file:
            header = self._wav_header(file) if file.read(4) in (b"RIFF", b"RF64") else None
        kind, channels, rate, self._declared = header or self._library_header()
        if not 0 < channels <= MAX_CHANNELS or not rate:
            raise InputError(f"{path}: its header declares {channels:,} channels at {rate:,} samples/s")
        self._rate = sample_rate or float(rate)
        unit = "" if np.isinf(self._limits[1]) else "counts"
        super().__init__(path, kind, [Channel(f"ch{n}", unit) for n in range(channels)])

    def blocks(self) -> Iterator[Block]:
        count = 0
        for samples in self._plain(self._format) if self._format else self._decoded():
            times = (count + np.arange(samples.shape[1])) / self._rate
            suspect = flat_tops((samples <= self._limits[0]) | (samples >= self._limits[1]))
            yield Block(0, times, samples, self._rate, count > 0, suspect)
            count += len(times)
        if not count:
            raise InputError(f"{self.path} holds no samples")
        if count < self._declared:
            self.note(f"it is cut short: it holds {count:,} of the {self._declared:,} samples that it declares")

    def _wav_header(self, file: BinaryIO) -> tuple[str, int, int, int] | None:
        """None for a coding that is left to the library."""
        file.seek(12)
        layout = b""
        for _ in range(1000):
            if len(head := file.read(8)) < 8:
                break
            name, size = struct.unpack("<4sI", head)
            if name == b"data" and len(layout) >= 16:
                coding, channels, rate, _, frame, bits = struct.unpack_from("<HHIIHH", layout)
                coding = int.from_bytes(layout[24:26], "little") if coding == _EXTENSIBLE else coding
                width = frame // max(channels, 1)
                if width not in {_PCM: (1, 2, 3, 4), _FLOAT: (4, 8)}.get(coding, ()) or frame != width * channels:
                    return None
                self._format = SampleFormat("f" if coding == _FLOAT else "s" if width > 1 else "u", width)
                self._limits = self._format._replace(kind="f" if coding == _FLOAT else "s").limits()
                self._offset = file.tell()
                return f"WAV, {bits} bits", channels, rate, 0 if size in _UNKNOWN_SIZES else size // frame
            start = file.tell()
            layout = file.read(min(size, 40)) if name == b"fmt " else layout
            file.seek(start + size + size % 2)
        raise InputError(f"{self.path} is cut short or damaged: it ends before its samples")

    def _plain(self, coding: SampleFormat) -> Iterator[Doubles]:
        channels = len(self.channels)
        frame = channels * coding.size
        with reading(self.path) as file:
            there = (file.seek(0, 2) - self._offset) // frame
            total, step = min(self._declared or there, there), max(_CHUNK_VALUES // channels, 1)
            file.seek(self._offset)
            for start in range(0, total, step):
                data = file.read(min(step, total - start) * frame)
                self.done = min((start + step) / total, 1)
                if len(data) >= frame:
                    yield coding.decode(data[: len(data) // frame * frame], channels) - 128 * (coding.kind == "u")

    def _library_header(self) -> tuple[str, int, int, int]:
        require("soundfile", "audio", f"{self.path}: its coding")
        try:
            import soundfile
        except OSError:
            raise InputError(f"{self.path}: its coding needs libsndfile: on Debian, apt install libsndfile1") from None
        try:
            info = soundfile.info(self.path)
        except RuntimeError as error:
            raise InputError(f"{self.path} is cut short or damaged: {getattr(error, 'error_string', error)}") from None
        bits = {"PCM_S8": 8, "PCM_U8": 8, "PCM_24": 24, "PCM_32": 32, "FLOAT": 0, "DOUBLE": 0}.get(info.subtype, 16)
        self._limits = SampleFormat("s" if bits else "f", bits // 8).limits()
        return info.format, info.channels, info.samplerate, info.frames if info.frames < 2**62 else 0

    def _decoded(self) -> Iterator[Doubles]:
        import soundfile

        scale, count = 1.0 if np.isinf(self._limits[0]) else -self._limits[0], 0
        try:
            with soundfile.SoundFile(self.path) as file:
                # Small reads, because one that meets damage is lost whole.
                while len(samples := file.read(4096, always_2d=True)):
                    count += len(samples)
                    self.done = min(count / max(self._declared, 1), 1)
                    yield np.where(abs(samples.T) < 1e30, samples.T, np.nan) * scale
        except RuntimeError:
            self.note(f"it cannot be decoded beyond sample {count:,}")
