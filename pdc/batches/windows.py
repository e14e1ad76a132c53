"""Cut a stream into windows on its reporting grid. An instant that has no frame is there, absent."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from protocol.batches.shapes import end_to_end, spread_over
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import nearest_slots, per_second, slot_times
from protocol.errors import InputError

MAX_WINDOW_BYTES = 4 * 2**30
_LONGEST_REPEAT = 2  # seconds; a leap second's frames are passed over, and do not start the windows afresh


class Windower:
    """A window is ``seconds`` long, and starts ``step`` after the one before."""

    def __init__(self, seconds: float, step: float) -> None:
        if not (0 < seconds < 1e7 and 0 < step < 1e7):
            raise InputError("a window and its step need a number of seconds above 0")
        self._seconds = seconds
        self._step = step
        self._frames: deque[tuple[int, Batch]] = deque()
        self._rate = self._start = 0

    def add(self, frame: Batch) -> Iterator[Batch]:
        """Take a batch of one frame, and give the windows that it completes."""
        rate = frame.config.rate
        if not rate:
            raise InputError("the stream does not state its rate, so it cannot be cut into windows")
        length, step = (max(round(seconds * per_second(rate)), 1) for seconds in (self._seconds, self._step))
        if 2 * frame.config.data_size * length > MAX_WINDOW_BYTES:
            raise InputError(f"the window is over the limit of {MAX_WINDOW_BYTES >> 30} GiB: choose PMUs or channels")
        slot, last = (
            int(nearest_slots(frame.time, rate)[0]),
            self._frames[-1][0] if self._frames else self._start - step,
        )
        if rate != self._rate or slot < last - _LONGEST_REPEAT * per_second(rate):
            # A window has one rate and one time scale, so what came before goes out as a shorter one.
            if self._frames:
                yield self._window(last + 1 - self._start)
            self._frames.clear()
            self._rate, self._start = rate, slot
        elif slot <= last or slot < self._start:
            return
        yield from self._cut(slot - 1, length, step)
        if not self._frames and slot >= self._start + length:
            self._start += ((slot - self._start - length) // step + 1) * step  # A long gap gives no empty windows.
        if slot >= self._start:
            self._frames.append((slot, frame))
        yield from self._cut(slot, length, step)

    def _cut(self, reached: int, length: int, step: int) -> Iterator[Batch]:
        while self._frames and self._start + length - 1 <= reached:
            yield self._window(length)
            self._start += step
            while self._frames and self._frames[0][0] < self._start:
                self._frames.popleft()

    def _window(self, length: int) -> Batch:
        slots, frames = zip(*self._frames, strict=True)
        time = slot_times(np.arange(self._start, self._start + length), self._rate)
        return spread_over(end_to_end(frames), time, np.array(slots) - self._start)
