"""The envelope that every frame shares, and the header and command frames (C37.118.2, 6.2, 6.5, 6.6)."""

import struct
from binascii import crc_hqx
from enum import IntEnum
from typing import NamedTuple

from protocol.errors import FrameError, UnsupportedVersion

SYNC = 0xAA
BODY_OFFSET = 14
ENVELOPE_SIZE = 16
MAX_FRAME_SIZE = 65535
MAX_IDCODE = 65534

_HEAD = struct.Struct(">BBHHII")


class FrameType(IntEnum):
    DATA = 0
    HEADER = 1
    CFG1 = 2
    CFG2 = 3
    COMMAND = 4
    CFG3 = 5


class Command(IntEnum):
    DATA_OFF = 1
    DATA_ON = 2
    SEND_HEADER = 3
    SEND_CFG1 = 4
    SEND_CFG2 = 5
    SEND_CFG3 = 6
    EXTENDED = 8


class Stamp(NamedTuple):
    """A time as frames carry it: ``soc + fraction / TIME_BASE`` seconds of UTC."""

    soc: int
    fraction: int = 0
    time_quality: int = 0

    @classmethod
    def at(cls, nanoseconds: int, time_base: int) -> "Stamp":
        soc, rest = divmod(nanoseconds, 10**9)
        return cls(soc, rest * time_base // 10**9)


class Envelope(NamedTuple):
    type: FrameType
    version: int
    idcode: int
    stamp: Stamp
    body: bytes


def crc_is_good(frame: bytes | bytearray) -> bool:
    return crc_hqx(frame, 0xFFFF) == 0


def with_crc(data: bytes) -> bytes:
    return data + crc_hqx(data, 0xFFFF).to_bytes(2)


def pack(kind: FrameType, idcode: int, stamp: Stamp, body: bytes) -> bytes:
    size = ENVELOPE_SIZE + len(body)
    if size > MAX_FRAME_SIZE:
        raise FrameError(f"a {kind.name} frame of {size:,} bytes is over the limit of {MAX_FRAME_SIZE:,}")
    # The 2011 edition gave version 2 only to the frame that it introduced.
    version = 2 if kind is FrameType.CFG3 else 1
    fracsec = stamp.time_quality << 24 | stamp.fraction
    return with_crc(_HEAD.pack(SYNC, kind << 4 | version, size, idcode, stamp.soc, fracsec) + body)


def unpack(frame: bytes) -> Envelope:
    """Open one whole frame. Checking its CRC is the splitter's job."""
    if len(frame) < ENVELOPE_SIZE:
        raise FrameError(f"{len(frame)} bytes are too few for a frame")
    sync, second, size, idcode, soc, fracsec = _HEAD.unpack_from(frame)
    if sync != SYNC or size != len(frame):
        raise FrameError("the bytes are not one whole frame")
    kind, version = second >> 4, second & 0x0F
    if second & 0x80 or version not in (1, 2):
        edition = "C37.118.2-2024" if second & 0x80 or version == 3 else "an unknown edition"
        raise UnsupportedVersion(
            f"stream {idcode} sends version {version} frames ({edition}), which are unsupported; "
            "set the device to the 2011 or 2005 edition"
        )
    if kind > FrameType.CFG3:
        raise FrameError(f"stream {idcode} sent a frame of unknown type {kind}")
    stamp = Stamp(soc, fracsec & 0xFFFFFF, fracsec >> 24)
    return Envelope(FrameType(kind), version, idcode, stamp, frame[BODY_OFFSET:-2])


def restamped(frame: bytes, stamp: Stamp) -> bytes:
    """The same frame with another time."""
    return with_crc(frame[:6] + struct.pack(">II", stamp.soc, stamp.time_quality << 24 | stamp.fraction) + frame[14:-2])


def pack_command(idcode: int, stamp: Stamp, code: int, extension: bytes = b"") -> bytes:
    if len(extension) % 2:
        raise FrameError("an extended command carries whole 16-bit words")
    return pack(FrameType.COMMAND, idcode, stamp, code.to_bytes(2) + extension)


def unpack_command(body: bytes) -> tuple[int, bytes]:
    """The command's code, which may be user defined, and the data of an extended frame."""
    if len(body) < 2:
        raise FrameError("a command frame has no command code")
    return int.from_bytes(body[:2]), body[2:]


def pack_header(idcode: int, stamp: Stamp, text: str) -> bytes:
    return pack(FrameType.HEADER, idcode, stamp, text.encode())


def unpack_text(raw: bytes) -> str:
    """A name or header as devices send it: padded, perhaps with NULs inside, in any encoding."""
    raw = raw.replace(b"\0", b" ").rstrip()
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("latin-1")
