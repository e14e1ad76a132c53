"""The arguments of ``pmu.publish``, checked, and the configuration frames that they describe."""

import re
from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pmu.description import COMPONENTS, TIME_BASE
from protocol.c37118 import config as c37
from protocol.c37118.config import AnalogChannel, DigitalWord, PhasorChannel, PmuConfig, StreamConfig
from protocol.c37118.config_frames import CFG2_OVERHEAD, cfg2_block_size
from protocol.c37118.frames import MAX_FRAME_SIZE, MAX_IDCODE
from protocol.formats.settings import Lower, Many, Settings
from protocol.text import listed, plural
from protocol.transport.address import describe_ids
from protocol.transport.fields import Ids, Name, OutputUrl

MAX_PMUS = 20_000
MAX_RATE = 1000
"""The most that our PDC takes."""
MAX_VALUES = 2_000_000
"""Channels of all the PMUs together: 20,000 PMUs with 100 each."""
WORD_BITS = 16

# I, IA, Ia, I1, IL2, IAWPM and "LINE 2 IA", but not INTERTIE VA or ISLAND.
_CURRENT = re.compile(r"(?<![A-Z])(I\d*(L\d|[ABCNGRSTYP]{1,2}|POS|NEG|ZERO|[ABC]?[A-Z]?PM)?|CURRENT)(?![A-Z])")
_VOLTAGE = re.compile(r"(?<![A-Z])([VU]\d*(L\d|[ABCNGRSTYP]{1,2}|POS|NEG|ZERO)?|VOLTAGE)(?![A-Z])")


def _sendable(text: str) -> str:
    if len(text.encode(errors="replace")) > 255 or not text.isprintable():
        raise ValueError(f"{text!r:.60} should be printable, and at most 255 bytes in UTF-8")
    return text


def _named_bits(given: object) -> object:
    """A number stands for so many whole words."""
    if isinstance(given, int) and 0 <= given <= MAX_FRAME_SIZE:
        return [f"D{bit}" for bit in range(WORD_BITS * given)]
    return given


Label = Annotated[Name, AfterValidator(_sendable)]
FullScale = Annotated[float, Field(ge=1, le=5e6)]
_Channels = tuple[tuple[PhasorChannel, ...], tuple[AnalogChannel, ...], tuple[DigitalWord, ...]]


class Publication(Settings):
    """PMUs that have the same channels and rate, and the addresses that serve them."""

    url: Annotated[Many[OutputUrl], Field(min_length=1, max_length=100)]
    id: Ids | None = None
    station: Many[Label] | None = None
    rate: Annotated[int, Field(ge=-3600, le=MAX_RATE)] | None = None
    nominal: Literal[50, 60] = 60
    phasors: Many[Label] = []
    currents: Many[Label] | None = None
    analogs: Many[Label] = []
    digitals: Annotated[Many[Label], BeforeValidator(_named_bits)] = []
    format: Lower[Literal["float", "integer"]] = "float"
    coordinates: Lower[Literal["polar", "rectangular"]] = "polar"
    max_voltage: FullScale | None = None
    max_current: FullScale | None = None
    header: Annotated[str, Field(max_length=10_000)] | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        self._check_pmus()
        if self.rate == 0:
            raise ValueError("rate: give frames per second, or minus the seconds per frame, not 0")
        if unknown := set(self.currents or ()) - set(self.phasors):
            raise ValueError(f"currents: {min(unknown)!r} is not among the phasors, {listed(self.phasors)}")
        if len(self.ids) * len(self.phasors + self.analogs + self.digitals) > MAX_VALUES:
            raise ValueError(f"the PMUs have over {MAX_VALUES:,} channels in all, which is the limit")
        if CFG2_OVERHEAD + cfg2_block_size(self._describe(1, "", self._channels())) > MAX_FRAME_SIZE:
            raise ValueError("so many channels do not fit in one configuration frame: share them among several PMUs")
        return self

    @property
    def ids(self) -> list[int]:
        """In the order of the rows of the caller's arrays."""
        if self.id is not None:
            return self.id
        return list(dict.fromkeys(idcode for address in self.url for idcode in address.ids)) or [1]

    @property
    def data_rate(self) -> int:
        return self.rate or self.nominal

    def configs(self) -> list[StreamConfig]:
        """A stream for each PMU."""
        stations, channels = self.station or [f"PMU {idcode}" for idcode in self.ids], self._channels()
        return [
            StreamConfig(idcode, self.data_rate, (self._describe(idcode, station, channels),), TIME_BASE)
            for idcode, station in zip(self.ids, stations, strict=True)
        ]

    def _check_pmus(self) -> None:
        ids = self.ids
        if not 1 <= len(ids) <= MAX_PMUS:
            raise ValueError(f"id: give from 1 to {MAX_PMUS:,} PMUs, not {len(ids):,}")
        for idcode, count in Counter(ids).items():
            if not 1 <= idcode <= MAX_IDCODE:
                raise ValueError(f"id: {idcode} is not an IDCODE from 1 to {MAX_IDCODE}")
            if count > 1:
                raise ValueError(f"id: two PMUs have id {idcode}")
        if self.station is not None and len(self.station) != len(ids):
            raise ValueError(f"station: give a name for each id: {plural(len(ids), 'name')}, not {len(self.station)}")
        for address in self.url:
            if missing := sorted(set(address.ids) - set(ids)):
                raise ValueError(f"{address}: there is no PMU {describe_ids(missing)} to serve there")
            if address.scheme == "serial" and len(address.ids or ids) > 1:
                raise ValueError(f"{address}: a serial line carries one stream, so name it with ?id=")

    def _channels(self) -> _Channels:
        words = (self.digitals[at : at + WORD_BITS] for at in range(0, len(self.digitals), WORD_BITS))
        return (
            tuple(map(self._phasor, self.phasors)),
            tuple(map(AnalogChannel, self.analogs)),
            tuple(DigitalWord((*bits, *[""] * (WORD_BITS - len(bits))), valid=2 ** len(bits) - 1) for bits in words),
        )

    def _phasor(self, name: str) -> PhasorChannel:
        if self.currents is None:
            is_current = bool(_CURRENT.search(name.upper()) and not _VOLTAGE.search(name.upper()))
        else:
            is_current = name in self.currents
        scale = 1.0
        if self.format == "integer":
            key = "max_current" if is_current else "max_voltage"
            if not (largest := getattr(self, key)):
                raise ValueError(f"integer phasors need a scale: set {key}, for {name!r}")
            scale = c37.integer_scale(largest)
        # V1 may be a sequence, a phase or a bus. Only a plain phase is stated, and readers judge the rest.
        component = COMPONENTS[name[1].upper()] if re.fullmatch("[VUI][ABC]", name.upper()) else None
        return PhasorChannel(name, is_current, scale, component=component)

    def _describe(self, idcode: int, station: str, channels: _Channels) -> PmuConfig:
        # An integer analog has no scale that CFG-2's readers apply, so it would lose its fraction unannounced.
        form = c37.format_bits(self.format, self.coordinates) | (c37.FLOAT_ANALOGS if self.analogs else 0)
        return PmuConfig(idcode, station, self.nominal, form, *channels)
