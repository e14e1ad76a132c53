"""Bays whose true phasors are known, sent by the independent codec, with faults planted between the two."""

import cmath
import json
import math
import random
import tomllib
from dataclasses import dataclass, field, replace

from pdc.commissioning.assessment import assess
from pdc.commissioning.bay import Expected, Origin
from pdc.commissioning.watch import StreamSampler
from pdc.devices.entries import PmuEntry
from pdc.devices.table import DeviceTable
from pdc.inputs.settings import InputSettings
from pdc.inputs.source import Source
from protocol.batches.shapes import Reshaper
from protocol.c37118.decoder import Decoder
from protocol.c37118.faults import Faults
from protocol.c37118.receiver import Receiver
from tests.kit import wire

FIRST_SECOND = 1_800_000_000
VOLTS, AMPS = ("VA", "VB", "VC"), ("IA", "IB", "IC")


def polar(magnitude, degrees):
    return cmath.rect(magnitude, math.radians(degrees))


def three(rng, names, magnitude, angle, spread=0.0, skew=0.0, turn=1):
    return {
        name: polar(magnitude * (1 + rng.uniform(-spread, spread)), angle - 120 * turn * at + rng.uniform(-skew, skew))
        for at, name in enumerate(names)
    }


def sequence(phases, order):
    """1 is positive, 2 negative and 0 zero."""
    return sum(phasor * polar(1, 120 * order * at) for at, phasor in enumerate(phases)) / 3


def lines(phases):
    a, b, c = (phases[name] for name in VOLTS)
    return {"VAB": a - b, "VBC": b - c, "VCA": c - a}


@dataclass
class Bay:
    phasors: dict
    seed: int = 0
    nominal: int = 60
    rate: int = 30
    frequency: float = 60.0
    """At which the angles turn."""
    says: float | None = None
    """FREQ, if it is not the truth."""
    noise: float = 0.0
    floor: float = 0.0
    """Amperes of noise in each current."""
    format: int = 0xF
    frames: int = 12
    absent: tuple = ()
    stat: int = 0
    quality: int = 0
    id: int = 7
    station: str = "QUARRY"
    expected: dict = field(default_factory=dict)

    def wired(self, **changes):
        return replace(self, phasors=self.phasors | changes)

    def moved(self, **sources):
        """Each named channel is given another's signal."""
        return self.wired(**{name: self.phasors[source] for name, source in sources.items()})

    def times(self, **factors):
        return self.wired(**{name: self.phasors[name] * factor for name, factor in factors.items()})

    @property
    def pmu(self):
        step = 0 if self.format & 2 else math.ceil(max(map(abs, self.phasors.values())) * 1.2 / 32767 / 1e-5)
        names = tuple(name.split("~")[0] for name in self.phasors)  # VA~2 is a second VA.
        return wire.Pmu(self.id, self.station, names, format=self.format, nominal=self.nominal, phunit=step)

    def block(self, slot, rng, step=None):
        turn = cmath.rect(1, math.tau * (self.frequency - self.nominal) * (slot - FIRST_SECOND * self.rate) / self.rate)
        values = []
        for name, true in self.phasors.items():
            noise = self.noise * abs(true) + self.floor * name.startswith("I")
            value = true * turn + complex(rng.gauss(0, noise), rng.gauss(0, noise))
            if self.format & 2:
                values.append(cmath.polar(value) if self.format & 1 else (value.real, value.imag))
            elif self.format & 1:
                values.append((round(abs(value) / step), round(cmath.phase(value) * 1e4)))
            else:
                values.append((round(value.real / step), round(value.imag / step)))
        said = self.frequency + rng.gauss(0, self.noise) if self.says is None else self.says
        stat = 0x8000 if slot % self.rate in self.absent else self.stat
        return wire.Block(values, said if self.format & 8 else round(1000 * (said - self.nominal)), 0, stat=stat)

    def stream(self):
        """The CFG-2, and the data frames."""
        config, rng, first = (
            wire.Config(self.id, [self.pmu], self.rate),
            random.Random(self.seed),
            FIRST_SECOND * self.rate,
        )
        step = config.pmus[0].phunit * 1e-5
        slots = range(first, first + self.frames)
        return config.cfg2(), b"".join(config.data(n, [self.block(n, rng, step)], self.quality) for n in slots)

    def decoded(self, settings=""):
        """As a PDC with these settings after its ``[[input]]`` would have it."""
        config_frame, frames = self.stream()
        config = next(iter(Receiver(Faults()).feed(config_frame, last=True))).config
        if not settings:
            return Decoder(config).decode(frames)
        parsed = tomllib.loads(f'[[input]]\nurl = "tcp://127.0.0.1/{self.id}"\n{settings}')
        source = Source.__new__(Source)
        source.settings = InputSettings.model_validate(parsed["input"][0])
        entries = {entry["id"]: PmuEntry.model_validate(entry) for entry in parsed.get("pmu", ())}
        block = DeviceTable(entries).apply(source._adjusted(config.pmus[0]))
        assert not block.problems
        batch = Decoder(replace(config, pmus=(block.whole,))).decode(frames)
        return Reshaper(lambda config: replace(config, pmus=(block.pmu,)))(batch)

    def report(self, settings="", **origin):
        batch = self.decoded(settings)
        watch = StreamSampler(batch.config)
        watch.add(batch)
        report = assess([(watch, Origin(**origin))], Expected(**self.expected))
        json.dumps(report, allow_nan=False)
        return report


def having(report, result):
    return {check["check"]: check["message"] for check in report["checks"] if check["result"] == result}


def loaded(rng, lag=None, names=AMPS):
    """A bay with a usual load, which it exports or imports. ``lag`` is the most degrees by which its currents do."""
    nominal, kv, angle = rng.choice((50, 60)), rng.choice((11, 33, 132, 230, 500)), rng.uniform(-180, 180)
    lag = rng.uniform(-1, 1) * (36 if lag is None else lag) + rng.choice((0, 180))
    volts = three(rng, VOLTS, kv * 1000 / math.sqrt(3) * rng.uniform(0.95, 1.06), angle, 0.01, 0.7)
    return Bay(
        volts | three(rng, names, rng.uniform(50, 2000), angle - lag, 0.05, 2),
        rng.getrandbits(32),
        nominal,
        rng.choice((10, nominal // 2, nominal)),
        nominal + rng.choice((0, rng.gauss(0, 0.03), rng.uniform(-2, 2))),
        noise=rng.choice((0, 1e-4, 1e-3, 3e-3)),
        floor=rng.choice((0, 0.2)),
        expected={"kv": kv},
    )


def with_sequences(bay):
    """As the device computes them, from whatever reaches it."""
    volts, amps = ([bay.phasors[name] for name in names] for names in (VOLTS, AMPS))
    return bay.wired(V1=sequence(volts, 1), I1=sequence(amps, 1), V2=sequence(volts, 2), I0=3 * sequence(amps, 0))
