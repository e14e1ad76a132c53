"""Interleaved binary samples, in the formats that ALSA and sox name: ``s16le``, ``u8``, ``s24be``, ``f32le``."""

import re
from typing import NamedTuple

import numpy as np

from protocol.kernels import Doubles

_NAME = re.compile(r"(s|u|f|float)(8|16|24|32|64)(3)?(le|be)?")


class SampleFormat(NamedTuple):
    kind: str
    """``s``, ``u`` or ``f``."""
    size: int
    order: str = "<"

    @classmethod
    def named(cls, name: str) -> "SampleFormat":
        if re.fullmatch(r"[su]24_[lb]e", name.strip().lower()):
            raise ValueError(f"ALSA's {name} is padded to four bytes: write s24le for three, or s32le with bits = 24")
        match = _NAME.fullmatch(name.lower().replace("_", "").replace("-", "").strip())
        sizes = ("32", "64") if match and match[1][0] == "f" else ("8", "16", "24", "32")
        if not match or match[2] not in sizes:
            raise ValueError(f"{name!r:.40} is not a sample format like s16le, s24be, s32le, u8, u16le or f32le")
        return cls(match[1][0], int(match[2]) // 8, ">" if match[4] == "be" else "<")

    def limits(self, bits: int | None = None) -> tuple[float, float]:
        """The ends of the range, at which a sample is clipped. A float has none."""
        span = 2.0 ** (bits or 8 * self.size)
        return {"s": (-span / 2, span / 2 - 1), "u": (0, span - 1), "f": (-np.inf, np.inf)}[self.kind]

    def decode(self, data: bytes, channels: int) -> Doubles:
        """Shaped (channels, samples). What is not finite becomes NaN."""
        code = {"s": "i", "u": "u", "f": "f"}[self.kind]
        if self.size == 3:
            wide = np.zeros((len(data) // 3, 4), np.uint8)
            wide[:, slice(1, 4) if self.order == "<" else slice(3)] = np.frombuffer(data, np.uint8).reshape(-1, 3)
            values = wide.view(f"{self.order}{code}4") >> 8
        else:
            values = np.frombuffer(data, f"{self.order}{code}{self.size}")
        with np.errstate(invalid="ignore"):
            samples = np.array(values.reshape(-1, channels).T, float, order="C")
        if self.kind == "f":
            samples[~(abs(samples) < 1e30)] = np.nan
        return samples
