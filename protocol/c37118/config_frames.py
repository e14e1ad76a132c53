"""CFG-1, CFG-2 and CFG-3 frames, both ways (C37.118.2, 6.4)."""

import math
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from protocol.c37118 import fragments
from protocol.c37118.config import (
    FLOAT_ANALOGS,
    FLOAT_PHASORS,
    PHUNIT_STEP,
    AnalogChannel,
    DigitalWord,
    PhasorChannel,
    PmuConfig,
    StreamConfig,
)
from protocol.c37118.frames import ENVELOPE_SIZE, MAX_FRAME_SIZE, FrameType, Stamp, pack, unpack_text
from protocol.errors import FrameError

CFG2_OVERHEAD = ENVELOPE_SIZE + 8
NAME_SIZE = 16

# CFG-3 has no code for "not stated", and 0 would claim zero sequence. 7 is reserved, so claims nothing.
_UNSTATED_COMPONENT = 7


def cfg2_block_size(pmu: PmuConfig) -> int:
    return 30 + 20 * (len(pmu.phasors) + len(pmu.analogs)) + 260 * len(pmu.digitals)


def fill_streams(pmus: Iterable[PmuConfig], size_of: Callable[[PmuConfig], int], room: int) -> list[list[PmuConfig]]:
    """The PMUs in order, in as few streams as give each at most ``room`` bytes of them."""
    groups: list[list[PmuConfig]] = []
    left = 0
    for pmu in pmus:
        if (size := size_of(pmu)) > left:
            groups.append([])
            left = room
        groups[-1].append(pmu)
        left -= size
    return groups


def pack_config(kind: FrameType, config: StreamConfig, stamp: Stamp) -> list[bytes]:
    """One frame, or the fragments of a CFG-3 that is too long for one."""
    return frame_config(kind, config.idcode, stamp, config_body(kind, config))


def frame_config(kind: FrameType, idcode: int, stamp: Stamp, body: bytes) -> list[bytes]:
    return fragments.split(idcode, stamp, body) if kind is FrameType.CFG3 else [pack(kind, idcode, stamp, body)]


def config_body(kind: FrameType, config: StreamConfig) -> bytes:
    """The bytes from TIME_BASE to DATA_RATE."""
    pack_pmu = _pack_cfg3_pmu if kind is FrameType.CFG3 else _pack_cfg2_pmu
    blocks = b"".join(map(pack_pmu, config.pmus))
    return struct.pack(">IH", config.time_base, len(config.pmus)) + blocks + struct.pack(">h", config.rate)


def unpack_config(kind: FrameType, idcode: int, body: bytes) -> StreamConfig:
    """Read the bytes from TIME_BASE to DATA_RATE; for CFG-3, once its fragments are joined."""
    unpack_pmu = _unpack_cfg3_pmu if kind is FrameType.CFG3 else _unpack_cfg2_pmu
    reader = _Reader(body)
    try:
        time_base, count = reader.take("IH")
        pmus, data_size = [], ENVELOPE_SIZE
        for _ in range(count):
            pmus.append(unpack_pmu(reader))
            data_size += pmus[-1].block_size
            if data_size > MAX_FRAME_SIZE:
                raise FrameError("it describes a data frame of over 65,535 bytes")
        (rate,) = reader.take("h")
        if reader.left:
            raise FrameError(f"{reader.left} bytes follow DATA_RATE, so its channel counts are wrong")
        if not time_base & 0xFFFFFF:
            raise FrameError("TIME_BASE is 0")
    except FrameError as error:
        raise FrameError(f"the {kind.name.replace('G', 'G-')} of stream {idcode} is malformed: {error}") from None
    return StreamConfig(idcode, rate, tuple(pmus), time_base & 0xFFFFFF)


class _Reader:
    def __init__(self, body: bytes) -> None:
        self._body = body
        self._at = 0

    @property
    def left(self) -> int:
        return len(self._body) - self._at

    def raw(self, size: int) -> bytes:
        if size > self.left:
            raise FrameError(f"it ends after {len(self._body)} bytes, before the channels that it declares")
        self._at += size
        return self._body[self._at - size : self._at]

    def take(self, fields: str) -> tuple[Any, ...]:
        return struct.unpack(">" + fields, self.raw(struct.calcsize(">" + fields)))

    def rows(self, fields: str, count: int) -> list[tuple[Any, ...]]:
        return list(struct.iter_unpack(">" + fields, self.raw(struct.calcsize(">" + fields) * count)))

    def fixed_names(self, count: int) -> list[str]:
        return [unpack_text(raw) for (raw,) in self.rows("16s", count)]

    def counted_names(self, count: int) -> list[str]:
        if count > self.left:
            self.raw(count)
        return [unpack_text(self.raw(self.raw(1)[0])) for _ in range(count)]


def _unpack_digitals(reader: _Reader, names: Sequence[str]) -> tuple[DigitalWord, ...]:
    masks = reader.rows("HH", len(names) // 16)
    return tuple(DigitalWord(tuple(names[16 * i : 16 * i + 16]), *masks[i]) for i in range(len(masks)))


def _unpack_cfg2_pmu(reader: _Reader) -> PmuConfig:
    station, idcode, form, phnmr, annmr, dgnmr = reader.take("16sHHHHH")
    phasor_names, analog_names, digital_names = map(reader.fixed_names, (phnmr, annmr, 16 * dgnmr))
    phasors = []
    for name, (unit,) in zip(phasor_names, reader.rows("I", phnmr), strict=True):
        is_current, factor = bool(unit >> 24 & 1), unit & 0xFFFFFF
        if form & FLOAT_PHASORS:
            phasors.append(PhasorChannel(name, is_current, unused_factor=factor))
        else:
            phasors.append(PhasorChannel(name, is_current, scale=factor * PHUNIT_STEP))
    analogs = tuple(
        AnalogChannel(name, kind=kind, user_factor=int.from_bytes(factor, signed=True))
        for name, (kind, factor) in zip(analog_names, reader.rows("B3s", annmr), strict=True)
    )
    digitals = _unpack_digitals(reader, digital_names)
    fnom, cfgcnt = reader.take("HH")
    nominal = 50 if fnom & 1 else 60
    return PmuConfig(idcode, unpack_text(station), nominal, form & 0xF, tuple(phasors), analogs, digitals, cfgcnt)


def _scaling(scale: float, offset: float, is_float: int) -> tuple[float, float]:
    """A device that sends scaled floats may leave these fields empty. That must not blank its values."""
    if is_float and not (scale and math.isfinite(scale) and math.isfinite(offset)):
        return 1.0, 0.0
    if not (math.isfinite(scale) and math.isfinite(offset)):
        raise FrameError("an integer channel's scale is not a number")
    return scale, offset


def _unpack_cfg3_pmu(reader: _Reader) -> PmuConfig:
    (station,) = reader.counted_names(1)
    idcode, global_id, form, phnmr, annmr, dgnmr = reader.take("H16sHHHH")
    phasor_names, analog_names, digital_names = map(reader.counted_names, (phnmr, annmr, 16 * dgnmr))
    phasors = tuple(
        PhasorChannel(
            name,
            bool(kind & 8),
            *_scaling(scale, offset, form & FLOAT_PHASORS),
            component=None if kind & 7 == _UNSTATED_COMPONENT else kind & 7,
            modifications=flags,
            user_flags=user,
        )
        for name, (flags, kind, user, scale, offset) in zip(phasor_names, reader.rows("HBBff", phnmr), strict=True)
    )
    analogs = tuple(
        AnalogChannel(name, *_scaling(scale, offset, form & FLOAT_ANALOGS))
        for name, (scale, offset) in zip(analog_names, reader.rows("ff", annmr), strict=True)
    )
    digitals = _unpack_digitals(reader, digital_names)
    *position, service_class, window, delay, fnom, cfgcnt = reader.take("fffciiHH")
    # NaN would make a configuration differ from its own repetition.
    latitude, longitude, elevation = (x if math.isfinite(x) else math.inf for x in position)
    return PmuConfig(
        idcode,
        station,
        50 if fnom & 1 else 60,
        form & 0xF,
        phasors,
        analogs,
        digitals,
        cfgcnt,
        global_id=global_id,
        latitude=latitude,
        longitude=longitude,
        elevation=elevation,
        service_class=unpack_text(service_class),
        window_us=window,
        group_delay_us=delay,
    )


def _cut(name: str, size: int) -> bytes:
    """At most ``size`` bytes of UTF-8, ending on a whole character."""
    raw = name.encode()
    return raw if len(raw) <= size else raw[:size].decode(errors="ignore").encode()


def _counted(name: str) -> bytes:
    raw = _cut(name, 255)
    return bytes([len(raw)]) + raw


def _counts(pmu: PmuConfig) -> bytes:
    return struct.pack(">HHHH", pmu.format, len(pmu.phasors), len(pmu.analogs), len(pmu.digitals))


def _phunit(pmu: PmuConfig, phasor: PhasorChannel) -> bytes:
    if pmu.format & FLOAT_PHASORS:
        factor, exact = phasor.unused_factor, phasor.scale == 1
    else:
        factor = round(phasor.scale / PHUNIT_STEP)
        exact = 0 <= factor < 1 << 24 and math.isclose(factor * PHUNIT_STEP, phasor.scale, rel_tol=1e-7)
    if not exact or phasor.angle_offset:
        raise FrameError(f"the scaling of phasor {phasor.name!r} of PMU {pmu.idcode} needs CFG-3")
    return struct.pack(">I", phasor.is_current << 24 | factor)


def _anunit(pmu: PmuConfig, analog: AnalogChannel) -> bytes:
    if analog.scale != 1 or analog.offset:
        raise FrameError(f"the scaling of analog {analog.name!r} of PMU {pmu.idcode} needs CFG-3")
    return bytes([analog.kind]) + analog.user_factor.to_bytes(3, signed=True)


def _pack_cfg2_pmu(pmu: PmuConfig) -> bytes:
    parts = [_cut(pmu.station, NAME_SIZE).ljust(NAME_SIZE), pmu.idcode.to_bytes(2), _counts(pmu)]
    parts += [_cut(name, NAME_SIZE).ljust(NAME_SIZE) for name in pmu.channel_names]
    parts += [_phunit(pmu, phasor) for phasor in pmu.phasors]
    parts += [_anunit(pmu, analog) for analog in pmu.analogs]
    parts += [struct.pack(">HH", word.normal, word.valid) for word in pmu.digitals]
    parts.append(struct.pack(">HH", pmu.nominal == 50, pmu.cfgcnt))
    return b"".join(parts)


def _phscale(phasor: PhasorChannel) -> bytes:
    component = _UNSTATED_COMPONENT if phasor.component is None else min(phasor.component, _UNSTATED_COMPONENT)
    kind = phasor.is_current << 3 | component
    return struct.pack(">HBBff", phasor.modifications, kind, phasor.user_flags, phasor.scale, phasor.angle_offset)


def _pack_cfg3_pmu(pmu: PmuConfig) -> bytes:
    parts = [_counted(pmu.station), struct.pack(">H16s", pmu.idcode, pmu.global_id), _counts(pmu)]
    parts += map(_counted, pmu.channel_names)
    parts += map(_phscale, pmu.phasors)
    parts += [struct.pack(">ff", analog.scale, analog.offset) for analog in pmu.analogs]
    parts += [struct.pack(">HH", word.normal, word.valid) for word in pmu.digitals]
    parts.append(struct.pack(">fff", pmu.latitude, pmu.longitude, pmu.elevation))
    parts.append(pmu.service_class.encode("ascii", "replace").ljust(1))
    parts.append(struct.pack(">iiHH", pmu.window_us, pmu.group_delay_us, pmu.nominal == 50, pmu.cfgcnt))
    return b"".join(parts)
