"""The default method, for one circuit: blocks of samples in, measurements and events out. No I/O.

The result does not depend on how the samples are cut into blocks. Missing samples are NaN: a window that holds
one is not measured, and an episode that is open stays so.
"""

import math
from typing import NamedTuple

import numpy as np

from pmu.quality import harmonics
from pmu.quality.alarm import CycleAlarm
from pmu.quality.episodes import DistortionEpisodes, RmsEpisodes, Sighting, Swing
from pmu.quality.events import FREQUENCY_RANGE, Event, Kind, Label, Limits
from pmu.quality.halfcycles import READING, HalfCycles
from pmu.quality.harmonics import MARGIN, THD_ORDERS, WINDOW, Spectrum
from pmu.quality.tones import MIN_SAMPLES, Tone, ToneModel, Verdict
from protocol.kernels import Doubles, Flags, Singles, Table

_LEAK = 0.15
"""A tone that the model would report puts at least this share of itself between the harmonics' bins."""
_MIN_MODEL_CYCLES = 6
_UNKNOWN = (Label.NONSTATIONARY, Label.UNDETERMINED)


class MeasuredWindow(NamedTuple):
    """About 200 ms. Levels are per unit."""

    start: float
    end: float
    spectrum: Spectrum
    thd: Doubles
    """Per unit of each channel's fundamental, and NaN where there is none."""
    verdicts: dict[int, Verdict]
    """By channel, for those with no sample missing."""
    unbalance: tuple[float, float]
    """Negative and zero sequence over positive. NaN unless there are three phases, and one is live."""
    flagged: bool
    """It overlaps a dip, swell or interruption, which its spectrum then mostly reflects."""


class Findings(NamedTuple):
    readings: Table
    alarms: Flags
    """Shaped (channels, cycles)."""
    windows: list[MeasuredWindow]
    events: list[Event]


class Monitor:
    def __init__(self, channels: int, nominal: int, sample_rate: float, voltage: float, limits: Limits) -> None:
        self.model_tones = True
        """Turn it off to measure without the costly part. Windows that need it are then undetermined."""
        self.skews = np.zeros(channels)
        """Seconds by which each channel is sampled late. 25 us between phases would read as 0.4 % of unbalance."""
        self._nominal, self._rate, self._voltage, self._limits = nominal, sample_rate, voltage, limits
        self._cycles = round(WINDOW * nominal)
        self._orders = harmonics.highest_order(nominal, sample_rate)
        self._half_cycles = HalfCycles([1], [limits], channels, sample_rate / nominal)
        self._alarm = CycleAlarm(nominal, sample_rate)
        self._model = ToneModel(nominal, sample_rate, limits)
        self._rms, self._distortion = RmsEpisodes(limits, nominal, sample_rate), DistortionEpisodes()
        self._samples = np.zeros((channels, 0), np.float32)
        self._readings = np.zeros(0, READING)  # those that the next window may need
        self._end = 0  # the number of the sample after the last
        self._start = 0.0  # of the next window
        self._frequency = float(nominal)

    @property
    def distortions(self) -> list[Event]:
        """The harmonics and tones that are under way."""
        return self._distortion.open

    @property
    def rms_limits(self) -> tuple[float, float]:
        """The dip and swell limits, widened to take in what those distortions do to the RMS."""
        low, high = self._distortion.rms_range
        return min(low, self._limits.dip), max(high, self._limits.swell)

    def feed(self, block: np.ndarray) -> Findings:
        """``block`` is shaped (channels, samples), in the declared voltage's unit."""
        count = block.shape[1]
        kept = max(self._end - math.floor(self._start) + MARGIN, self._half_cycles.history)
        with np.errstate(over="ignore"):
            scaled = (block / self._voltage).astype(np.float32)
        scaled[abs(scaled) > 1e9] = np.nan  # Its square must fit, and no measurement gives it.
        self._samples = np.ascontiguousarray(np.concatenate([self._samples[:, -kept:], scaled], axis=1))
        self._end += count

        readings = self._half_cycles.readings(self._samples[None], count)
        self._readings = np.concatenate([self._readings[self._readings["end"] >= self._start], readings])
        self._distortion.hold(self._rms.add(readings))
        length, left_over = self._alarm.length, self._end % self._alarm.length
        whole = np.ascontiguousarray(self._samples[None, :, : max(self._samples.shape[1] - left_over, 0)])
        cycles = self._end // length - (self._end - count) // length
        alarms = self._alarm.check(whole, cycles, np.array([math.sqrt(2)]), np.array([self._limits], float))[0]

        found = Findings(readings, alarms, [], [])
        longest = WINDOW * self._rate / (1 - FREQUENCY_RANGE)
        while self._start + longest + MARGIN + 2 <= self._end:
            self._next_window(self._cycles, found)
        return found

    def finish(self) -> Findings:
        """Measure what is left, and end every episode. A record under 200 ms gets one window of its whole cycles."""
        found = Findings(self._readings[:0], np.zeros((len(self._samples), 0), bool), [], [])
        while True:
            # A window may run a little past the end, so that a record of just 200 ms needs no exact frequency.
            cycles = int((self._end - self._start) / self._rate * self._measure_frequency() * 1.002)
            if cycles < (self._cycles if self._start else 1):
                break
            self._next_window(min(cycles, self._cycles), found)
        self._distortion.hold(self._rms.finish(self._end / self._rate))
        found.events.extend(self._distortion.finish())
        return found

    def _stretch(self, length: float) -> Singles:
        first = round(self._start) - self._end + self._samples.shape[1]
        return self._samples[:, first : first + round(length)]

    def _measure_frequency(self) -> float:
        samples = self._stretch(WINDOW * self._rate)
        least = self._limits.interruption / 2
        return harmonics.fundamental_frequency(samples, self._nominal, self._rate, least) or self._frequency

    def _next_window(self, cycles: int, found: Findings) -> None:
        self._frequency = frequency = self._measure_frequency()
        length, place = cycles * self._rate / frequency, self._start - self._end + self._samples.shape[1]
        spectrum = harmonics.spectrum(self._samples, place, cycles, frequency, self._rate, self._orders)
        samples = self._stretch(length)
        first, last = np.searchsorted(self._readings["end"], [self._start, self._start + length])
        readings = self._readings[first:last]
        start, end = self._start / self._rate, min(self._start + length, self._end) / self._rate
        self._start += length

        subgroups = spectrum.subgroups()
        distortion = np.linalg.norm(subgroups[:, 2 : THD_ORDERS + 1], axis=1)
        live = subgroups[:, 1] > self._limits.interruption
        thd = np.divide(distortion, subgroups[:, 1], out=np.full(len(live), np.nan), where=live)
        between = spectrum.interharmonic_groups()
        modelled = np.linalg.norm(between[:, : int(self._model.reach / frequency) + 1], axis=1)
        can_model = cycles >= _MIN_MODEL_CYCLES and samples.shape[1] >= 2 * MIN_SAMPLES
        verdicts = {}
        for channel, row in enumerate(subgroups):
            if math.isnan(row[1]):
                continue
            verdict = self._plain_verdict(Tone(frequency, float(row[1])), row, float(distortion[channel]))
            if can_model and modelled[channel] > _LEAK * self._limits.tone:
                if self.model_tones:
                    verdict = self._model.judge(samples[channel].astype(float) / math.sqrt(2), frequency)
                else:
                    verdict = verdict._replace(label=Label.UNDETERMINED)
            if can_model and verdict.label not in _UNKNOWN and between[channel].max() > self._limits.tone / 2:
                verdict = self._with_high_tones(verdict, spectrum, channel)
            verdicts[channel] = verdict

        unbalance = spectrum.unbalance(self.skews) if len(live) == 3 and live.any() else (math.nan, math.nan)
        found.windows.append(
            MeasuredWindow(start, end, spectrum, thd, verdicts, unbalance, bool(readings["state"].any()))
        )
        steady = bool(verdicts) and all(verdict.label not in _UNKNOWN for verdict in verdicts.values())
        sightings = [s for channel, verdict in verdicts.items() for s in self._sightings(channel, verdict)]
        swing = self._swing(list(verdicts.values()), readings["rms"]) if sightings and steady else None
        found.events.extend(self._distortion.add(start, end, sightings, steady, swing))

    def _plain_verdict(self, fundamental: Tone, subgroups: Doubles, distortion: float) -> Verdict:
        """For a window with nothing between its harmonics, as most are."""
        label = self._limits.label(fundamental.level, distortion)
        return Verdict(label, fundamental, [], subgroups[2 : THD_ORDERS + 1], distortion)

    def _with_high_tones(self, verdict: Verdict, spectrum: Spectrum, channel: int) -> Verdict:
        """Above the model's reach, a tone is a centred subgroup whose power lies mostly in two neighbouring bins."""
        levels, cycles, tones = abs(spectrum.bins[channel]), spectrum.cycles, list(verdict.tones)
        subgroups = spectrum.interharmonic_subgroups()[channel]
        for order in np.flatnonzero(subgroups > self._limits.tone / 2):
            peak = order * cycles + 2 + int(levels[order * cycles + 2 : (order + 1) * cycles - 1].argmax())
            side = 1 if levels[peak + 1] > levels[peak - 1] else -1
            offset = levels[peak + side] / (levels[peak] + levels[peak + side])
            tone = Tone(
                float((peak + side * offset) * spectrum.frequency / cycles), float(levels[peak] / np.sinc(offset))
            )
            narrow = levels[peak] ** 2 + levels[peak + side] ** 2 > 0.75 * subgroups[order] ** 2
            known = any(abs(tone.frequency - other.frequency) < 1 / WINDOW for other in tones)
            if narrow and not known and tone.level > self._limits.tone and tone.frequency > self._model.reach - 1:
                tones.append(tone)
        label = Label.INTERHARMONIC if tones and not verdict.tones else verdict.label
        return verdict._replace(label=label, tones=sorted(tones, key=lambda tone: -tone.level))

    def _sightings(self, channel: int, verdict: Verdict) -> list[Sighting]:
        first = verdict.fundamental
        found = [
            Sighting(Kind.SUBHARMONIC if tone < first else Kind.INTERHARMONIC, channel, *tone, first)
            for tone in verdict.tones
        ]
        if verdict.distortion > self._limits.harmonics:
            strongest = (int(verdict.harmonics.argmax()) + 2) * first.frequency
            found.append(Sighting(Kind.HARMONIC, channel, strongest, verdict.distortion, first))
        return found

    def _swing(self, verdicts: list[Verdict], levels: Doubles) -> Swing | None:
        if not all(self._limits.dip <= verdict.fundamental.level <= self._limits.swell for verdict in verdicts):
            return None
        # A cycle that holds only part of a harmonic no longer averages out its product with the fundamental.
        reaches = [(v, 1.1 * sum(tone.level for tone in v.tones) + 0.2 * v.distortion) for v in verdicts]
        low = min(v.fundamental.level - reach for v, reach in reaches)
        high = max(math.hypot(v.fundamental.level + reach, v.distortion) for v, reach in reaches)
        seen = float(np.fmin.reduce(levels, initial=math.inf)), float(np.fmax.reduce(levels, initial=0))
        return Swing(seen, (min(low, seen[0]), max(high, seen[1])))
