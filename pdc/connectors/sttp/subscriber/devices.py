"""Make PMUs of the devices in a publisher's metadata. No I/O."""

import hashlib
import math
import re
from collections import Counter, defaultdict
from collections.abc import Container, Iterator
from itertools import count
from typing import NamedTuple

from pdc.connectors.sttp.subscriber.options import LONGEST_PERIOD, MAX_RATE
from protocol.c37118 import config
from protocol.c37118.config import AnalogChannel, DigitalWord, PhasorChannel, PmuConfig
from protocol.c37118.config_frames import NAME_SIZE
from protocol.errors import FrameError
from protocol.sttp.metadata import Metadata, Row

MAX_DEVICES = 20_000
MAX_NAME = 255
"""Characters, as CFG-3 has. A longer name is cut."""

_MADE_IDS = range(32768, 65535)
_OTHER_PROTOCOLS = re.compile("1344|BPA|SEL FAST|MACRODYNE|F-?NET")
_KINDS = {
    "FLAG": "SF",
    "FREQ": "FQ",
    "DFDT": "DF",
    "ALOG": "AV",
    "DIGI": "DV",
    "VPHM": "PM",
    "IPHM": "PM",
    "VPHA": "PA",
    "IPHA": "PA",
}
"""For each SignalAcronym that a PMU has, what follows the hyphen in its SignalReference."""
_COMPONENTS = {
    "+": config.POSITIVE_SEQUENCE,
    "-": config.NEGATIVE_SEQUENCE,
    "0": config.ZERO_SEQUENCE,
    "A": config.PHASE_A,
    "B": config.PHASE_B,
    "C": config.PHASE_C,
    "N": config.NEUTRAL,
}

_Place = tuple[str, int]
"""Of a signal in its device: its kind, and its number among that kind."""


class SignalIds(NamedTuple):
    """The GUIDs of a PMU's signals, in the order of its frames. One that is not subscribed to is empty."""

    stat: list[bytes]
    frequency: list[bytes]
    rocof: list[bytes]
    polar: list[bytes]
    """Each phasor's magnitude, and then its angle."""
    analogs: list[bytes]
    digitals: list[bytes]


class RemoteDevice(NamedTuple):
    """A device as a PMU. Its rate and its nominal frequency are 0 if they are not stated."""

    acronym: str
    pmu: PmuConfig
    rate: int
    signals: SignalIds
    has_own_id: bool = True
    has_stat: bool = True
    """Whether the low 16 bits of its FLAG signal are STAT, and not another protocol's status word."""


class Directory:
    """What one version of the metadata says of its devices and their signals."""

    def __init__(self, metadata: Metadata) -> None:
        self.signals = {guid: row for row in metadata.signals if (guid := _guid(row.get("signalid", "")))}
        self._devices = {acronym: row for row in metadata.devices if (acronym := _key(row, "acronym"))}
        self._phasors = {(_key(row, "deviceacronym"), _integer(row, "sourceindex")): row for row in metadata.phasors}
        self._places = defaultdict[str, dict[_Place, bytes]](dict)
        # A calculated frequency may be filed under a device too, and must not take the place of the device's own.
        for guid, row in sorted(self.signals.items(), key=lambda item: not _is_named_for_its_kind(item[1])):
            if (acronym := _key(row, "deviceacronym")) in self._devices and (place := _place(row)):
                self._places[acronym].setdefault(place, guid)
        self.placed = {guid for places in self._places.values() for guid in places.values()}
        """The signals that belong to a PMU."""
        if len(self._places) > MAX_DEVICES:
            raise FrameError(f"the metadata has over {MAX_DEVICES:,} devices, which is the limit")
        self._ids = _ids({acronym: self._devices[acronym] for acronym in self._places})

    def devices(self, subscribed: Container[bytes]) -> Iterator[RemoteDevice]:
        """Those that have a signal among these, with only those channels."""
        for acronym in self._devices:
            if places := {place: guid for place, guid in self._places.get(acronym, {}).items() if guid in subscribed}:
                yield self._device(acronym, places)

    def name_of(self, guid: bytes) -> str:
        row = self.signals.get(guid, {})
        return _name(row, "pointtag") or _name(row, "signalreference") or guid.hex()

    def kind_of(self, guid: bytes) -> str:
        return _key(self.signals.get(guid, {}), "signalacronym") or "undescribed"

    def _device(self, acronym: str, places: dict[_Place, bytes]) -> RemoteDevice:
        row, ordered = self._devices[acronym], sorted(places)
        phasors = sorted({number for kind, number in places if kind in ("PM", "PA")})
        analogs, digitals = ([place for place in ordered if place[0] == kind] for kind in ("AV", "DV"))
        latitude, longitude, elevation = (_position(row, name) for name in ("latitude", "longitude", "elevation"))
        if latitude == longitude == 0:  # openPDC's "not entered"
            latitude = longitude = math.inf
        # Only our own publisher has DataRate, and its Name is the station. openPDC's stations are the acronyms.
        is_ours, nominal = "datarate" in row, _integer(row, "nominalfrequency")
        rate = _integer(row, "datarate" if is_ours else "framespersecond") or 0
        pmu = PmuConfig(
            self._ids[acronym],
            _name(row, "name" if is_ours else "acronym"),
            nominal if nominal in (50, 60) else 0,
            phasors=tuple(self._phasor(acronym, number, places) for number in phasors),
            analogs=tuple(
                AnalogChannel(_name(self.signals[places[place]], "alternatetag") or f"AV{place[1]}")
                for place in analogs
            ),
            digitals=tuple(_digital(self.signals[places[place]]) for place in digitals),
            latitude=latitude,
            longitude=longitude,
            elevation=elevation,
            service_class=_key(row, "serviceclass")[:1],
        )
        polar = [(kind, number) for number in phasors for kind in ("PM", "PA")]
        groups = [("SF", 0)], [("FQ", 0)], [("DF", 0)], polar, analogs, digitals
        signals = SignalIds(*([places.get(place, b"") for place in group] for group in groups))
        rate = rate if -LONGEST_PERIOD <= rate <= MAX_RATE else 0
        has_stat = not _OTHER_PROTOCOLS.search(_key(row, "protocolname"))
        return RemoteDevice(acronym, pmu, rate, signals, pmu.idcode == _integer(row, "accessid"), has_stat)

    def _phasor(self, acronym: str, number: int, places: dict[_Place, bytes]) -> PhasorChannel:
        row = self._phasors.get((acronym, number), {})
        is_current = self.kind_of(places.get(("PM", number)) or places["PA", number]).startswith("I")
        name = _name(row, "label") if "label" in row else f"{'I' if is_current else 'V'}{number}"
        return PhasorChannel(name, is_current, component=_COMPONENTS.get(_key(row, "phase")))


def _ids(devices: dict[str, Row]) -> dict[str, int]:
    """A device's AccessID if no other has it. Otherwise one made from its GUID, and so the same at every start."""
    stated = {acronym: _integer(row, "accessid") for acronym, row in devices.items()}
    uses = Counter(stated.values())
    ids = {acronym: own for acronym, own in stated.items() if own is not None and uses[own] == 1 and 0 <= own < 2**16}
    taken = set(ids.values())
    seeds = {acronym: _guid(row.get("uniqueid", "")) for acronym, row in devices.items() if acronym not in ids}
    seed_uses = Counter(seeds.values())
    for acronym, guid in sorted(seeds.items()):
        seed = guid if guid and seed_uses[guid] == 1 else acronym.encode()
        hashes = (int.from_bytes(hashlib.sha256(b"%d %b" % (turn, seed)).digest()[:4]) for turn in count())
        ids[acronym] = next(made for each in hashes if (made := _MADE_IDS[each % len(_MADE_IDS)]) not in taken)
        taken.add(ids[acronym])
    return ids


def _suffix(row: Row) -> str:
    return row.get("signalreference", "").rpartition("-")[2].strip().upper()


def _is_named_for_its_kind(row: Row) -> bool:
    return _suffix(row)[:2] == _KINDS.get(_key(row, "signalacronym"))


def _place(row: Row) -> _Place | None:
    kind = _KINDS.get(_key(row, "signalacronym"), "")
    if kind in ("SF", "FQ", "DF"):
        return kind, 0
    number = _integer(row, "phasorsourceindex") if kind in ("PM", "PA") else None
    if number is None and kind and (named := re.fullmatch(kind + "([0-9]{1,9})", _suffix(row))):
        number = int(named[1])
    return None if number is None else (kind, number)


def _digital(row: Row) -> DigitalWord:
    """The names of its bits are padded to 16 characters each, or else have bars between them."""
    text = row.get("alternatetag", "")
    if text.count("|") == 15:
        return DigitalWord(tuple(name.strip()[:MAX_NAME] for name in text.split("|")))
    return DigitalWord(tuple(text[NAME_SIZE * bit : NAME_SIZE * (bit + 1)].strip() for bit in range(16)))


def _name(row: Row, column: str) -> str:
    return row.get(column, "").strip()[:MAX_NAME]


def _key(row: Row, column: str) -> str:
    return _name(row, column).upper()


def _integer(row: Row, column: str) -> int | None:
    text = _name(row, column)
    return int(text) if re.fullmatch("-?[0-9]{1,9}", text) else None


def _position(row: Row, column: str) -> float:
    text = _name(row, column)
    return float(text) if re.fullmatch(r"-?[0-9]{1,9}(\.[0-9]*)?", text) else math.inf


def _guid(text: str) -> bytes:
    """Empty if the text is not one."""
    digits = text.strip().strip("{}").replace("-", "")
    return bytes.fromhex(digits) if re.fullmatch("[0-9a-fA-F]{32}", digits) else b""
