"""The live monitor: aligned frames in, modes and alarms out. No I/O, and time comes from the frames' stamps.

``add`` and ``due`` are cheap, and their cost grows with the number of PMUs. The jobs that ``due`` hands out take
a bounded number of channels, and only one is out at a time, so an analysis that is slow delays only the next.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdc.analyses.modes.history import RATE, History
from pdc.analyses.modes.jobs import LONGEST, SHORTEST, SHORTEST_AMBIENT, JobOutcome, ModeJob, PoorDamping
from pdc.analyses.modes.prepare import complete_part, without_holes
from pdc.analyses.modes.settings import Modes
from pdc.analyses.modes.signals import POWER
from pdc.analyses.modes.trend import Trend
from pdc.tones import is_same_frequency, tones
from protocol.c37118.decoder import Batch
from protocol.c37118.slots import SECOND
from protocol.formats.cells import iso_times

RINGDOWN_PMUS = 32
MAX_ALARMS = 16

# In ticks
_LOOK = 4 * RATE  # over which a channel's swing is measured
_RINGDOWN_EVERY = 2 * RATE
_AMBIENT_EVERY = 20 * RATE
_FOLLOW = round((LONGEST + 4) * RATE)
_LISTEN, _LISTEN_LEAST = 30 * RATE, 18 * RATE  # over which a tone is looked for
_LISTEN_EVERY = 3 * RATE
_RETELL = 20 * RATE  # before an alarm names another source
_FRESH = 300 * RATE  # for which a ringdown is a better guide to the modes than the ambient estimate
_CLEAR_AFTER = {"ringdown": 20 * RATE, "ambient": 90 * RATE}

_EXCITED = 5  # times a channel's usual swing. Noise through one mode reaches 4 about once an hour.
_USUAL_LOOKS = 300
_HINT = 0.125  # of the evidence for a tone, at which it is worth keeping frames to locate it
_FLAT = 0.5  # percent of damping, either side of zero, that count as neither growth nor decay


@dataclass(frozen=True)
class Alarm:
    """An oscillation that is damped too little, as it is raised or cleared."""

    state: str
    """``raised`` or ``cleared``. It is raised again if its oscillation starts to grow, or is located."""
    time: int
    """Nanoseconds since 1970."""
    finding: PoorDamping
    source: dict[str, Any] | None = None
    """As source location reports it."""

    @property
    def condition(self) -> str:
        damping = max(self.finding.mode.damping, self.finding.envelope_damping)
        return "growing" if damping < -_FLAT else "sustained" if damping < _FLAT else "poorly damped"

    @property
    def station(self) -> str:
        return self.finding.mode.signal.rpartition(" ")[0]

    @property
    def message(self) -> str:
        mode = self.finding.mode
        if self.state == "cleared":
            return f"the oscillation at {mode.frequency:.2f} Hz has died down"
        return (
            f"a {self.condition} oscillation at {mode.frequency:.2f} Hz, with {mode.damping:z.1f} % damping, "
            f"largest at {self.station}"
        ) + (f"; {self.source['message']}" if self.source else "")

    @property
    def source_record(self) -> dict[str, Any] | None:
        return self.source and {key: self.source[key] for key in ("frequency", "buses", "place", "certain")}

    def record(self) -> dict[str, Any]:
        return {
            "kind": "oscillation",
            "state": self.state,
            "condition": self.condition,
            "time": iso_times(np.array([self.time]))[0],
            "frequency": round(self.finding.mode.frequency, 4),
            "damping": round(self.finding.mode.damping, 2),
            "envelope_damping": round(self.finding.envelope_damping, 2),
            "station": self.station,
            "message": self.message,
            "source": self.source_record,
        }


@dataclass
class _Suspect:
    finding: PoorDamping
    kind: str
    seen: int
    """The tick of the last analysis that found it."""
    alarm: Alarm | None = None


class ModeMonitor:
    """Follows the modes of a fleet: it takes frames, hands out analyses as jobs, and raises alarms from them."""

    def __init__(self, settings: Modes) -> None:
        self._settings = settings
        self._history = History(round(settings.ambient_window * RATE))
        self._least = np.array([settings.swing_hz, settings.swing_mw], np.float32)
        self._busy = False
        self._results: dict[str, tuple[int, dict[str, Any]]] = {}
        self._suspects: list[_Suspect] = []
        self._trend = Trend()
        self._trending: dict[str, list[dict[str, Any]]] = {}
        self._start_afresh()

    def add(self, batch: Batch) -> None:
        """Frames of any of an output's streams. A batch should hold no more than a few seconds."""
        self._history.add(batch)
        if self._history.first != self._first:
            self._start_afresh()
        if self._history.closed >= self._looked + RATE:
            self._look()
        if self._history.closed >= self._listened + _LISTEN_EVERY:
            self._listen()

    def due(self) -> ModeJob | None:
        """The next analysis, if it is time for one. Its outcome must be given to ``accept``."""
        history, now = self._history, self._history.closed
        if self._busy or not history.keys:
            return None
        alarmed = any(suspect.alarm and suspect.kind == "ringdown" for suspect in self._suspects)
        following = now - self._excited < _FOLLOW and now - self._onset >= SHORTEST * RATE
        if (following or alarmed) and now >= self._next["ringdown"]:
            self._next["ringdown"] = now + _RINGDOWN_EVERY
            pmus = np.sort(np.argsort(-history.figures[2].max(axis=1), kind="stable")[:RINGDOWN_PMUS])
            window = history.recent_window(_FOLLOW + _LOOK, pmus)
            excited = alarmed or now - self._excited < _LOOK
            job = ModeJob("ringdown", now, window, self._settings, (self._onset - now) / RATE, excited)
        elif now >= self._next["ambient"]:
            self._next["ambient"] = now + _AMBIENT_EVERY
            job = ModeJob("ambient", now, history.long_window(), self._settings)
        else:
            return None
        self._busy = True
        return job

    def accept(self, outcome: JobOutcome) -> list[Alarm]:
        """Returns the alarms that are raised or cleared by it."""
        self._busy = False
        if not self._first <= outcome.tick <= self._history.closed:
            return []
        time = outcome.tick * (SECOND // RATE)
        analysis, disturbed = outcome.analysis, outcome.tick - self._excited < _FOLLOW
        if analysis and (outcome.kind == "ambient" or (analysis[0].confident and (disturbed or outcome.findings))):
            start, end = (round(time / SECOND + each, 6) for each in (analysis.start, analysis.end))
            record, window = analysis.record(), {"start": start, "end": end, "time": _utc(start)}
            self._results[outcome.kind] = outcome.tick, record | window
            self._trending[outcome.kind] = self._trend.add(time, outcome.kind, record["modes"])
        elif outcome.kind == "ambient" and analysis is not None:
            self._results.pop("ambient", None)
        alarms = [alarm for finding in outcome.findings if (alarm := self._found(finding, outcome, time))]
        for suspect in list(self._suspects):
            missed = suspect.kind == outcome.kind and suspect.seen != outcome.tick
            if abs(outcome.tick - suspect.seen) > _CLEAR_AFTER[suspect.kind] or (missed and not suspect.alarm):
                self._suspects.remove(suspect)
                alarms += [replace(suspect.alarm, state="cleared", time=time)] if suspect.alarm else []
        return alarms

    def locate(self, sources: Sequence[dict[str, Any]]) -> list[Alarm]:
        """Take the sources that have been found. Returns the alarms that are raised again, to name theirs."""
        now, alarms = self._history.closed, []
        time = now * (SECOND // RATE)
        for source in sources:
            own = (s for s in self._suspects if is_same_frequency(s.finding.mode.frequency, source["frequency"]))
            if not (suspect := next(own, None)) or not (alarm := suspect.alarm):
                self._examine(source["swing"])
            elif not alarm.source or (
                alarm.source["message"] != source["message"] and time - alarm.time >= _RETELL * (SECOND // RATE)
            ):
                suspect.alarm = replace(alarm, time=time, source=source)
                alarms.append(suspect.alarm)
        return alarms

    def report(self) -> dict[str, Any]:
        """``modes`` are those of the latest ringdown while it is fresh, and otherwise the ambient ones."""
        now = self._history.closed
        tick, ringdown = self._results.get("ringdown", (0, None))
        _, ambient = self._results.get("ambient", (0, None))
        best = (ringdown if abs(now - tick) < _FRESH else None) or ambient or ringdown or {}
        return {
            "modes": self._trending[best["kind"]] if best else [],
            "kind": best.get("kind"),
            "time": _utc(best["end"]) if best else None,
            "state": "waiting" if not self._history.keys else "disturbed" if now - self._excited < _LOOK else "quiet",
            "pmus": len(self._history.keys),
            "damping_limit": self._settings.damping_limit,
            "alarms": [suspect.alarm.record() for suspect in self._suspects if suspect.alarm],
            "tones": self._tones,
            "ringdown": ringdown,
            "ambient": ambient,
        }

    def _start_afresh(self) -> None:
        self._first = self._looked = now = self._history.first
        self._onset = self._excited = now - _FOLLOW
        self._listened, self._tones = now, list[float]()
        self._next = {"ringdown": now, "ambient": now + round(SHORTEST_AMBIENT * RATE) + _LOOK}

    def _look(self) -> None:
        """Compare each channel's swing with its own usual one, which is a running mean of the logarithm."""
        history = self._history
        now, elapsed = history.closed, history.closed - self._looked
        self._looked = now - elapsed % RATE  # A look that a block made late does not put off the next.
        usual, looks, peak = history.figures
        swing = np.maximum(history.swings(_LOOK) / self._least, 0.1)
        known = ~np.isnan(swing)
        change = np.where(known, np.log(swing) - usual, 0)
        # The first few looks may have caught a lull. Once there are many, no disturbance may move the mean much.
        doubt = 10 / np.maximum(looks, 1e-6)
        excess = np.where(known, swing / np.maximum(_EXCITED * (1 + doubt) * np.exp(usual), 1), 0)
        usual += change.clip(-2 - doubt, 0.5 + doubt) / np.minimum(looks + 1, _USUAL_LOOKS)
        looks += known
        peak[:] = np.maximum(0.9 * peak, excess)
        if excess.max(initial=0) > 1:
            if now - self._excited > _LOOK:
                self._onset = now
            self._excited = now
            if 4 * (excess.max(axis=1) > 1).sum() >= min(len(excess), RINGDOWN_PMUS):
                history.disturbed(_LOOK + min(elapsed, _LOOK))

    def _listen(self) -> None:
        """Look for tones in the powers that swing most. One that was there from the start is never unusual."""
        history = self._history
        self._listened, self._tones = history.closed - (history.closed - self._listened) % _LISTEN_EVERY, []
        pmus = np.argsort(-np.nan_to_num(history.swings(_LOOK)[:, 1]))[:RINGDOWN_PMUS]
        window = without_holes(history.recent_window(_LISTEN, pmus), [])
        window, stretches = complete_part(window.columns(window.of_kind(POWER)), None, [])
        if not stretches or len(powers := window.values[stretches[0]]) < _LISTEN_LEAST:
            return
        for tone in tones(powers, RATE, highest=0.4 * RATE, evidence=_HINT):
            if tone.swing > 0.1 * self._settings.swing_mw:
                self._tones.append(round(tone.frequency, 3))
            if tone.evidence >= 1 and not tone.is_fading:
                self._examine(tone.swing)

    def _examine(self, megawatts: float) -> None:
        """Have the last seconds analysed as a ringdown is, if a steady swing of this size matters."""
        now = self._history.closed
        if megawatts >= self._settings.swing_mw and now - self._excited >= _LOOK:
            self._onset, self._excited = now - round(LONGEST * RATE), now

    def _found(self, finding: PoorDamping, outcome: JobOutcome, time: int) -> Alarm | None:
        """An alarm takes two analyses in a row."""
        hertz = finding.mode.frequency
        known = next((s for s in self._suspects if abs(s.finding.mode.frequency - hertz) < 0.02 + 0.05 * hertz), None)
        if known and known.alarm:
            if finding.size > max(0.7, 0.3 * known.alarm.finding.size):
                known.finding, known.kind, known.seen = finding, outcome.kind, outcome.tick
            again = Alarm("raised", time, finding)
            if again.condition != "growing" or known.alarm.condition == "growing" or finding.size < 1:
                return None
        elif finding.size < 1:
            return None
        elif not known:
            if len(self._suspects) < MAX_ALARMS:
                self._suspects.append(_Suspect(finding, outcome.kind, outcome.tick))
            return None
        elif known.seen == outcome.tick:
            return None
        known.finding, known.kind, known.seen = finding, outcome.kind, outcome.tick
        known.alarm = Alarm("raised", time, finding, known.alarm.source if known.alarm else None)
        return known.alarm


def _utc(seconds: float) -> str:
    return iso_times(np.array([round(seconds * 1e6) * 1000]))[0]
