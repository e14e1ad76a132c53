"""Sources and outputs with calculated channels, joined as the concentrator joins them, on a test's clock."""

import cmath
import math
import tomllib

from pdc.alignment.store import Store
from pdc.alignment.timekeeper import Timekeeper
from pdc.inputs.source import Source
from pdc.outputs.aligned import AlignedOutput
from pdc.settings import Concentration, Input
from protocol.c37118.config_frames import unpack_config
from protocol.c37118.frames import FrameType
from protocol.formats.settings import validate
from tests.kit import wire
from tests.kit.bench import EPOCH, SECOND

TICKS = 300  # a second: every rate used here divides it


def settings_of(text, **output):
    table = {"input": ["tcp://127.0.0.1:1/1"], "output": [{"url": "tcp://127.0.0.1:0/1", **output}]}
    return validate(Concentration, tomllib.loads(text) | table, None, {})


def block(*phasors, stat=0):
    return wire.Block([cmath.polar(each) for each in phasors], stat=stat)


def at(magnitude, degrees):
    return cmath.rect(magnitude, math.radians(degrees))


class Calculating:
    """One output, or the feed of the sources at ``feed`` frames/s. ``frames`` are read by the tests' own codec."""

    def __init__(self, text, configs, feed=None, **output):
        self.store, self.now, self.frames, self.sources = Store(12, 5), 0, [], []
        settings = settings_of(text, **output)
        self.output = AlignedOutput(
            settings.feed if feed else settings.output[0],
            self.store,
            Timekeeper(self.store, 0, EPOCH * SECOND),
            list,
            "output",
            lambda source: feed in (None, source.config.rate),
        )
        self.output.taps.append(self._tap)
        self.configs = configs
        for config in configs:
            self.sources.append(
                source := Source(Input(url=f"tcp://127.0.0.1:1/{config.idcode}"), config.idcode, self.store)
            )
            source.describe(settings.device_table)
            source.configure(unpack_config(FrameType.CFG2, config.idcode, config.cfg2()[14:-2]))
            self.store.sources["awaited"][source.index] = True
        self.output.update(self.sources, 0)

    @property
    def problems(self):
        return list(self.output.plan.problems)

    def reload(self, text, **output):
        self.output.change(settings_of(text, **output).output[0])
        self.output.update(self.sources, self.now)

    def run(self, ticks, blocks, quality=lambda idcode: 0, lag=lambda idcode: 0):
        """``blocks(idcode, seconds)`` gives a PMU's block, or None for a lost frame. ``lag`` is in ticks."""
        for tick in ticks:
            self.now = tick * SECOND // TICKS + SECOND // 50
            for config, source in zip(self.configs, self.sources, strict=True):
                own = tick - lag(config.idcode)
                due = own >= 0 and own * config.rate % TICKS == 0
                if due and all(sent := [blocks(pmu.id, own / TICKS) for pmu in config.pmus]):
                    slot = (EPOCH * TICKS + own) * config.rate // TICKS
                    self.store.put(source.index, config.data(slot, sent, quality(config.idcode)), self.now)
                    self.output.advance(self.store.take_arrivals(), self.now, self.now)
            self.output.advance(self.store.take_arrivals(), self.now, self.now)
        return self

    def channel(self, idcode, name):
        """Its value in each frame that has it, by tick."""
        found = {}
        for frame in self.frames:
            pmu = next(pmu for pmu in frame.config.pmus if pmu.id == idcode)
            values = dict(
                zip(pmu.phasors + pmu.analogs, frame.pmu(idcode).phasors + frame.pmu(idcode).analogs, strict=True)
            )
            if name in values:
                found[frame.slot * TICKS // frame.config.rate - EPOCH * TICKS] = values[name]
        return found

    def _tap(self, configs, raw):
        (config,) = configs
        pmus = [
            wire.Pmu(
                p.idcode, p.station, *(tuple(c.name for c in each) for each in (p.phasors, p.analogs)), 0, p.format
            )
            for p in config.pmus
        ]
        self.frames.append(wire.Config(config.idcode, pmus, config.rate).parse(raw))
