"""Reads a PDC's streams, notes when each slot is whole, and checks every byte of it."""

import select
import time
from binascii import crc_hqx
from collections import Counter, defaultdict

import numpy as np

from benchmarks import workload
from benchmarks.harness import dial


def differing(body, expected):
    if body == expected.tobytes():
        return 0
    return (
        int((np.frombuffer(body, expected.dtype) != expected).sum()) if len(body) == expected.nbytes else len(expected)
    )


class Subscriber:
    pmus_per_stream = 133  # what one CFG-2 holds of the workload

    def __init__(self, port, count, copies=1):
        ids, most = np.arange(1, count + 1), self.pmus_per_stream
        self._ids = {n + 1: ids[at : at + most] for n, at in enumerate(range(0, count, most))}
        self._poll, self._sockets = select.epoll(), {}
        self._slots = defaultdict(list)
        self.restart()
        for idcode in list(self._ids) * copies:
            sock = dial(port)
            sock.sendall(workload.command(idcode, 2))
            self._sockets[sock.fileno()] = sock, bytearray()
            self._poll.register(sock, select.EPOLLIN)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for sock, _buffer in self._sockets.values():
            sock.close()

    def restart(self):
        self.whole_at, self.lost = {}, Counter()

    def run(self, seconds):
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            for descriptor, _ in self._poll.poll(0.1):
                sock, buffer = self._sockets[descriptor]
                buffer += (data := sock.recv(2**17))
                assert data, "the PDC closed the connection"
                while len(buffer) >= 4 and len(buffer) >= (size := int.from_bytes(buffer[2:4])):
                    if buffer[1] == 0x01:
                        self._add(bytes(buffer[:size]))
                    del buffer[:size]

    def frames_lost(self):
        """Blocks that were absent or wrong, and those of slots that never came."""
        skipped = max(self.whole_at) - min(self.whole_at) + 1 - len(self.whole_at)
        return self.lost.total() + skipped * sum(map(len, self._ids.values()))

    def wrong(self, body, ids, slot):
        """How many of a frame's blocks are not as they were sent."""
        return differing(body, workload.blocks(ids, slot))

    def _add(self, frame):
        slot = workload.slot_of(frame)
        self._slots[slot].append(frame)
        if len(self._slots[slot]) == len(self._sockets):
            self.whole_at[slot] = time.monotonic()
            for each in set(self._slots.pop(slot)):
                assert crc_hqx(each, 0xFFFF) == 0
                if wrong := self.wrong(each[14:-2], self._ids[int.from_bytes(each[4:6])], slot):
                    self.lost[slot] += wrong
