"""One PMU as an STTP device: its signals, their GUIDs, and its rows of the metadata. No I/O.

Subscribers keep GUIDs in their databases, so the way that they are made must never change. They come from the
publisher's name, the PMU's id and the device's own name for the channel, and so outlast restarts and renames.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple
from uuid import UUID, uuid5

from pdc.devices.names import labels_of
from pdc.devices.table import Device
from pdc.workers.pipe import Identity
from protocol.c37118.config import PmuConfig
from protocol.phases import Component, identify
from protocol.sttp.filter_tables import Cell
from protocol.text import numbered

DEVICE_COLUMNS = (
    "UniqueID OriginalSource IsConcentrator Acronym Name AccessID ParentAcronym ProtocolName FramesPerSecond DataRate "
    "NominalFrequency ServiceClass CompanyAcronym Longitude Latitude Elevation Enabled"
)
SIGNAL_COLUMNS = (
    "DeviceAcronym ID SignalID PointTag AlternateTag SignalReference SignalAcronym PhasorSourceIndex Description "
    "Internal Enabled"
)
PHASOR_COLUMNS = "DeviceAcronym Label Type Phase SourceIndex BaseKV"

_NAMESPACE = UUID("8d5b7a0e-3c1f-4e57-9a64-c37118577900")
_PHASES = {
    Component.POSITIVE: "+",
    Component.NEGATIVE: "-",
    Component.ZERO: "0",
    Component.A: "A",
    Component.B: "B",
    Component.C: "C",
    Component.NEUTRAL: "N",
}
_BIT_NAME = 16  # characters

Row = dict[str, Cell]
Key = tuple[tuple[str, str], int]
"""What finds a signal in another configuration of its PMU: its kind and name, and its turn among namesakes."""


class PmuSignal(NamedTuple):
    """One of a PMU's signals, as its configuration describes it."""

    kind: str
    """Its SignalAcronym."""
    suffix: str
    """What follows the hyphen in its SignalReference."""
    quantity: str
    name: str = ""
    position: int | None = None
    """Among the PMU's phasors, analogs and digital words, in that order."""


def channels_of(pmu: PmuConfig) -> Iterator[PmuSignal]:
    """In the order of a PMU's columns in the readings."""
    yield PmuSignal("FLAG", "SF", "status flags")
    yield PmuSignal("FREQ", "FQ", "frequency")
    yield PmuSignal("DFDT", "DF", "rate of change of frequency")
    for at, phasor in enumerate(pmu.phasors):
        letter, word = ("I", "current") if phasor.is_current else ("V", "voltage")
        yield PmuSignal(f"{letter}PHM", f"PM{at + 1}", f"{word} magnitude", phasor.name, at)
        yield PmuSignal(f"{letter}PHA", f"PA{at + 1}", f"{word} angle", phasor.name, at)
    for at, analog in enumerate(pmu.analogs):
        yield PmuSignal("ALOG", f"AV{at + 1}", f"analog value {at + 1}", analog.name, len(pmu.phasors) + at)
    for at, bits in enumerate(pmu.digitals):
        fits = all(len(name) <= _BIT_NAME for name in bits.names)
        names = "".join(name.ljust(_BIT_NAME) for name in bits.names) if fits else "|".join(bits.names)
        yield PmuSignal(
            "DIGI", f"DV{at + 1}", f"digital word {at + 1}", names, len(pmu.phasors) + len(pmu.analogs) + at
        )


def keys_of(pmu: PmuConfig) -> list[Key]:
    return numbered((channel.kind, channel.name) for channel in channels_of(pmu))


class Published(NamedTuple):
    """A PMU as an output has it."""

    feed: str
    rate: int
    pmu: PmuConfig
    device: Device | None
    identity: Identity


class Description:
    """What the metadata says of one PMU. ``unique`` tells it from the publisher's others, and its GUIDs come of it."""

    def __init__(self, publisher: str, unique: str, acronym: str, published: Published) -> None:
        self.published = published
        self.keys = keys_of(published.identity.recorded)
        guid, pmu = uuid5(uuid5(_NAMESPACE, publisher), unique), published.pmu
        self.device = _device(published, guid, acronym)
        self.phasors = list(_phasors(published, acronym))
        self.guids: list[bytes] = []
        self.signals: list[Row] = []
        for channel in channels_of(pmu):
            own_name = "" if channel.position is None else published.identity.own_names[channel.position]
            signal_id = uuid5(guid, f"{channel.kind}/{own_name}")
            self.guids.append(signal_id.bytes)
            names = {"ID": f"{publisher}:{number_of(self.guids[-1])}", "SignalID": str(signal_id)}
            self.signals.append(_signal(pmu, channel, acronym) | names)


def number_of(guid: bytes) -> int:
    """The number in a signal's key, such as PPA:12. A count would change with the layout."""
    return int.from_bytes(guid[:6])


def _device(published: Published, guid: UUID, acronym: str) -> Row:
    pmu = published.pmu
    position = {"Longitude": pmu.longitude, "Latitude": pmu.latitude, "Elevation": pmu.elevation}
    return {
        "UniqueID": str(guid),
        "IsConcentrator": False,
        "Acronym": acronym,
        "Name": pmu.station,
        "AccessID": pmu.idcode,
        "ParentAcronym": "",
        "ProtocolName": "IEEE C37.118.2-2011",
        "FramesPerSecond": max(published.rate, 1),
        "DataRate": published.rate,
        "NominalFrequency": pmu.nominal,
        "ServiceClass": pmu.service_class or None,
        "CompanyAcronym": "",
        **{name: float(value) for name, value in position.items() if math.isfinite(value)},
        "Enabled": True,
    }


def _signal(pmu: PmuConfig, channel: PmuSignal, acronym: str) -> Row:
    words = pmu.station, "" if channel.kind == "DIGI" else channel.name, channel.quantity
    return {
        "DeviceAcronym": acronym,
        "PointTag": f"{acronym}:{channel.suffix}",
        "AlternateTag": channel.name if channel.kind in ("ALOG", "DIGI") else None,
        "SignalReference": f"{acronym}-{channel.suffix}",
        "SignalAcronym": channel.kind,
        "PhasorSourceIndex": int(channel.suffix[2:]) if channel.suffix.startswith("P") else None,
        "Description": " ".join(filter(None, words)),
        "Internal": True,
        "Enabled": True,
    }


def _phasors(published: Published, acronym: str) -> Iterator[Row]:
    device, recorded = published.device, published.identity.recorded  # An output's own names may hide the phases.
    described = zip(published.pmu.phasors, identify(recorded), labels_of(recorded), strict=False)
    for number, (phasor, verdict, label) in enumerate(described, 1):
        kv = device.channel_kv.get(label, device.kv) if device else None
        yield {
            "DeviceAcronym": acronym,
            "Label": phasor.name,
            "Type": "I" if phasor.is_current else "V",
            "Phase": _PHASES.get(verdict.component, "?"),
            "SourceIndex": number,
            "BaseKV": round(kv) if kv else None,
        }
