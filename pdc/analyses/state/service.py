"""Run the estimator and its reviews, each in a thread, so that the monitor's loop only hands arrays over."""

import asyncio
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

from pdc.analyses.state import records
from pdc.analyses.state.alarms import Alarms
from pdc.analyses.state.estimator import Estimator, Second
from pdc.analyses.state.frames import EstimateFrames
from pdc.analyses.state.model import Model
from pdc.analyses.state.review import Review, Reviewer
from pdc.analyses.state.settings import Estimation
from pdc.analyses.state.stream import EstimatePublisher
from pdc.events.event import Event
from pdc.network.live import Metering
from pdc.network.meters import Meters
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND, per_second
from protocol.log import log
from protocol.network.flow import Phasors
from protocol.text import plural
from protocol.transport.tasks import first_of

MAX_BACKLOG = 5 * SECOND
"""Frames that wait longer than this are passed over, and counted."""
_SILENCE = 5.0  # seconds with no frame, after which the last estimate is withdrawn


class _Run(NamedTuple):
    """What works on one layout."""

    estimator: Estimator
    reviewer: Reviewer
    frames: EstimateFrames


class LiveEstimator:
    """Feeds the estimator from a worker's meters, and passes on its frames, reports and events."""

    def __init__(
        self,
        settings: Estimation,
        metering: Metering,
        publisher: EstimatePublisher | None,
        report: Callable[[records.Json], None],
        post: Callable[[list[Event]], None],
    ) -> None:
        self._settings, self._publisher, self._report, self._post = settings, publisher, report, post
        self._alarms, self._skipped = Alarms(), 0
        self._meters: Meters | None = None
        self._run: _Run | None = None
        self._backlog: deque[tuple[Batch, Phasors]] = deque()
        self._seconds: deque[Second] = deque(maxlen=2)
        self._fed, self._due, self._reviewing = asyncio.Event(), asyncio.Event(), asyncio.Lock()
        metering.on_meters.append(self._arrange)
        metering.on_values.append(self._add)

    async def run(self, meters: Meters) -> None:
        self._arrange(meters)
        await first_of(self._keep_estimating(), self._keep_reviewing())

    def _arrange(self, meters: Meters | None) -> None:
        self._meters = meters
        self._backlog.clear()
        self._fed.set()

    def _add(self, batch: Batch, readings: Phasors) -> None:
        self._backlog.append((batch, readings))
        while len(self._backlog) > 1 and abs(batch.time[-1] - self._backlog[0][0].time[-1]) > MAX_BACKLOG:
            self._skipped += len(self._backlog.popleft()[1])
            log.warning("the state estimator is not keeping up, and is passing over frames")
        self._fed.set()

    async def _keep_estimating(self) -> None:
        while await self._fed.wait():
            if self._meters is not (self._run and self._run.estimator.model.meters):
                await self._begin(self._meters)
            elif self._run and self._backlog:
                # All at once, since on a busy machine a turn in a thread can take longer than a frame.
                backlog, self._backlog = self._backlog, deque()
                for estimates in await asyncio.to_thread(self._estimate, self._run, backlog):
                    assert self._publisher
                    self._publisher.publish(estimates)
                if self._seconds:
                    self._due.set()
            else:
                self._fed.clear()

    async def _begin(self, meters: Meters | None) -> None:
        async with self._reviewing:
            self._seconds.clear()
            self._run = await asyncio.to_thread(self._prepare, meters) if meters else None
        if not self._run:
            self._report({"state": "off"})
            self._post(self._alarms.end(time.time_ns()))

    def _prepare(self, meters: Meters) -> _Run:
        model = Model(meters, self._settings)
        reviewer = Reviewer(model, self._run and self._run.reviewer)
        estimator = Estimator(model, reviewer.trust, self._seconds.append)
        return _Run(estimator, reviewer, EstimateFrames(meters.case, meters.config))

    def _estimate(self, run: _Run, backlog: Iterable[tuple[Batch, Phasors]]) -> list[Batch]:
        """The frames to publish, if any are."""
        estimates = [(batch, run.estimator.estimate(batch.time, readings)) for batch, readings in backlog]
        return [run.frames.batch(*each) for each in estimates] if self._publisher else []

    async def _keep_reviewing(self) -> None:
        while True:
            try:
                async with asyncio.timeout(_SILENCE + 2 / per_second(self._meters.config.rate if self._meters else 1)):
                    await self._due.wait()
            except TimeoutError:
                if self._run:
                    self._report(records.silence(self._run.estimator.model))
            self._due.clear()
            async with self._reviewing:
                while self._run and self._seconds:
                    review, record = await asyncio.to_thread(_review, self._run, self._seconds.popleft())
                    lost = [f"it could not keep up, and passed over {plural(self._skipped, 'frame')}"]
                    self._report(record | {"notes": record["notes"] + lost * bool(self._skipped)})
                    self._post(self._alarms.follow(self._run.estimator.model, review))


def _review(run: _Run, second: Second) -> tuple[Review, records.Json]:
    review = run.reviewer.review(second)
    run.estimator.trust = run.reviewer.trust
    return review, records.record(run.estimator.model, review)
