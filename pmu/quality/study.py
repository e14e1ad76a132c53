"""The power quality of one recording: its events, and a summary of each channel."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pmu.quality.circuits import Circuit, Role, find_circuits, with_declared
from pmu.quality.episodes import CONFIRMING_WINDOWS
from pmu.quality.events import Event, Kind, Limits
from pmu.quality.harmonics import THD_ORDERS, WINDOW, highest_order
from pmu.quality.monitor import Findings, Monitor
from pmu.quality.playback import Playback
from pmu.quality.summary import Summary, rounded
from pmu.waveforms.selection import Selection
from protocol.c37118.slots import SECOND
from protocol.formats.cells import iso_times
from protocol.text import plural

MAX_EVENTS = 100_000
_MOST_LISTED = 3
_CENSUS_SHARE = 0.2  # of the work, for the progress bar


class Study:
    """Making one does the work. ``chosen`` says whether the user picked the channels."""

    def __init__(
        self,
        selection: Selection,
        voltage: float | None = None,
        limits: Limits = Limits(),  # noqa: B008
        method: str = "default",
        chosen: bool = False,
        progress: Callable[[float], None] = lambda done: None,
    ) -> None:
        self.selection, self.limits, self.method = selection, limits, method
        recording, nominal, channels = selection.recording, selection.nominal, selection.channels
        self._stage = (0.0, _CENSUS_SHARE)
        self.playback = playback = Playback(selection, lambda: progress(np.interp(recording.done, (0, 1), self._stage)))
        trigger = (recording.trigger - playback.origin) / SECOND * nominal if recording.trigger else 0
        self._found, self._notes = find_circuits(channels, selection.sets, playback.census, trigger, chosen)
        self.circuits = with_declared(self._found, channels, voltage) if voltage else self._found
        self.summaries = [Summary(len(c.members), nominal, playback.duration, c.level) for c in self.circuits]
        self.events: list[Event] = []
        """Their channels are positions in the selection."""
        self._left_out = 0
        self._judgements: dict[int, dict[str, Any]] = {}
        self._stage = (_CENSUS_SHARE, 1.0 if method == "default" else 0.4)
        self._measure()
        if method == "cumulants":
            self._stage = (0.4, 1.0)
            self._follow_cumulants()
        self.events.sort(key=lambda event: (event.start, min(event.channels), event.kind))

    def names(self, members: Any) -> str:
        return ", ".join(self.selection.channels[member].name for member in sorted(members))

    def record(self) -> dict[str, Any]:
        recording = self.selection.recording
        return {
            "file": str(recording.path),
            "station": recording.station,
            "time": self._time(0),
            "duration": round(self.playback.duration, 6),
            "sample_rate": rounded(self.selection.rate),
            "nominal": self.selection.nominal,
            "method": self.method,
            "limits": self.limits._asdict(),
            "notes": [*recording.notes, *self._notes, *self._remarks()],
            "events": list(map(self._event_record, self.events)),
            "channels": [record for _, record in sorted(self._channel_records(), key=lambda pair: pair[0])],
        }

    def _measure(self) -> None:
        playback, start = self.playback, 0.0
        monitors: list[Monitor] = []

        def take(findings: Iterator[Findings]) -> None:
            for circuit, summary, found in zip(self.circuits, self.summaries, findings, strict=False):
                summary.add(found, start, playback.rate, circuit.role is Role.VOLTAGE)
                if self._judges(circuit):
                    for event in found.events:
                        event.channels = {circuit.members[channel] for channel in event.channels}
                    self._keep(found.events, start)

        for piece in playback.pieces():
            if not (piece.follows and monitors):
                take(monitor.finish() for monitor in monitors)
                monitors, start = list(map(self._monitor, self.circuits)), piece.start
            take(m.feed(piece.samples[list(c.members)]) for m, c in zip(monitors, self.circuits, strict=True))
        take(monitor.finish() for monitor in monitors)

    def _judges(self, circuit: Circuit) -> bool:
        return circuit.role is Role.VOLTAGE and self.method == "default"

    def _monitor(self, circuit: Circuit) -> Monitor:
        monitor = Monitor(len(circuit.members), self.selection.nominal, self.playback.rate, circuit.level, self.limits)
        monitor.model_tones, monitor.skews = self._judges(circuit), self.playback.skews[list(circuit.members)]
        return monitor

    def _follow_cumulants(self) -> None:
        from pmu.quality.cumulants.follower import CYCLE, CumulantFollower
        from pmu.quality.cumulants.system import CumulantSystem
        from pmu.quality.signals import Conditions

        nominal, start = self.selection.nominal, 0.0
        system = CumulantSystem(Conditions(nominal, CYCLE * nominal))
        supplies = {n: circuit for circuit in self.circuits if circuit.role is Role.VOLTAGE for n in circuit.members}
        followers = {n: CumulantFollower(system, nominal, n, self.limits) for n in supplies}
        for piece in self.playback.pieces(CYCLE * nominal):
            if not piece.follows:
                self._keep([event for follower in followers.values() for event in follower.finish()], start)
                start = piece.start
            for n, follower in followers.items():
                self._keep(follower.feed(piece.samples[n] / (math.sqrt(2) * supplies[n].level)), start)
        self._keep([event for follower in followers.values() for event in follower.finish()], start)
        self._judgements = {n: follower.judgement() for n, follower in followers.items()}
        self.events = _joined_across_phases(self.events, supplies)

    def _keep(self, events: list[Event], start: float) -> None:
        kept = events[: MAX_EVENTS - len(self.events)]
        for event in kept:
            event.start, event.end = max(start + event.start, 0), start + event.end
        self.events += kept
        self._left_out += len(events) - len(kept)

    def _time(self, seconds: float) -> str:
        return iso_times(np.array([self.playback.origin + round(seconds * SECOND)]))[0]

    def _event_record(self, event: Event) -> dict[str, Any]:
        return {
            "kind": event.kind,
            "start": round(event.start, 6),
            "time": self._time(event.start),
            "duration": round(event.end - event.start, 6),
            "level": round(event.level, 5),
            "frequency": None if event.frequency is None else round(event.frequency, 3),
            "count": event.count,
            "channels": [self.selection.channels[member].name for member in sorted(event.channels)],
            "complete": event.complete,
            "excursions": event.excursions,
        } | event.details

    def _channel_records(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for circuit, summary in zip(self.circuits, self.summaries, strict=True):
            for place, member in enumerate(circuit.members):
                channel, is_supply = self.selection.channels[member], circuit.role is Role.VOLTAGE
                record = {
                    "name": channel.name,
                    "unit": channel.unit,
                    "role": circuit.role,
                    "voltage": rounded(circuit.level) if is_supply else None,
                    "inferred": circuit.basis != "declared" if is_supply else None,
                } | summary.measurements(place)
                if circuit.role is Role.NEUTRAL:  # Its fundamental comes and goes.
                    record["frequency"] = None
                elif circuit.role is Role.IDLE:
                    record |= dict.fromkeys(("frequency", "thd", "unbalance", "zero_sequence", "spectrum"))
                judgement = self._judgements.get(member) or summary.judgement(place)
                yield member, record | (judgement if is_supply else dict.fromkeys(("cycles", "alarms", "labels")))

    def _remarks(self) -> Iterator[str]:
        playback, channels = self.playback, self.selection.channels
        supplies = [circuit for circuit in self.circuits if circuit.role is Role.VOLTAGE]

        def level(circuit: Circuit) -> str:
            return f"{circuit.level:,.6g} {channels[circuit.members[0]].unit}".strip()

        if not supplies:
            yield "no channel holds a mains voltage, so no event was looked for; --voltage judges a dead one"
        inferred = [circuit for circuit in supplies if circuit.basis != "declared"]
        why = "no --voltage was given" if inferred == supplies else "--voltage is far from their level"
        if len(inferred) > _MOST_LISTED:
            yield f"{why}, so 1 pu is inferred for each of {len(inferred)} circuits"
        for circuit in inferred if len(inferred) <= _MOST_LISTED else ():
            yield f"{self.names(circuit.members)}: {why}, so 1 pu is inferred as {level(circuit)} (the {circuit.basis})"
        for circuit, found in zip(self.circuits, self._found, strict=True):
            if found.role is Role.VOLTAGE and abs(math.log(found.level / circuit.level)) > math.log(1.5):
                yield f"{self.names(found.members)}: it runs at {level(found)}; --voltage is the RMS of one channel"
        if unknown := [n for c in supplies for n in c.members if not channels[n].quantity]:
            yield f"{self.names(unknown):.200}: the file does not say what is measured, so voltage is assumed"
        if playback.gaps:
            yield f"it has {plural(playback.gaps, 'gap')}, and nothing is known of the time in between"
        for counts, fault in ((playback.missing, "missing"), (playback.clipped, "clipped or doubtful")):
            if counts.any():
                yield f"{self.names(np.flatnonzero(counts)):.200}: {plural(int(counts.sum()), fault + ' sample')}"
        if (orders := highest_order(self.selection.nominal, playback.rate)) < THD_ORDERS:
            yield f"at its sample rate, THD covers only orders 2 to {orders}"
        if supplies and self.method == "default" and playback.duration < CONFIRMING_WINDOWS * WINDOW:
            yield f"it is too short for harmonic and tone events, which need {CONFIRMING_WINDOWS * WINDOW:.1f} s"
            for circuit, summary in zip(self.circuits, self.summaries, strict=True):
                for place, member in enumerate(circuit.members):
                    if tones := [f"{t.level:.3f} pu at {t.frequency:.2f} Hz" for t in summary.last_tones(place)]:
                        yield f"{channels[member].name} seems to hold {', '.join(tones)}"
        if self._left_out:
            yield f"{self._left_out:,} events past the limit of {MAX_EVENTS:,} were left out"


def _joined_across_phases(events: list[Event], circuits: dict[int, Circuit]) -> list[Event]:
    """The cumulant system knows one channel at a time. Like events that overlap on one circuit are one episode."""
    joined: list[Event] = []
    latest: dict[tuple[Circuit, Kind], Event] = {}
    for event in sorted(events, key=lambda event: event.start):
        key = circuits[min(event.channels)], event.kind
        if (last := latest.get(key)) and event.start <= last.end:
            worst = min if event.kind in (Kind.DIP, Kind.INTERRUPTION) else max
            last.end, last.level = max(last.end, event.end), worst(last.level, event.level)
            last.channels |= event.channels
            last.complete &= event.complete
        else:
            joined.append(event)
            latest[key] = event
    return joined
