"""Run the mode monitor's analyses in a thread, and pass on its results and alarms."""

import asyncio
import json

from pdc.analyses.modes.monitor import Alarm, ModeMonitor
from pdc.analyses.modes.settings import Modes
from pdc.charts.measurements import absent_frames
from pdc.events.event import Event
from pdc.workers.host import Host
from pdc.workers.pipe import WHOLE
from protocol.c37118.decoder import Batch
from protocol.system.memory import give_back


class Oscillations:
    """Feeds a mode monitor from a host, and gives the host its report and alarms."""

    def __init__(self, settings: Modes, host: Host) -> None:
        ModeMonitor(settings).add(absent_frames())
        self.monitor = ModeMonitor(settings)
        self._settings = settings
        self._host = host
        self._fed = asyncio.Event()
        self._raised: list[float] = []
        host.on_batches.append(self._add)
        host.report("modes", self.monitor.report())  # It replaces whatever an earlier run left with a broker.

    async def run(self) -> None:
        while await self._fed.wait():
            self._fed.clear()
            if job := self.monitor.due():
                alarms = self.monitor.accept(await asyncio.to_thread(job.run))
                give_back()  # An ambient record is copied several times over.
                self._host.post([self._event(alarm) for alarm in alarms])
            located = self.monitor.locate(self._host.reports.get("location", {}).get("sources", ()))
            self._host.post([self._event(alarm) for alarm in located])
            self._host.report("modes", self.monitor.report())

    def _add(self, feed: str, batch: Batch) -> None:
        if feed == WHOLE:
            self.monitor.add(batch)
            self._fed.set()

    def _event(self, alarm: Alarm) -> Event:
        """An oscillation's frequency drifts, so its events are named after the one at which it was first raised."""
        mode, active = alarm.finding.mode, alarm.state == "raised"
        named = min(self._raised, key=lambda hertz: abs(hertz - mode.frequency), default=None)
        if named is None or (active and len(self._raised) < len(self.monitor.report()["alarms"])):
            self._raised.append(named := mode.frequency)
        elif not active:
            self._raised.remove(named)
        figures = round(mode.damping, 2), self._settings.damping_limit
        subject, details = f"{named:.2f} Hz mode", json.dumps({"source": alarm.source_record}) if alarm.source else ""
        return Event(
            alarm.time, "oscillation", active, subject, alarm.message, None, alarm.station, *figures, details=details
        )
