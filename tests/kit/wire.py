"""C37.118 written straight from the standard's tables with ``struct``. It shares no code with the product."""

import cmath
import math
import struct
from dataclasses import dataclass, field

DATA, HEADER, CFG1, CFG2, COMMAND, CFG3 = 0x01, 0x11, 0x21, 0x31, 0x41, 0x52
OFF, ON, SEND_HEADER, SEND_CFG1, SEND_CFG2, SEND_CFG3 = range(1, 7)


def _crc_table():
    table = []
    for byte in range(256):
        state = byte << 8
        for _ in range(8):
            state = (state << 1 ^ (0x1021 if state & 0x8000 else 0)) & 0xFFFF
        table.append(state)
    return table


_TABLE = _crc_table()


def crc(data):
    state = 0xFFFF
    for byte in data:
        state = (state << 8 & 0xFFFF) ^ _TABLE[state >> 8 ^ byte]
    return state


def frame(kind, idcode, body=b"", soc=0, fraction=0, quality=0):
    head = struct.pack(">BBHHII", 0xAA, kind, 16 + len(body), idcode, soc, quality << 24 | fraction) + body
    return head + struct.pack(">H", crc(head))


def command(idcode, code):
    return frame(COMMAND, idcode, struct.pack(">H", code))


def corrupted(good):
    return good[:-3] + bytes([good[-3] ^ 0x10]) + good[-2:]


@dataclass
class Pmu:
    id: int
    station: str = "STATION"
    phasors: tuple = ("VA",)
    analogs: tuple = ()
    digitals: int = 0
    format: int = 0xF
    nominal: int = 60
    cfgcnt: int = 0
    phunit: int = 0


@dataclass
class Block:
    """Numbers as they are on the wire."""

    phasors: list
    frequency: float = 60.0
    rocof: float = 0.0
    analogs: list = field(default_factory=list)
    digitals: list = field(default_factory=list)
    stat: int = 0

    @property
    def absent(self):
        return self.stat >> 14 == 2 and all(math.isnan(x) for x in [self.frequency, *sum(self.phasors, ())])

    def complex(self, position):
        return cmath.rect(*self.phasors[position])


@dataclass
class Data:
    idcode: int
    soc: int
    fraction: int
    quality: int
    blocks: list
    config: "Config"

    @property
    def slot(self):
        return self.soc * self.config.rate + round(self.fraction * self.config.rate / self.config.time_base)

    def pmu(self, idcode):
        return self.blocks[[pmu.id for pmu in self.config.pmus].index(idcode)]


def _fields(pmu):
    phasor = "ff" if pmu.format & 2 else "Hh" if pmu.format & 1 else "hh"
    frequency, analog = "ff" if pmu.format & 8 else "hh", "f" if pmu.format & 4 else "h"
    return ">H" + phasor * len(pmu.phasors) + frequency + analog * len(pmu.analogs) + "H" * pmu.digitals


@dataclass
class Config:
    idcode: int
    pmus: list
    rate: int = 60
    time_base: int = 1_000_000

    def cfg2(self, kind=CFG2):
        body = struct.pack(">IH", self.time_base, len(self.pmus))
        for p in self.pmus:
            body += p.station.encode().ljust(16)
            body += struct.pack(">5H", p.id, p.format, len(p.phasors), len(p.analogs), p.digitals)
            names = [*p.phasors, *p.analogs, *(f"D{i}" for i in range(16 * p.digitals))]
            body += b"".join(name.encode().ljust(16) for name in names)
            body += b"".join(struct.pack(">I", name.startswith("I") << 24 | p.phunit) for name in p.phasors)
            body += struct.pack(">I", 1) * len(p.analogs) + b"\0\0\xff\xff" * p.digitals
            body += struct.pack(">HH", p.nominal == 50, p.cfgcnt)
        return frame(kind, self.idcode, body + struct.pack(">h", self.rate))

    def cfg3_body(self, scale=1.0, angle=0.0):
        """From TIME_BASE on."""
        body = struct.pack(">IH", self.time_base, len(self.pmus))
        for p in self.pmus:
            body += bytes([len(p.station.encode())]) + p.station.encode() + struct.pack(">H", p.id) + bytes(16)
            body += struct.pack(">4H", p.format, len(p.phasors), len(p.analogs), p.digitals)
            names = [*p.phasors, *p.analogs, *(f"D{i}" for i in range(16 * p.digitals))]
            body += b"".join(bytes([len(name.encode())]) + name.encode() for name in names)
            body += b"".join(
                struct.pack(">HBBff", 0, name.startswith("I") << 3 | 4, 0, scale, angle) for name in p.phasors
            )
            body += struct.pack(">ff", 1, 0) * len(p.analogs) + b"\0\0\xff\xff" * p.digitals
            body += struct.pack(">fffciiHH", 59.25, 18.5, 28, b"M", 140000, 70000, p.nominal == 50, p.cfgcnt)
        return body + struct.pack(">h", self.rate)

    def cfg3(self, **scaling):
        return frame(CFG3, self.idcode, b"\0\0" + self.cfg3_body(**scaling))

    def stamp(self, slot):
        if self.rate < 0:
            return slot * -self.rate, 0
        return slot // self.rate, round(slot % self.rate * self.time_base / self.rate)

    def data(self, slot, blocks=None, quality=0, stat=0, stamp=None):
        blocks = blocks or [marked(pmu, slot, stat) for pmu in self.pmus]
        body = b"".join(
            struct.pack(
                _fields(p), b.stat, *sum(map(tuple, b.phasors), ()), b.frequency, b.rocof, *b.analogs, *b.digitals
            )
            for p, b in zip(self.pmus, blocks, strict=True)
        )
        return frame(DATA, self.idcode, body, *(stamp or self.stamp(slot)), quality)

    def parse(self, raw):
        assert crc(raw) == 0
        idcode, soc, fracsec = struct.unpack_from(">HII", raw, 4)
        at, blocks = 14, []
        for pmu in self.pmus:
            stat, *rest = struct.unpack_from(_fields(pmu), raw, at)
            at += struct.calcsize(_fields(pmu))
            count, analogs = 2 * len(pmu.phasors), len(pmu.analogs)
            phasors = list(zip(rest[:count:2], rest[1:count:2], strict=True))
            tail = rest[count + 2 :]
            blocks.append(Block(phasors, rest[count], rest[count + 1], tail[:analogs], tail[analogs:], stat))
        assert at + 2 == len(raw), "the data frame does not match the configuration"
        return Data(idcode, soc, fracsec & 0xFFFFFF, fracsec >> 24, blocks, self)


def mark(idcode, slot, channel=0):
    """A magnitude that says whose it is and when, and is exact as a float32."""
    return float(idcode % 128 * 100_000 + slot % 3000 * 32 + channel)


def marked(pmu, slot, stat=0):
    phasors = [(mark(pmu.id, slot, channel), 0.5) for channel in range(len(pmu.phasors))]
    return Block(phasors, float(pmu.nominal), 0.0, [1.5] * len(pmu.analogs), [5] * pmu.digitals, stat)


def single(idcode, rate=60, time_base=1_000_000, **pmu):
    return Config(idcode, [Pmu(**{"id": idcode, "station": f"S{idcode}"} | pmu)], rate, time_base)


def parse_cfg2(raw):
    assert crc(raw) == 0
    (idcode,), (time_base, count) = struct.unpack_from(">H", raw, 4), struct.unpack_from(">IH", raw, 14)
    at, pmus = 20, []
    for _ in range(count):
        station, own_id, form, phasors, analogs, digitals = struct.unpack_from(">16s5H", raw, at)
        names = [raw[at + 26 + 16 * i :][:16].decode().rstrip() for i in range(phasors + analogs)]
        at += 26 + 16 * (phasors + analogs + 16 * digitals)
        phunit = int.from_bytes(raw[at + 1 : at + 4]) if phasors else 0
        at += 4 * (phasors + analogs + digitals)
        fnom, cfgcnt = struct.unpack_from(">HH", raw, at)
        at += 4
        channels = tuple(names[:phasors]), tuple(names[phasors:])
        pmus.append(
            Pmu(own_id, station.decode().rstrip(), *channels, digitals, form, 50 if fnom else 60, cfgcnt, phunit)
        )
    assert at + 4 == len(raw)
    return Config(idcode, pmus, struct.unpack_from(">h", raw, at)[0], time_base)


def split(data):
    frames, at = [], 0
    while at < len(data):
        size = int.from_bytes(data[at + 2 : at + 4])
        frames.append(data[at : at + size])
        at += size
    return frames
