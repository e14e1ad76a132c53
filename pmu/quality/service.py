"""Run the analysts in a process of their own, so that neither the tone model nor a slow disk can delay a frame.

Samples go down its standard input, and results come back on its standard output, each a pickle after its length.
If it falls behind it skips the tone model, and then samples are dropped. If it dies it is started again.
"""

import asyncio
import os
import pickle
import subprocess
import sys
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from pmu.quality.events import Limits
from pmu.quality.monitor import Monitor
from pmu.quality.saving import open_folders
from pmu.quality.watch import Analysis, Plan, Watch
from protocol.kernels import Singles
from protocol.log import log
from protocol.transport.backoff import Backoff
from protocol.transport.tasks import background

MAX_BACKLOG = 30.0
"""Seconds of samples that wait for it."""
MAX_BACKLOG_BYTES = 2**27
_GRACE = 10.0  # seconds to save what is open, at the end
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Job(NamedTuple):
    plans: list[Plan]
    keeps_records: bool


class Samples(NamedTuple):
    bank: int
    end: int
    samples: Singles
    sent: float
    """By the monotonic clock, which processes share."""
    time_quality: int


class Result(NamedTuple):
    bank: int
    analysis: Analysis


class Line(NamedTuple):
    """For the log."""

    level: int
    subject: str
    topic: str
    text: str


def packed(message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(8) + body


def warm_up() -> None:
    """Compile or load the analysts' kernels now, and not in the middle of the first disturbance."""
    Monitor(1, 50, 800, 1, Limits()).feed(np.sin(np.arange(400.0) / 2)[None])


@asynccontextmanager
async def analysing(watches: Sequence[Watch], keeps_records: bool = True) -> AsyncIterator[None]:
    """Of several workers, which all see the same samples, only one ``keeps_records``: the log and the waveforms."""
    if keeps_records:
        open_folders([member for watch in watches for member in watch.plan.members])  # A bad one is refused now.
    link = _Link(watches, keeps_records)
    await link.start()
    try:
        async with background(link.attend()):
            yield
    finally:
        await link.stop()


class _Link:
    def __init__(self, watches: Sequence[Watch], keeps_records: bool) -> None:
        self._watches = watches
        self._job = Job([watch.plan for watch in watches], keeps_records)
        self._length = 0  # of the message that is being read
        self._process: asyncio.subprocess.Process

    async def start(self) -> None:
        self._process = await asyncio.create_subprocess_exec(
            *(sys.executable, "-P", "-m", "pmu.quality.process"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # Ctrl-C is ours to handle. It ends when its input does, however we end.
            env=os.environ | _ONE_THREAD,
        )
        assert self._process.stdin
        self._process.stdin.write(packed(self._job))
        self._length = 0
        for bank, watch in enumerate(self._watches):
            watch.hand_over = partial(self._hand_over, bank)

    async def attend(self) -> None:
        backoff = Backoff()
        while True:
            await self._listen()
            log.error("the power-quality process ended with status %s; starting it again", await self._process.wait())
            await asyncio.sleep(backoff.next_delay())
            await self.start()

    async def stop(self) -> None:
        for watch in self._watches:
            watch.hand_over = None
        assert self._process.stdin
        self._process.stdin.close()
        try:
            async with asyncio.timeout(_GRACE):
                await self._listen()
                await self._process.wait()
        except TimeoutError:
            log.warning("the power-quality process did not finish in %.0f s; its last events are lost", _GRACE)
            self._process.kill()
            await self._process.wait()

    async def _listen(self) -> None:
        """Until it ends. This can be cancelled and called again."""
        assert self._process.stdout
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                self._length = self._length or int.from_bytes(await self._process.stdout.readexactly(8))
                message, self._length = pickle.loads(await self._process.stdout.readexactly(self._length)), 0
                if isinstance(message, Result):
                    self._watches[message.bank].accept(message.analysis)
                else:
                    log.log(message.level, "%s: %s", message.subject, message.text, extra={"topic": message.topic})

    def _hand_over(self, bank: int, end: int, samples: Singles) -> None:
        send = partial(self._send, bank, end, samples.copy(), self._watches[bank].time_quality)
        asyncio.get_running_loop().call_soon(send)  # After the frames have left.

    def _send(self, bank: int, end: int, samples: Singles, time_quality: int) -> None:
        pipe, rate = self._process.stdin, self._watches[bank].plan.sample_rate
        if not pipe or pipe.is_closing() or self._process.returncode is not None:
            return
        waiting, per_second = pipe.transport.get_write_buffer_size(), samples.nbytes / samples.shape[2] * rate
        if waiting > min(MAX_BACKLOG * per_second * len(self._watches), MAX_BACKLOG_BYTES):
            log.warning("power quality is far behind, and drops samples: harmonics, tones and waveforms have gaps")
            return
        pipe.write(packed(Samples(bank, end, samples, time.monotonic(), time_quality)))
