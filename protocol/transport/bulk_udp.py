"""Read hundreds of datagrams in one system call, and sort them by stream without Python. Linux only."""

import ctypes
import socket
import struct
from typing import NamedTuple

import numpy as np

from protocol.c37118.frames import ENVELOPE_SIZE, SYNC
from protocol.c37118.wire import copy_bytes, load_u8, load_u16
from protocol.kernels import Bytes, Integers, kernel
from protocol.transport.sockets import Peer

BATCH = 256
_SLOT = 65536 + 128  # Room for any datagram, staggered so that the slots do not share cache sets.
_NAME_WORDS = 4  # sockaddr_in6, in 64-bit words
# The 64-bit words of struct mmsghdr
_NAME, _NAME_LENGTH, _IOV, _IOV_LENGTH, _LENGTH = 0, 1, 2, 3, 7


class Messages:
    """The arrays that ``recvmmsg`` and ``sendmmsg`` take: a datagram every ``stride`` bytes of ``buffer``."""

    def __init__(self, buffer: Bytes, stride: int) -> None:
        count = len(buffer) // stride
        self.buffer = buffer
        self._vectors = np.stack([buffer.ctypes.data + stride * np.arange(count), np.full(count, stride)], axis=1)
        self.headers = np.zeros((count, 8), np.int64)
        self.headers[:, _IOV], self.headers[:, _IOV_LENGTH] = self._vectors.ctypes.data + 16 * np.arange(count), 1


class Sorted(NamedTuple):
    count: int  # type: ignore[assignment]
    data: bytes
    """The datagrams of known streams, end to end."""
    chunks: Integers
    """A row of their routes, and a row of their sizes."""
    strangers: list[tuple[bytes, Peer, int]]
    """The rest, each with its sender and its place in the batch. A stream's strangers come after its ``data``."""


class UdpReader:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._messages = Messages(np.zeros(BATCH * _SLOT, np.uint8), _SLOT)
        self._names = np.zeros((BATCH, _NAME_WORDS), np.int64)
        self._messages.headers[:, _NAME] = self._names.ctypes.data + 8 * _NAME_WORDS * np.arange(BATCH)
        self._messages.headers[:, _NAME_LENGTH] = 8 * _NAME_WORDS
        self._headers = ctypes.c_void_p(self._messages.headers.ctypes.data)
        self._receive = ctypes.CDLL(None).recvmmsg
        # By IDCODE: the sender's address, the route plus one, and the last batch in which it had a stranger.
        self._streams = np.zeros((65536, _NAME_WORDS + 2), np.int64)
        self._packed = np.zeros(BATCH * _SLOT, np.uint8)
        self._chunks = np.zeros((2, BATCH), np.int64)
        self._strangers = np.zeros(BATCH, np.int64)
        self._batches = 0

    def learn(self, idcode: int, place: int, route: int) -> bool:
        """From now on, route this stream from the sender of a stranger. Returns False if it has another sender."""
        if self._streams[idcode, _NAME_WORDS]:
            return False
        self._streams[idcode, : _NAME_WORDS + 1] = *self._names[place], route + 1
        return True

    def forget(self, idcode: int) -> None:
        self._streams[idcode, _NAME_WORDS] = 0

    def read(self) -> Sorted | None:
        count = self._receive(self._socket.fileno(), self._headers, BATCH, 0, None)
        if count <= 0:
            return None
        known, size = self._sort(count)
        strangers = [
            (self._datagram(place), self._sender(place), place) for place in self._strangers[: count - known].tolist()
        ]
        return Sorted(count, self._packed[:size].tobytes(), self._chunks[:, :known].copy(), strangers)

    def _sort(self, count: int) -> tuple[int, int]:
        self._batches += 1
        received = self._messages.buffer, self._messages.headers[:count], self._names
        return _sort(received, self._streams, self._batches, self._packed, self._chunks, self._strangers)

    def _datagram(self, place: int) -> bytes:
        return self._messages.buffer[place * _SLOT :][: self._messages.headers[place, _LENGTH]].tobytes()

    def _sender(self, place: int) -> Peer:
        name = self._names[place].tobytes()
        port, flow = struct.unpack_from(">HI", name, 2)
        if self._socket.family is socket.AF_INET:
            return socket.inet_ntoa(name[4:8]), port
        return socket.inet_ntop(socket.AF_INET6, name[8:24]), port, flow, *struct.unpack_from("I", name, 24)


def warm_up() -> None:
    no_bytes, no_rows = np.zeros(0, np.uint8), np.zeros((0, 1), np.int64)
    _sort((no_bytes, no_rows, no_rows), no_rows, 0, no_bytes, no_rows, np.zeros(0, np.int64))


@kernel
def _sort(
    received: tuple[Bytes, Integers, Integers],
    streams: Integers,
    batch: int,
    packed: Bytes,
    chunks: Integers,
    strangers: Integers,
) -> tuple[int, int]:
    buffer, headers, names = received
    known = packed_size = 0
    for place in range(len(headers)):
        at, size = place * _SLOT, headers[place, _LENGTH]
        stream = streams[load_u16(buffer, at + 4) if size >= ENVELOPE_SIZE else 0]
        is_ours = stream[_NAME_WORDS] > 0 and stream[_NAME_WORDS + 1] != batch
        for word in range(_NAME_WORDS):
            is_ours &= stream[word] == names[place, word]
        if is_ours and size >= ENVELOPE_SIZE and load_u8(buffer, at) == SYNC and load_u16(buffer, at + 2) == size:
            chunks[0, known], chunks[1, known] = stream[_NAME_WORDS] - 1, size
            copy_bytes(packed, packed_size, buffer, at, size)
            known += 1
            packed_size += size
        else:
            strangers[place - known] = place
            stream[_NAME_WORDS + 1] = batch
    return known, packed_size
