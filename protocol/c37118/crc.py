"""CRC-CCITT for kernels (C37.118.2 annex B). Python code calls ``binascii.crc_hqx``."""

from binascii import crc_hqx

import numpy as np

from protocol.c37118.wire import load_u8, load_u16
from protocol.kernels import Bytes, inline

# Slicing by 8: row k holds the CRC of each byte followed by k zero bytes.
_SLICES = np.array([[crc_hqx(bytes([b]) + bytes(k), 0) for b in range(256)] for k in range(8)], np.uint16)


@inline
def crc(buffer: Bytes, at: int, size: int) -> int:
    """The CRC of ``size`` bytes. Over a whole good frame it is 0."""
    state = 0xFFFF
    end = at + size
    while at + 8 <= end:
        # The six look-ups that do not need the state come first, so that they overlap the last round.
        rest = (
            _SLICES[5, load_u8(buffer, at + 2)]
            ^ _SLICES[4, load_u8(buffer, at + 3)]
            ^ _SLICES[3, load_u8(buffer, at + 4)]
            ^ _SLICES[2, load_u8(buffer, at + 5)]
            ^ _SLICES[1, load_u8(buffer, at + 6)]
            ^ _SLICES[0, load_u8(buffer, at + 7)]
        )
        state ^= load_u16(buffer, at)
        state = int(rest ^ _SLICES[7, (state >> 8) & 0xFF] ^ _SLICES[6, state & 0xFF]) & 0xFFFF
        at += 8
    while at < end:
        state = ((state << 8) ^ int(_SLICES[0, ((state >> 8) ^ load_u8(buffer, at)) & 0xFF])) & 0xFFFF
        at += 1
    return state
