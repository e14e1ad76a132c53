"""What a command's argument looks like, so that an error can name the command that it is meant for."""

import re
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from protocol.errors import PhasornetError


class Kind(NamedTuple):
    description: str
    commands: tuple[str, ...]


_ADDRESS = Kind("an address", ("pdc subscribe", "pdc probe", "pdc run --connect", "pmu run --serve"))
_ARCHIVE = Kind("an archive", ("pdc export", "pdc replay", "pdc modes"))
_FLEET = Kind("a fleet's settings", ("pmu run", "pmu comply"))
_CONCENTRATOR = Kind("a PDC's settings", ("pdc run",))
_DEVICES = Kind("a device table", ("pdc run",))
_FRAMES = Kind("a C37.118 capture", ("pdc decode", "pmu replay", "pdc export"))
_WAVEFORM = Kind("a waveform", ("pmu estimate", "pmu quality", "pmu compare"))
_PACKETS = Kind("a packet capture", _FRAMES.commands + _WAVEFORM.commands)
_PHASORS = Kind("a file of phasors", ("pdc export", "pmu replay"))
_UNPACED = Kind("a file of phasors", ("pdc export",))
_READERS_OF_PHASORS = ("pdc export", "pdc modes", "pmu replay")
_MOST_TRIED = 16 * 2**20
"""Bytes of a file that is read to make sure of the advice. A larger table gets none."""
_UNKNOWN = Kind("", ())
_SAMPLED_VALUES = b"\x88\xba"  # the EtherType
_SUFFIXES = dict.fromkeys((".cfg", ".cff", ".wav", ".flac"), _WAVEFORM) | dict.fromkeys((".pcap", ".pcapng"), _PACKETS)
_SETTINGS = {
    rb"(?im)^\s*(\[\[(input|output)\]\]|(wait|http|archive|devices)\s*=)": _CONCENTRATOR,
    rb"(?im)^\s*(\[(pmu\.)?source\]|(count|nominal|source|estimator)\s*=)": _FLEET,
    rb"(?im)^\s*(kv|bus|drop)\s*=|\{\s*name\s*=.*\b(rename|drop)\s*=": _DEVICES,
    rb"(?im)^\s*\[\[pmu\]\]": _FLEET,
}
"""The first that fits counts, since a PDC's settings, a fleet's and a device table may all have ``[[pmu]]``."""


def redirection(command: str, path: Path) -> str:
    """Advice, if ``path`` is plainly not for this command; otherwise nothing."""
    if (kind := _kind_of(path)) is None or (kind := _tried(command, kind, path)) is None or command in kind.commands:
        return ""
    *others, last = (f"`{each}`" for each in kind.commands)
    return f"that looks like {kind.description}: give it to {', '.join(others)}{' or ' * bool(others)}{last}"


def _kind_of(path: Path) -> Kind | None:
    with suppress(OSError):
        if (path / "_archive.json").is_file():
            return _ARCHIVE
        if not path.is_file():
            return _ADDRESS if re.match(r"[a-z-]{3,}:/", str(path), re.IGNORECASE) else None
        with path.open("rb") as file:
            head = file.read(2**16)
        if head.startswith(b"\xaa"):
            return _FRAMES
        if path.suffix.lower() == ".toml":
            return next((kind for pattern, kind in _SETTINGS.items() if re.search(pattern, head)), None)
    return _SUFFIXES.get(path.suffix.lower(), _UNKNOWN)


def _tried(command: str, kind: Kind, path: Path) -> Kind | None:
    """The kind that the file proves to be, so that no advice leads to a second refusal."""
    try:
        if not path.is_file() or path.suffix.lower() == ".toml" or not (size := path.stat().st_size):
            return None if kind is _UNKNOWN else kind
        if kind is _FRAMES and size < 16:  # Too short to hold a frame, so only its first byte speaks.
            return kind
        found = _proven(command, kind, path, size)
    except (PhasornetError, OSError):
        return None
    return None if command in _READERS_OF_PHASORS and found is not _WAVEFORM else found


def _proven(command: str, kind: Kind, path: Path, size: int) -> Kind | None:
    from protocol.formats.readers import table

    if path.suffix.lower() in (".wav", ".flac"):
        with path.open("rb") as file:
            return kind if file.read(4) in (b"RIFF", b"RF64", b"RIFX", b"fLaC") else None
    if path.suffix.lower() in (".cfg", ".cff", ".dat") and not table.is_capture(path):
        from protocol.formats.comtrade_reader import Comtrade
        from protocol.formats.readers.comtrade import holds_phasors

        record = Comtrade(path)
        next(record.rows())
        if not holds_phasors(record.config):
            return _WAVEFORM if record.config.analogs else None
    elif table.is_capture(path):
        return _of_capture(path, size)
    if command in _READERS_OF_PHASORS or size > _MOST_TRIED:
        return None
    with table.open_phasors(path) as opened:
        configs = opened.contents().configs
    if not any(pmu.phasors for config in configs for pmu in config.pmus) and not any(
        role == "frequency" for _, _, role in opened.contents().sources
    ):
        return None
    return _PHASORS if all(config.rate for config in configs) else _UNPACED


def _of_capture(path: Path, size: int) -> Kind | None:
    from protocol.c37118.receiver import DataFrame
    from protocol.formats.capture import Capture
    from protocol.formats.packets import DamagedFile, is_packet_file, read_packets

    with path.open("rb") as file, suppress(DamagedFile):
        if is_packet_file(magic := file.read(4)):
            packets = (packet for _, _, packet in islice(read_packets(file, magic), 2000))
            if sum(_SAMPLED_VALUES in (each[12:14], each[16:18]) for each in packets) > 100:
                return _WAVEFORM
        elif size > _MOST_TRIED and not magic.startswith(b"\xaa"):
            return None
    return _FRAMES if any(isinstance(event, DataFrame) for _, event in Capture(path)) else None
