"""Reads a PDC's streams, notes when each slot is whole, and checks every byte of it."""

import select
import time
from binascii import crc_hqx
from collections import Counter, defaultdict

import numpy as np

from benchmarks import workload
from benchmarks.harness import dial

PMUS_PER_STREAM = 133  # what one CFG-2 holds of the workload


class Subscriber:
    def __init__(self, port, count, copies=1):
        ids = np.arange(1, count + 1)
        self._ids = {n + 1: ids[at : at + PMUS_PER_STREAM] for n, at in enumerate(range(0, count, PMUS_PER_STREAM))}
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

    def _add(self, frame):
        slot = workload.slot_of(frame)
        self._slots[slot].append(frame)
        if len(self._slots[slot]) == len(self._sockets):
            self.whole_at[slot] = time.monotonic()
            for each in set(self._slots.pop(slot)):
                assert crc_hqx(each, 0xFFFF) == 0
                expected = workload.blocks(self._ids[int.from_bytes(each[4:6])], slot)
                if each[14:-2] != expected.tobytes():
                    got = np.frombuffer(each[14:-2], workload.BLOCK)
                    self.lost[slot] += int((got != expected).sum()) if len(got) == len(expected) else len(expected)
