"""Three-phase voltage and current samples, synthesised for a whole bank in one call.

A sample depends only on its time, noise included. So a bank can start, skip or sleep at any point,
and separate processes agree. Angles are kept in turns, in double precision until the last step.
"""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any, Literal, Self

import numpy as np

from pmu.sources.base import CHANNELS, Context, Simulated
from pmu.sources.scenario import Course, Event, Scenario, Segment, turns_at
from protocol.c37118.slots import SECOND
from protocol.formats.settings import Lower
from protocol.kernels import Integers, Singles, Table, aligned_zeros, inline, vector_kernel

_CHUNK = 512  # samples rendered at a time, so that the scratch rows stay in the first cache
_REMEMBERED = 6.0  # seconds back that a read may go: the longest estimator's window, and a bank's backlog

_SIGNAL = np.dtype(
    [(field, np.int64) for field in ("first_segment", "segments", "first_part", "parts", "seed")]
    + [(field, np.float64) for field in ("modulation_frequency", "modulation_turns", "kx", "ka")]
    + [("noise", np.float64, (CHANNELS,))]
)
_SEGMENT = np.dtype(
    [(field, np.float64) for field in ("start", "turns", "frequency", "rocof", "time_constant")]
    + [(field, np.float32, (CHANNELS,)) for field in ("real", "imag", "peak", "offset")]
)
# A harmonic has an order, and follows the carrier. A tone has order 0, and a frequency of its own.
_PART = np.dtype([(field, np.float64) for field in ("order", "frequency", "turns", "level")])

# The sum of a hash's four bytes is nearly normal, and bounded at 3.5 standard deviations.
_NOISE_MEAN, NOISE_DEVIATION = 510, math.sqrt(4 * (256**2 - 1) / 12)
# The Taylor series of sin(2 pi y), which is within 6e-8 over a quarter turn.
_SINE = tuple(np.float32((-1) ** k * (2 * math.pi) ** (2 * k + 1) / math.factorial(2 * k + 1)) for k in range(6))


class Signal(Scenario, Simulated):
    kind: Lower[Literal["signal"]] = "signal"

    def check(self, nominal: int, sample_rate: int) -> None:
        _check(self, Course.of(self, nominal, 0).segments(), sample_rate)

    @classmethod
    def simulate(cls, sources: Sequence[Self], ids: Sequence[int], nominal: int, context: Context) -> "SignalSource":
        return SignalSource(sources, ids, nominal, context.epoch)


def _check(signal: Scenario, segments: list[Segment], sample_rate: int) -> None:
    """Refuse what could not be sampled: it would alias into a plausible, wrong signal."""
    frequencies = [segment.frequency for segment in segments]
    if min(frequencies) <= 0:
        raise ValueError(f"its ramps take the frequency down to {min(frequencies):g} Hz")
    order = max((harmonic.order for harmonic in signal.harmonics), default=1)
    highest = max([order * max(frequencies), *(tone.frequency for tone in signal.tones)])
    if 2 * highest >= sample_rate:
        raise ValueError(
            f"its signal reaches {highest:g} Hz, so sample_rate must be over {2 * highest:g}, not {sample_rate}"
        )


def _table(segments: list[Segment]) -> Table:
    rows = []
    for s in segments:
        peaks = math.sqrt(2) * np.array(s.phasors)
        timing = s.start, s.turns, s.frequency, s.rocof, s.time_constant
        rows.append((*timing, peaks.real, peaks.imag, abs(peaks), s.offsets))
    return np.array(rows, _SEGMENT)


class SignalSource:
    """The samples of a bank's signals. PMUs with the same signal and events share a course, and its segments."""

    def __init__(self, signals: Sequence[Signal], ids: Sequence[int], nominal: int, epoch: int) -> None:
        rows: list[Any] = []
        parts: list[Any] = []
        for signal, idcode in zip(signals, ids, strict=True):
            first_part = len(parts)
            parts += [(h.order, 0, h.angle / 360, h.level) for h in signal.harmonics]
            parts += [(0, t.frequency, turns_at(t.frequency, epoch) + t.angle / 360, t.level) for t in signal.tones]
            m = signal.modulation
            modulation = (m.frequency, turns_at(m.frequency, epoch), m.amplitude, m.angle / 360) if m else (0, 0, 0, 0)
            noise = [signal.noise * rms / NOISE_DEVIATION for rms in [signal.voltage] * 3 + [signal.current] * 3]
            spans = 0, 0, first_part, len(parts) - first_part
            rows.append((*spans, signal.seed << 16 | idcode, *modulation, noise))
        self._tables = np.array(rows, _SIGNAL), np.zeros(0, _SEGMENT), np.array(parts, _PART)
        distinct = {id(signal): signal for signal in signals}
        courses = {key: Course.of(signal, nominal, epoch) for key, signal in distinct.items()}
        laid_out = {key: (course, _table(course.segments())) for key, course in courses.items()}
        self._courses = [laid_out[id(signal)] for signal in signals]
        self._join_segments()
        self._scratch = aligned_zeros((2, _CHUNK))
        self._epoch = epoch
        self.voltages = np.array([signal.voltage for signal in signals], float)
        self.currents = np.array([signal.current for signal in signals], float)

    def read(self, rows: Integers, second: int, fraction: float, period: float, out: Singles, count: int) -> None:
        """Append ``count`` samples of these PMUs, the first at ``second + fraction`` of Unix time.

        ``out`` is shaped (rows, channels, window). Its older samples move left to make room.
        """
        if out.shape[:2] != (len(rows), CHANNELS) or not 0 <= count <= out.shape[2]:
            raise ValueError(f"cannot put {count} samples of {len(rows)} PMUs in an array of shape {out.shape}")
        _synthesise(
            self._tables,
            rows,
            (second - self._epoch, fraction, period),
            self._epoch,
            out,
            count,
            self._scratch,
        )

    def prepare(self, rows: Sequence[int], event: Event, instant: int, sample_rate: int) -> Callable[[], None]:
        now = (instant - self._epoch * SECOND) / SECOND
        event = event.model_copy(update={"at": now + event.at})
        changed = {}
        for key, (old, _) in {id(self._courses[row]): self._courses[row] for row in rows}.items():
            course = old.since(now - _REMEMBERED).with_events([event])
            _check(course.signal, segments := course.segments(), sample_rate)
            changed[key] = course, _table(segments)
        courses = {row: changed[id(self._courses[row])] for row in rows}

        def add() -> None:
            self._courses = [courses.get(row, course) for row, course in enumerate(self._courses)]
            self._join_segments()

        return add

    def _join_segments(self) -> None:
        signals, _, parts = self._tables
        tables = {id(table): table for _, table in self._courses}
        firsts = dict(zip(tables, accumulate(map(len, tables.values()), initial=0), strict=False))
        signals["first_segment"] = [firsts[id(table)] for _, table in self._courses]
        signals["segments"] = [len(table) for _, table in self._courses]
        joined = bytearray().join(table.tobytes() for table in tables.values())  # numpy joins records slowly.
        self._tables = signals, np.frombuffer(joined, _SEGMENT), parts


@vector_kernel
def _synthesise(
    tables: tuple[Table, Table, Table],
    rows: Integers,
    timing: tuple[int, float, float],
    epoch: int,
    out: Singles,
    count: int,
    scratch: Singles,
) -> None:
    signals, stretches, parts = tables
    second, first_fraction, period = timing
    length = out.shape[2]
    first_sample = round((epoch + second) * np.rint(1 / period)) + round(first_fraction / period)
    for i in range(len(rows)):
        signal, window = signals[rows[i]], out[i]
        for channel in range(CHANNELS):
            shift_left(window[channel], count)
        done = 0
        while done < count:
            fraction = first_fraction + done * period
            index, size = _locate(signal, stretches, second, fraction, period, min(count - done, _CHUNK))
            at = length - count + done
            _render(signal, stretches[index], parts, (second, fraction, period), window, at, size, scratch)
            done += size
        for channel in range(CHANNELS):
            if signal["noise"][channel]:
                stream = signal["seed"] * CHANNELS + channel
                add_noise(
                    window[channel, length - count :],
                    np.float32(signal["noise"][channel]),
                    stream,
                    first_sample,
                )


@inline
def shift_left(samples: Singles, count: int) -> None:
    """Make room for new samples, which are then added to zeros."""
    for k in range(len(samples) - count):
        samples[k] = samples[np.uint64(k + count)]
    for k in range(count):
        samples[np.uint64(len(samples) - count + k)] = 0


@inline
def _locate(signal: Any, stretches: Table, second: int, fraction: float, period: float, most: int) -> tuple[int, int]:
    """The segment that holds a time, and how many samples, up to ``most``, fall in it."""
    low = signal["first_segment"]
    high = end = low + signal["segments"]
    fraction += period / 1000  # A sample at the very time of an event comes after it.
    while high - low > 1:
        middle = (low + high) // 2
        if stretches[middle]["start"] - second <= fraction:
            low = middle
        else:
            high = middle
    if high == end:
        return low, most
    return low, max(1, min(most, math.ceil((stretches[high]["start"] - second - fraction) / period)))


@inline
def _render(
    signal: Any,
    segment: Any,
    parts: Table,
    timing: tuple[int, float, float],
    window: Singles,
    at: int,
    size: int,
    scratch: Singles,
) -> None:
    second, fraction, period = timing
    cosine, sine = scratch[0, :size], scratch[1, :size]
    whole = math.floor(segment["start"])
    rest = fraction - (segment["start"] - whole)
    elapsed = second - whole + rest
    # The carrier's angle as a polynomial in the sample's number.
    turns = segment["turns"] + _turns(segment["frequency"], second - whole, rest) + segment["rocof"] * elapsed**2 / 2
    carrier = (
        turns,
        (segment["frequency"] + segment["rocof"] * elapsed) * period,
        segment["rocof"] * period**2 / 2,
    )
    swing_turns = signal["modulation_turns"] + _turns(signal["modulation_frequency"], second, fraction)
    swing = swing_turns, signal["modulation_frequency"] * period, signal["kx"], signal["ka"]

    _oscillate(cosine, sine, carrier, 1.0, swing)
    for channel in range(CHANNELS):
        _add_wave(window[channel, at : at + size], segment["real"][channel], segment["imag"][channel], cosine, sine)

    for part in parts[signal["first_part"] : signal["first_part"] + signal["parts"]]:
        if part["order"]:
            _oscillate(cosine, sine, carrier, part["order"], swing)
        else:
            tone = _turns(part["frequency"], second, fraction), part["frequency"] * period, 0.0
            _oscillate(cosine, sine, tone, 1.0, (0.0, 0.0, 0.0, 0.0))
        for channel in range(CHANNELS):
            # A harmonic's phases lie `order` times 120 degrees apart. A tone is positive sequence.
            angle = np.float32(_reduced(part["turns"] - max(part["order"], 1.0) * (channel % 3) / 3))
            peak = np.float32(part["level"] * segment["peak"][channel])
            _add_wave(window[channel, at : at + size], peak * _cos(angle), peak * _sin(angle), cosine, sine)

    for channel in range(3, CHANNELS):
        if segment["offset"][channel] and elapsed < 30 * segment["time_constant"]:
            offset = segment["offset"][channel] * math.exp(-elapsed / segment["time_constant"])
            decay = math.exp(-period / segment["time_constant"])
            for k in range(at, at + size):
                window[channel, k] += offset
                offset *= decay


@inline
def _add_wave(samples: Singles, real: np.float32, imag: np.float32, cosine: Singles, sine: Singles) -> None:
    for k in range(len(samples)):
        samples[k] += real * cosine[k] - imag * sine[k]


@inline
def _oscillate(
    cosine: Singles,
    sine: Singles,
    carrier: tuple[float, float, float],
    order: float,
    swing: tuple[float, float, float, float],
) -> None:
    """Modulation is that of IEC/IEEE 60255-118-1: (1 + kx cos wt) cos(carrier + ka cos(wt - pi))."""
    start, step, bend = carrier
    swing_start, swing_step, kx, ka = swing
    if kx or ka:
        for k in range(len(cosine)):
            n = np.float64(np.int32(k))
            wave = _cos(np.float32(_reduced(swing_start + swing_step * n)))
            angle = np.float32(_reduced(order * (start + (step + bend * n) * n - ka * wave)))
            gain = np.float32(1) + np.float32(kx) * wave
            cosine[k], sine[k] = gain * _cos(angle), gain * _sin(angle)
    else:
        for k in range(len(cosine)):
            n = np.float64(np.int32(k))
            angle = np.float32(_reduced(order * (start + (step + bend * n) * n)))
            cosine[k], sine[k] = _cos(angle), _sin(angle)


@inline
def _turns(frequency: float, seconds: int, fraction: float) -> float:
    """Whole hertz times whole seconds is whole turns. Leaving them out keeps the angle exact for years."""
    return _reduced(_reduced(frequency) * seconds) + frequency * fraction


@inline
def _reduced(turns: float) -> float:
    return float(turns - np.rint(turns))


@inline
def _cos(turns: np.float32) -> np.float32:
    return _quarter_sine(np.float32(0.25) - abs(turns))


@inline
def _sin(turns: np.float32) -> np.float32:
    return _quarter_sine(max(min(turns, np.float32(0.5) - turns), np.float32(-0.5) - turns))


@inline
def _quarter_sine(y: np.float32) -> np.float32:
    """A library sine cannot be vectorised, and would cost more than estimating does."""
    z = y * y
    return y * (_SINE[0] + z * (_SINE[1] + z * (_SINE[2] + z * (_SINE[3] + z * (_SINE[4] + z * _SINE[5])))))


@inline
def add_noise(samples: Singles, scale: np.float32, stream: int, first_sample: int) -> None:
    u32 = np.uint32
    key = _mixed(u32(_mixed(u32(stream)) + u32(stream >> 32)))
    for k in range(len(samples)):
        bits = _mixed(u32(u32(u32(first_sample) + u32(k)) * u32(0x9E3779B1)) ^ key)
        pairs = u32(u32(bits & u32(0xFF00FF)) + u32(u32(bits >> u32(8)) & u32(0xFF00FF)))
        total = np.int32(u32(pairs & u32(0xFFFF)) + u32(pairs >> u32(16)))
        samples[k] += scale * (np.float32(total) - np.float32(_NOISE_MEAN))


@inline
def _mixed(value: np.uint32) -> np.uint32:
    """A 32-bit hash, with MurmurHash3's constants. The casts keep numba from widening to 64 bits."""
    u32 = np.uint32
    bits = u32(value)
    bits = u32(u32(bits ^ u32(bits >> u32(16))) * u32(0x85EBCA6B))
    bits = u32(u32(bits ^ u32(bits >> u32(13))) * u32(0xC2B2AE35))
    return u32(bits ^ u32(bits >> u32(16)))
