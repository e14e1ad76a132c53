"""Send one frame each of many streams, with one kernel for all the plain TCP clients."""

from collections.abc import Iterable

import numpy as np
from numba import types

from protocol.kernels import Bytes, Integers, as_bytes, kernel
from protocol.transport.stream import Stream, Writer

_send = types.ExternalFunction("send", types.intp(types.int32, types.uintp, types.uintp, types.int32))


class Fanout:
    """Who gets which span of a buffer. Make a new one whenever a stream says that its clients have changed."""

    def __init__(self, streams: Iterable[tuple[Stream, slice]]) -> None:
        rows = []
        self._direct: list[tuple[Writer, slice]] = []
        self._others: list[tuple[Writer, slice]] = []
        for stream, span in streams:
            for writer, session in {writer: session for session, writer in stream.sessions.items()}.items():
                if session.descriptor >= 0:
                    rows.append((session.descriptor, span.start, span.stop - span.start))
                (self._direct if session.descriptor >= 0 else self._others).append((writer, span))
        self._rows = np.array(rows, np.int64).reshape(-1, 3)

    def send(self, frames: bytes) -> None:
        if self._direct:
            done, sent = _send_all(as_bytes(frames), self._rows)
            # A socket that is full or closed ends the kernel's run, since its later frames must now queue.
            for write, span in self._direct[done:]:
                write(frames[span][sent:])
                sent = 0
        for write, span in self._others:
            write(frames[span])


def warm_up() -> None:
    _send_all(as_bytes(b""), np.zeros((0, 3), np.int64))


@kernel
def _send_all(frames: Bytes, rows: Integers) -> tuple[int, int]:
    """Returns how many rows were sent whole, and how many bytes of the next."""
    for row in range(len(rows)):
        sent = _send(rows[row, 0], frames[rows[row, 1] :].ctypes.data, rows[row, 2], 0)
        if sent != rows[row, 2]:
            return row, max(sent, 0)
    return len(rows), 0
