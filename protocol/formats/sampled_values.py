"""Frames of IEC 61850-9-2 sampled values, with the 9-2LE data set of four currents and four voltages. No I/O.

A frame is Ethernet, perhaps VLAN tags, the type 0x88BA, an 8-byte header, and then BER: a savPdu that holds a
sequence of ASDUs, one for each sample.
"""

from collections.abc import Iterator
from typing import NamedTuple

from protocol.errors import FrameError

ETHERTYPE = 0x88BA
DATA_SIZE = 64
"""Eight pairs of a 32-bit value and a 32-bit quality."""
GLOBAL_CLOCK = 2
"""The smpSynch of a merging unit that follows UTC. 1 is a local clock, and 0 none."""

# The bits of a quality word
VALIDITY, INVALID = 0x3, 0x1
OVERFLOW, OUT_OF_RANGE, FAILURE, TEST = 0x4, 0x8, 0x40, 0x800

_VLAN_TYPES = (0x8100, 0x88A8)
_SIMULATED = 0x80
_PDU, _ASDUS, _ASDU = 0x60, 0xA2, 0x30
_SV_ID, _COUNT, _SYNCH, _DATA = 0x80, 0x82, 0x85, 0x87
_MAX_SHAPES = 256


class Sample(NamedTuple):
    stream: str
    """The svID."""
    number: int
    """smpCnt, which starts again at each second."""
    synch: int
    simulated: bool
    data: bytes


class _Shape(NamedTuple):
    """A frame's bytes apart from its counts, flags and values, and where those lie."""

    mask: int
    pattern: int
    asdus: list[tuple[str, slice, slice, slice]]
    simulated: bool


class SampleParser:
    """A stream's frames all have one shape, so only the first is taken apart."""

    def __init__(self) -> None:
        self._shapes: dict[bytes, _Shape] = {}

    def parse(self, frame: bytes, type_at: int = 12) -> list[Sample]:
        """Nothing for another protocol's frame, and ``FrameError`` for a damaged one."""
        key = frame[: type_at + 8]
        shape = self._shapes.get(key)
        if (
            not shape
            or int.from_bytes(frame, "little") & shape.mask != shape.pattern
            or len(frame) < shape.asdus[-1][3].stop
        ):
            if not (shape := _shape_of(frame, type_at)):
                return []
            if len(self._shapes) >= _MAX_SHAPES:
                self._shapes.clear()
            self._shapes[key] = shape
        return [
            Sample(stream, int.from_bytes(frame[count]), int.from_bytes(frame[synch]), shape.simulated, frame[data])
            for stream, count, synch, data in shape.asdus
        ]


def _shape_of(frame: bytes, at: int) -> _Shape | None:
    while int.from_bytes(frame[at : at + 2]) in _VLAN_TYPES:
        at += 4
    if int.from_bytes(frame[at : at + 2]) != ETHERTYPE:
        return None
    tag, pdu = next(_elements(frame, slice(at + 10, len(frame))), (0, slice(0)))
    sequence = dict(_elements(frame, pdu)).get(_ASDUS) if tag == _PDU else None
    if not sequence:
        raise FrameError("a sampled-value frame has no ASDUs")
    mask, asdus = bytearray(b"\xff" * pdu.stop), []
    for tag, asdu in _elements(frame, sequence):
        fields = dict(_elements(frame, asdu)) if tag == _ASDU else {}
        if not {_SV_ID, _COUNT, _DATA} <= fields.keys() or not 0 < len(frame[fields[_COUNT]]) <= 4:
            raise FrameError("an ASDU lacks its svID, smpCnt or data")
        stream = frame[fields[_SV_ID]].decode(errors="replace").rstrip("\0")
        if (size := len(frame[fields[_DATA]])) != DATA_SIZE:
            raise FrameError(f"stream {stream!r:.40} has {size} bytes of data, not the {DATA_SIZE} of 9-2LE")
        asdus.append((stream, fields[_COUNT], fields.get(_SYNCH, slice(0)), fields[_DATA]))
        for tag, span in fields.items():
            if tag != _SV_ID:
                mask[span] = bytes(span.stop - span.start)
    if not asdus:
        raise FrameError("a sampled-value frame has no ASDUs")
    bits = int.from_bytes(mask, "little")
    return _Shape(bits, int.from_bytes(frame, "little") & bits, asdus, bool(frame[at + 6] & _SIMULATED))


def _elements(frame: bytes, span: slice) -> Iterator[tuple[int, slice]]:
    at = span.start
    while at + 2 <= span.stop:
        tag, size, at = frame[at], frame[at + 1], at + 2
        if size & 0x80:
            size, at = int.from_bytes(frame[at : at + (size & 0x7F)]), at + (size & 0x7F)
        if at + size > span.stop:
            raise FrameError("a sampled-value frame is cut short")
        yield tag, slice(at, at + size)
        at += size
