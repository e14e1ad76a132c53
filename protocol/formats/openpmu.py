"""OpenPMU's datagrams of samples: one XML document for each half cycle, its payloads in base64. No I/O."""

import binascii
import re
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from protocol.c37118.slots import SECOND
from protocol.errors import FrameError
from protocol.formats.sheet_cells import parse_time
from protocol.kernels import Doubles, Flags

PORT = 48001
MAX_CHANNELS = 64
ROUNDING = 1_100_000
"""Nanoseconds. ``Time`` has only milliseconds, and half a cycle at 60 Hz is no whole number of those."""

_CHANNEL = re.compile(r"channel_([0-9]{1,3})")


class Datagram(NamedTuple):
    time: int
    """Of the first sample, in nanoseconds since 1970."""
    rate: int
    channels: tuple[tuple[str, str, str], ...]
    """The name, the type (V or I) and the phase of each."""
    samples: Doubles
    clipped: Flags


def parse_datagram(data: bytes) -> Datagram:
    """Raises ``FrameError``."""
    data = data.rstrip(b"\0").strip()
    if b"<!DOCTYPE" in data or b"\0" in data:  # Entities could grow without bound, and UTF-16 would hide them.
        raise FrameError("it is not plain XML")
    try:
        root = ElementTree.fromstring(data)
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise FrameError(f"it is not XML: {error!s:.100}") from None
    fields = _fields(root)
    if root.tag.lower() != "openpmu" or fields.get("format", "samples").lower() != "samples":
        raise FrameError("it is not an OpenPMU datagram of samples")
    rate, count = _whole(fields, "Fs", 1, 10**7), _whole(fields, "n", 1, 2**15)
    if "bits" in fields and _whole(fields, "bits", 1, 64) != 16:
        raise FrameError(f"its samples have {fields['bits']} bits, not 16")
    found = {int(match[1]): _fields(each) for each in root if (match := _CHANNEL.fullmatch(each.tag.lower()))}
    channels = [found.get(n) for n in range(len(found))]
    if not 0 < len(channels) <= MAX_CHANNELS or None in channels:
        raise FrameError(f"its channels should be numbered from Channel_0, and be at most {MAX_CHANNELS}")
    names, counts, ranges = [], [], []
    for number, channel in sorted(found.items()):
        try:
            payload, span = binascii.a2b_base64(channel["payload"]), float(channel["range"])
        except (KeyError, ValueError):
            raise FrameError(f"Channel_{number} has no readable Payload or Range") from None
        if len(payload) != 2 * count or not 0 < abs(span) < 1e12:
            raise FrameError(f"Channel_{number} has {len(payload)} bytes for {count} samples, and a Range of {span:g}")
        names.append((channel.get("name", "")[:255], channel.get("type", "").upper()[:8], channel.get("phase", "")[:8]))
        counts.append(np.frombuffer(payload, ">i2"))
        ranges.append([span / 32768])
    raw = np.array(counts, float)
    return Datagram(_time(fields, rate, count), rate, tuple(names), raw * ranges, abs(raw + 0.5) > 32767)


def _fields(element: ElementTree.Element) -> dict[str, str]:
    return {child.tag.lower(): (child.text or "").strip() for child in element}


def _whole(fields: dict[str, str], name: str, lowest: int, highest: int) -> int:
    match = re.fullmatch(r"([0-9]{1,9})(\.0*)?", text := fields.get(name.lower(), ""))
    if not match or not lowest <= int(match[1]) <= highest:
        raise FrameError(f"its {name} is {text!r:.20}, not a whole number from {lowest} to {highest:,}")
    return int(match[1])


def _time(fields: dict[str, str], rate: int, count: int) -> int:
    """``Frame`` counts the datagrams of a second, which is exact. It is believed where ``Time`` agrees."""
    try:
        stated = parse_time(f"{fields['date']} {fields['time']}", day_first=True)
    except (KeyError, ValueError):
        raise FrameError("it has no readable Date and Time") from None
    if not 0 < stated < 2**32 * SECOND:
        raise FrameError("its Date is outside what C37.118 can carry")
    if re.fullmatch("[0-9]{1,6}", fields.get("frame", "")):
        exact = stated // SECOND * SECOND + int(fields["frame"]) * count * SECOND // rate
        if abs(exact - stated) < ROUNDING:
            return exact
    return stated
