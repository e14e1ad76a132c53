"""The ``?NAME=VALUE`` options of an address, and what a broker's address holds."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from ipaddress import ip_network
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from protocol.c37118.frames import MAX_IDCODE
from protocol.text import suggestion

DEFAULT_TOPIC = "phasornet"
MQTT_TOPICS = ("frame", "pmu", "c37118")
_NATS_NAME = r"[A-Za-z0-9_-]+"
_LONGEST_TOPIC = 200


@dataclass(frozen=True)
class Broker:
    topic: str
    """MQTT's prefix, or NATS's subject."""
    others: tuple[tuple[str, int], ...] = ()
    """Further servers of a NATS cluster."""
    credentials: Path | None = None
    rate: int | None = None
    buffer: float = 256
    """MiB kept while the broker is away."""
    # MQTT
    qos: int | None = None
    topics: tuple[str, ...] = ("frame", "pmu")
    # NATS
    durable: str | None = None
    replicas: int | None = None
    keep: float = 86400
    size: float = 4096
    hold: float = 0


def read(query: str, readers: dict[str, Callable[[str], Any]]) -> dict[str, Any]:
    options = {}
    for pair in filter(None, query.split("&")):
        name, _, value = pair.partition("=")
        name = name.lower()
        if name not in readers:
            raise ValueError(f"unknown option {name!r}: {suggestion(name, sorted(readers))}")
        if name in options or not value:
            raise ValueError(f"option {name!r} needs one value")
        try:
            options[name] = readers[name](unquote(value))
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"option {name!r}: {error}") from None
    return options


def topic(path: str, scheme: str) -> str:
    if len(path) > _LONGEST_TOPIC:
        raise ValueError(f"the path is over the limit of {_LONGEST_TOPIC} characters")
    if scheme == "nats" and path and not re.fullmatch(rf"{_NATS_NAME}(\.{_NATS_NAME})*", path):
        raise ValueError("a subject is words of letters, digits, - and _, joined by dots, with no wildcard")
    if "+" in path or "#" in path or path.startswith("$") or not path.isprintable():
        raise ValueError("a prefix has no wildcard or control character, and does not start with $")
    return path or DEFAULT_TOPIC


def _number(kind: Callable[[str], float], lowest: float, highest: float, text: str) -> float:
    pattern = r"[0-9]{1,9}" + (r"(\.[0-9]+)?" if kind is float else "")
    if not re.fullmatch(pattern, text) or not lowest <= kind(text) <= highest:
        raise ValueError(f"give a number from {lowest} to {highest}, not {text!r}")
    return kind(text)


def _remap(text: str) -> tuple[tuple[int, int], ...]:
    pairs = [part.split(":") for part in text.split(",")]
    if any(len(pair) != 2 for pair in pairs):
        raise ValueError("write OLD:NEW pairs of PMU ids, as in 61:161,62:162")
    return tuple((int(_number(int, 0, 65535, old)), int(_number(int, 1, MAX_IDCODE, new))) for old, new in pairs)


def _topics(text: str) -> tuple[str, ...]:
    names = [name.strip().lower() for name in text.split(",")]
    for name in names:
        if name not in MQTT_TOPICS:
            raise ValueError(f"there is no topic {name!r}: {suggestion(name, list(MQTT_TOPICS))}")
    return tuple(name for name in MQTT_TOPICS if name in names)


def _durable(text: str) -> str:
    if not re.fullmatch(_NATS_NAME, text) or len(text) > _LONGEST_TOPIC:
        raise ValueError("a consumer's name is letters, digits, - and _")
    return text


FILES = ("config", "ca", "cert", "key", "credentials")
READERS: dict[str, Callable[[str], Any]] = {
    "cfg": partial(_number, int, 2, 3),
    "remap": _remap,
    "allow": lambda text: tuple(ip_network(part.strip(), strict=False) for part in text.split(",")),
    "interface": str,
    "ttl": partial(_number, int, 0, 255),
    "repeat": partial(_number, float, 0.5, 3600),
    "baud": partial(_number, int, 50, 20_000_000),
    "rate": partial(_number, int, 1, 1000),
    "buffer": partial(_number, float, 0.01, 65536),
    "qos": partial(_number, int, 0, 2),
    "topics": _topics,
    "durable": _durable,
    "replicas": partial(_number, int, 1, 5),
    "keep": partial(_number, float, 60, 999_999_999),
    "size": partial(_number, float, 1, 999_999_999),
    "hold": partial(_number, float, 0, 60),
}
