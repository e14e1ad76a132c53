"""CFG-3 fragments.

The standard does not say where a fragment is cut, and two readings exist. In the plain one each
fragment is a whole frame with its own CRC; that is what we send. In the Grid Protection
Alliance's (openPDC), fragments have no CRC of their own: one CRC ends the last, and covers the
first fragment's 16 leading bytes and every slice. Both are read.
"""

from protocol.c37118.frames import BODY_OFFSET, ENVELOPE_SIZE, FrameType, Stamp, crc_is_good, pack
from protocol.errors import FrameError

MAX_CONFIG_SIZE = 4 * 2**20
"""A full data frame of PMUs with 16-byte names needs about 0.4 MB."""

_WHOLE, _LAST = 0, 0xFFFF
_SLICE_OFFSET = BODY_OFFSET + 2
# The largest slice whose frame still fits one UDP datagram.
_SLICE_SIZE = 65507 - ENVELOPE_SIZE - 2


def split(idcode: int, stamp: Stamp, body: bytes) -> list[bytes]:
    slices = [body[at : at + _SLICE_SIZE] for at in range(0, len(body), _SLICE_SIZE)]
    indexes = [_WHOLE] if len(slices) == 1 else [*range(1, len(slices)), _LAST]
    return [
        pack(FrameType.CFG3, idcode, stamp, index.to_bytes(2) + part)
        for index, part in zip(indexes, slices, strict=True)
    ]


def is_fragment(frame: bytes | bytearray) -> bool:
    return frame[1] >> 4 == FrameType.CFG3 and frame[BODY_OFFSET:_SLICE_OFFSET] != b"\0\0"


class FragmentCollector:
    """Collects the fragments of one configuration at a time."""

    def __init__(self) -> None:
        self._frames: list[bytes] = []
        self._size = 0

    def add(self, frame: bytes) -> tuple[bytes, list[bytes]] | None:
        """Once the configuration is whole: its bytes from TIME_BASE on, and the frames that held them."""
        index = int.from_bytes(frame[BODY_OFFSET:_SLICE_OFFSET])
        if index == _WHOLE:
            return frame[_SLICE_OFFSET:-2], [frame]
        frames, size = ([], 0) if index == 1 else (self._frames, self._size)
        self._frames, self._size = [], 0
        in_series = index == 1 or (frames and frames[0][4:6] == frame[4:6] and index in (len(frames) + 1, _LAST))
        if not in_series:
            raise FrameError(f"CFG-3 fragment {index} came without the one before it")
        if size + len(frame) > MAX_CONFIG_SIZE:
            raise FrameError(f"a CFG-3 is over the limit of {MAX_CONFIG_SIZE:,} bytes")
        frames.append(frame)
        if index != _LAST:
            self._frames, self._size = frames, size + len(frame)
            return None
        if all(map(crc_is_good, frames)):
            return b"".join(part[_SLICE_OFFSET:-2] for part in frames), frames
        joined = frames[0] + b"".join(part[_SLICE_OFFSET:] for part in frames[1:])
        if not crc_is_good(joined):
            raise FrameError("a fragmented CFG-3 has a bad CRC")
        return joined[_SLICE_OFFSET:-2], frames
