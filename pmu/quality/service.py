"""Run the analysts in a process of their own, so that neither the tone model nor a slow disk can delay a frame.

If it falls behind it skips the tone model, and then samples are dropped. If it dies it is started again.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from pmu.quality.events import Limits
from pmu.quality.monitor import Monitor
from pmu.quality.saving import open_folders
from pmu.quality.watch import Analysis, Plan, Watch
from protocol.command.supervised import Supervised
from protocol.kernels import Singles
from protocol.log import log

MAX_BACKLOG = 30.0
"""Seconds of samples that wait for it."""
MAX_BACKLOG_BYTES = 2**27
_GRACE = 10.0  # seconds to save what is open, at the end
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class AnalystSetup(NamedTuple):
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


def warm_up() -> None:
    """Compile or load the analysts' kernels now, and not in the middle of the first disturbance."""
    Monitor(1, 50, 800, 1, Limits()).feed(np.sin(np.arange(400.0) / 2)[None])


@asynccontextmanager
async def analysing(watches: Sequence[Watch], keeps_records: bool = True) -> AsyncIterator[None]:
    """Of several workers, which all see the same samples, only one ``keeps_records``: the log and the waveforms."""
    if keeps_records:
        open_folders([member for watch in watches for member in watch.plan.members])  # A bad one is refused now.
    link = _Link(watches, keeps_records)
    await link.process.start()
    for bank, watch in enumerate(watches):
        watch.hand_over = partial(link.hand_over, bank)
    try:
        yield
    finally:
        for watch in watches:
            watch.hand_over = None
        await link.process.stop()


class _Link:
    """Passes the watches' samples to the process, and its results back."""

    def __init__(self, watches: Sequence[Watch], keeps_records: bool) -> None:
        self._watches = watches
        job = AnalystSetup([watch.plan for watch in watches], keeps_records)
        self.process: Supervised = Supervised(
            "the power-quality process",
            "pmu.quality.process",
            lambda: self.process.channel.send(job),
            self._receive,
            grace=_GRACE,
            environment=_ONE_THREAD,
        )

    def hand_over(self, bank: int, end: int, samples: Singles) -> None:
        send = partial(self._send, bank, end, samples.copy(), self._watches[bank].time_quality)
        asyncio.get_running_loop().call_soon(send)  # After the frames have left.

    def _send(self, bank: int, end: int, samples: Singles, time_quality: int) -> None:
        per_second = samples.nbytes / samples.shape[2] * self._watches[bank].plan.sample_rate
        limit = min(MAX_BACKLOG * per_second * len(self._watches), MAX_BACKLOG_BYTES)
        message = Samples(bank, end, samples, time.monotonic(), time_quality)
        if self._watches[bank].hand_over and not self.process.send(message, limit):
            log.warning("power quality is far behind, and drops samples: harmonics, tones and waveforms have gaps")

    def _receive(self, messages: list[Result | Line]) -> None:
        for message in messages:
            if isinstance(message, Result):
                self._watches[message.bank].accept(message.analysis)
            else:
                log.log(message.level, "%s: %s", message.subject, message.text, extra={"topic": message.topic})
