"""What a command's argument looks like, so that an error can name the command that it is meant for."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple


class Kind(NamedTuple):
    description: str
    commands: tuple[str, ...]


_ADDRESS = Kind("an address", ("pdc subscribe", "pdc probe", "pdc run --connect", "pmu run --serve"))
_ARCHIVE = Kind("an archive", ("pdc export", "pdc replay", "pdc modes"))
_FLEET = Kind("a fleet's settings", ("pmu run", "pmu comply"))
_CONCENTRATOR = Kind("a PDC's settings", ("pdc run",))
_DEVICES = Kind("a device table", ("pdc run",))
_FRAMES = Kind("a C37.118 capture", ("pdc decode", "pmu replay", "pdc modes"))
_WAVEFORM = Kind("a waveform", ("pmu estimate", "pmu quality", "pmu compare"))
_PACKETS = Kind("a packet capture", _FRAMES.commands + _WAVEFORM.commands)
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
    if (kind := _kind_of(path)) is None or command in kind.commands:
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
    return _SUFFIXES.get(path.suffix.lower())
