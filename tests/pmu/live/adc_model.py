"""An ADC with a wrong crystal behind a jittery host, run through the product's timer and meter in simulated time."""

import numpy as np

from pmu.live.reporter import MeterReporter
from pmu.settings import Pmu
from pmu.timing.timer import Chunk, Timer
from protocol.c37118.frames import FrameType
from tests.kit import wire

EPOCH = 1_800_000_123
FREQUENCY, RMS, DEGREES = 60.02, 100.0, 30.0


class Adc:
    """Channel 0 is a voltage and channel 1 a pulse per second, 0.1 s wide, whose edge takes ``rise`` seconds."""

    descriptor = -1
    stamped = metered = False

    def __init__(self, rate=4800, ppm=150, jitter=0.005, normal=False, pps=False, rise=0.0, block=0.02, seed=1, **pmu):
        self.rate, self.true_rate, self.rise, self.size = rate, rate * (1 + ppm * 1e-6), rise, round(block * rate)
        self.jitter, self.normal, self.random = jitter, normal, np.random.default_rng(seed)
        self.pulsing, self.host_error, self.host_offset, self.gain = True, np.inf, 0.0, 1.0
        self.count, self.arrival, self.phase = 0, 0.0, self.random.random()
        self.notes, self.frames = [], []
        source = {"kind": "raw", "inputs": 2, "channels": ["VA"]} | pmu.pop("source", {})
        settings = Pmu(id=1, source=source, **pmu)
        self.timer = Timer(rate, self.notes.append, pulse=(1, 1) if pps else None)
        self.reporter = MeterReporter(settings, settings.source, self.now)
        self.config = wire.parse_cfg2(self.reporter.stream.reply(FrameType.CFG2)[0])
        self.reporter.stream.subscribe(self, self.frames.append)

    def now(self):
        return EPOCH * 10**9 + round((self.arrival + self.host_offset) * 1e9)

    def settle(self, seconds):
        """Most of it through the timer alone, which is quicker."""
        self.run(seconds - 0.5, metered=False)
        return self.run(0.5)

    def run(self, seconds, stall=0.0, lost=False, metered=True):
        """The reports of this stretch. Nothing arrives for its first ``stall`` seconds."""
        begin, resume = len(self.frames), self.arrival + stall
        for n in range(round(seconds * self.rate / self.size)):
            times = self.phase + (self.count + np.arange(self.size)) / self.true_rate
            self.count += self.size
            voltage = self.gain * np.sqrt(2) * RMS * np.cos(2 * np.pi * FREQUENCY * times + np.radians(DEGREES))
            since = (times + 0.5) % 1 - 0.5
            edges = [0.5 + 0.5 * np.tanh(2.2 * (since - at) / (self.rise or 1e-12)) for at in (0, 0.1)]
            pulse = self.pulsing * (edges[0] - edges[1]) + self.random.normal(0, 0.002, self.size)
            delay = self.random.normal(4, 1) if self.normal else self.random.random()
            self.arrival = max(self.arrival, resume, times[-1] + 0.001 * (not self.stamped) + self.jitter * delay)
            samples = np.array([voltage.clip(-200, 200), pulse])
            chunk = Chunk(samples, self.now(), abs(samples) >= 200, lost and not n, self.stamped)
            for block in self.timer.feed(chunk, self.host_error):
                if metered:
                    self.reporter.feed(block._replace(follows=block.follows and self.metered))
            self.metered = metered
        return self.reports(begin)

    def reports(self, begin=0):
        return Reports([self.config.parse(frame) for frame in self.frames[begin:]])

    def lose(self, seconds):
        self.count += round(seconds * self.rate)


class Reports:
    def __init__(self, frames):
        blocks = [frame.pmu(1) for frame in frames]
        self.frames = frames
        self.slots = np.array([frame.slot for frame in frames])
        self.stat = np.array([block.stat for block in blocks], int)
        self.valid, self.synchronised = self.stat & 0xC000 == 0, self.stat & 0x2000 == 0
        self.frequency_error = abs(np.array([block.frequency for block in blocks]) - FREQUENCY)
        seconds = (self.slots - 60 * EPOCH) / 60
        true = RMS * np.exp(1j * (2 * np.pi * (FREQUENCY - 60) * seconds + np.radians(DEGREES)))
        self.phasors = np.array([block.complex(0) for block in blocks])
        self.tve = abs(self.phasors / true - 1)
