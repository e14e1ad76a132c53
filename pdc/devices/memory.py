"""The sources' last configurations, kept from one run to the next, so that a PMU that is down is not just left out.

They are kept as the frames that the devices sent, so that each reads back exactly as it did when it came.
"""

import base64
import json
import time
from pathlib import Path
from typing import NamedTuple

from pdc.saving import write_whole
from protocol.c37118.config import StreamConfig
from protocol.c37118.faults import Faults
from protocol.c37118.receiver import ConfigFrame, Receiver

FORMAT = 1
FILE = "sources.json"
MAX_BYTES = 2**28
"""Of the file: 20,000 ordinary PMUs need 20 MB."""
UNLISTED_LIFE = 7 * 86400
"""Seconds for which a stream that its address does not list is remembered without being heard."""

Key = tuple[str, int]
"""An input's address without its ids, and an IDCODE."""


class Remembered(NamedTuple):
    config: StreamConfig
    frames: bytes
    heard: int
    """Unix seconds, to within an hour."""


class LaterFormat(Exception):
    """The file is from a later release, and must be left as it is."""


def read(path: Path) -> dict[Key, Remembered]:
    """Raises ``ValueError`` if it is damaged."""
    try:
        with path.open("rb") as file:
            stored = json.loads(file.read(MAX_BYTES))
        if stored["format"] > FORMAT:
            raise LaterFormat
        return dict(map(_read_entry, stored["sources"]))
    except FileNotFoundError:
        return {}
    except (KeyError, TypeError, OverflowError, RecursionError) as error:
        raise ValueError(error) from None


def write(path: Path, sources: dict[Key, Remembered]) -> None:
    """Whole or not at all."""
    entries = [
        {"address": address, "id": idcode, "heard": each.heard, "config": base64.b64encode(each.frames).decode()}
        for (address, idcode), each in sources.items()
    ]
    write_whole(path, json.dumps({"format": FORMAT, "sources": entries}, indent=1))


def set_aside(path: Path) -> Path:
    return path.rename(path.with_name(f"{path.name}.damaged-{time.time_ns()}"))


def _read_entry(entry: dict[str, str]) -> tuple[Key, Remembered]:
    frames, idcode = base64.b64decode(entry["config"]), int(entry["id"])
    for event in Receiver(Faults()).feed(frames, last=True):
        if isinstance(event, ConfigFrame) and event.config.idcode == idcode:
            return (str(entry["address"]), idcode), Remembered(event.config, frames, int(entry["heard"]))
    raise ValueError(f"no configuration of stream {idcode}")
