"""The one grammar of addresses: ``SCHEME://HOST:PORT/IDS?OPTION=VALUE``."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

from protocol.c37118.frames import MAX_IDCODE
from protocol.errors import InputError
from protocol.formats.secrets import without_password
from protocol.transport import options
from protocol.transport.options import Broker

TCP_PORT, UDP_PORT = 4712, 4713
BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883, "nats": 4222}

_TLS = {"ca", "cert", "key"}
_ANY_SOURCE = {"remap", "config"}
_SOURCES = {
    "tcp": _ANY_SOURCE | {"cfg", "data", "interface", "allow"},
    "tls": _ANY_SOURCE | {"cfg"} | _TLS,
    "udp": _ANY_SOURCE | {"cfg", "data", "interface", "allow"},
    "udp-listen": _ANY_SOURCE | {"allow", "interface"},
    "tcp-listen": _ANY_SOURCE | {"allow"},
    "serial": _ANY_SOURCE | {"cfg", "baud", "id"},
}
_OUTPUTS = {
    "tcp": {"allow", "data", "interface", "ttl"},
    "tls": {"allow"} | _TLS,
    "udp": {"allow"},
    "udp-push": {"repeat", "interface", "ttl"},
    "tcp-push": {"repeat"},
    "serial": {"baud", "id"},
}
_MQTT_OUTPUT = {"credentials", "buffer", "rate", "qos", "topics"}
_BROKER_SOURCES = {
    "mqtt": {"credentials"},
    "mqtts": {"credentials"} | _TLS,
    "nats": {"credentials", "durable", "remap"} | _TLS,
}
_BROKER_OUTPUTS = {
    "mqtt": _MQTT_OUTPUT,
    "mqtts": _MQTT_OUTPUT | _TLS,
    "nats": {"credentials", "buffer", "rate", "replicas", "keep", "size", "hold"} | _TLS,
}


@dataclass(frozen=True)
class Address:
    scheme: str
    host: str
    """For a serial line, the device."""
    port: int = 0
    ids: tuple[int, ...] = ()
    data: "Address | None" = None
    """Where data frames go by UDP, apart from the commands."""
    cfg: int = 2
    """The configuration frame to ask for first."""
    config: Path | None = None
    """A capture that holds the configuration of a source that never sends it."""
    remap: tuple[tuple[int, int], ...] = ()
    allow: tuple[IPv4Network | IPv6Network, ...] = ()
    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    interface: str | None = None
    ttl: int = 1
    repeat: float = 5.0
    baud: int = 115200
    broker: Broker | None = None

    @property
    def endpoint(self) -> str:
        """The address without its ids and options."""
        if self.scheme == "serial":
            return f"serial://{self.host}"
        path = f"/{self.broker.topic}" if self.broker else ""
        return f"{self.scheme}://{host_and_port((self.host, self.port))}{path}"

    def __str__(self) -> str:
        if not self.ids:
            return self.endpoint
        return self.endpoint + ("?id=" if self.scheme == "serial" else "/") + describe_ids(self.ids)

    @property
    def listens(self) -> bool:
        return self.scheme.endswith("-listen")

    @property
    def is_open(self) -> bool:
        """Whether its streams turn up by themselves, in place of being dialled one by one."""
        return self.listens or self.broker is not None

    def of(self, *ids: int) -> "Address":
        """The address of those streams here."""
        return replace(self, ids=ids)

    def each(self) -> list["Address"]:
        """A source address as its separate connections."""
        return [self] if self.is_open else [self.of(idcode) for idcode in self.ids]

    def allows(self, host: str) -> bool:
        """Whether a peer is on the allow-list. With no list, everyone is."""
        if not self.allow:
            return True
        peer = ip_address(host.partition("%")[0])
        if isinstance(peer, IPv6Address) and peer.ipv4_mapped:
            peer = peer.ipv4_mapped
        return any(peer in network for network in self.allow)


def host_and_port(peer: tuple[Any, ...]) -> str:
    return f"[{peer[0]}]:{peer[1]}" if ":" in peer[0] else f"{peer[0]}:{peer[1]}"


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _is_group(host: str) -> bool:
    try:
        return ip_address(host).is_multicast
    except ValueError:
        return False


def describe_ids(ids: tuple[int, ...] | list[int]) -> str:
    runs: list[list[int]] = []
    for idcode in ids:
        if runs and idcode == runs[-1][1] + 1:
            runs[-1][1] = idcode
        else:
            runs.append([idcode, idcode])
    return ",".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def parse_ids(text: str) -> tuple[int, ...]:
    ids: dict[int, None] = {}
    for part in text.split(",") if text else ():
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*(?:-\s*([0-9]{1,9})\s*)?", part)
        first, last = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= first <= last <= MAX_IDCODE:
            raise ValueError(f"{part!r} is not an IDCODE from 1 to {MAX_IDCODE}, or a rising range such as 1-20")
        ids |= dict.fromkeys(range(first, last + 1))
    return tuple(ids)


def parse_source(url: str, folder: Path = Path(), brokers: Collection[str] = ()) -> Address:
    """An address to read from. Files that it names are relative to ``folder``. ``brokers`` are further schemes."""
    address = _parse(url, _SOURCES | {scheme: _BROKER_SOURCES[scheme] for scheme in brokers}, "a source", folder)
    if address.is_open:
        return address
    if address.scheme == "serial" and len(address.ids) > 1:
        raise InputError(f"{url}: a serial line carries one stream, so give one id")
    if _is_group(address.host):
        raise InputError(f"{url}: a multicast group cannot be dialled; join it with udp-listen://")
    if address.scheme != "serial" and not address.port:
        raise InputError(f"{url}: port 0 cannot be dialled")
    return replace(address, ids=address.ids or (1,))


def parse_output(url: str, folder: Path = Path(), brokers: Collection[str] = ()) -> Address:
    """An address to serve or send to."""
    address = _parse(url, _OUTPUTS | {scheme: _BROKER_OUTPUTS[scheme] for scheme in brokers}, "an output", folder)
    if address.scheme == "tls" and not address.cert:
        raise InputError(f"{url}: a TLS server needs a certificate: add ?cert=FILE&key=FILE")
    if address.scheme != "udp-push" and _is_group(address.host):
        raise InputError(f"{url}: send to a multicast group with udp-push://")
    if address.scheme == "udp" and not address.allow and not is_loopback(address.host):
        raise InputError(
            f"{url}: beyond loopback, one forged UDP command could aim a stream at anyone; "
            "name the clients, as in ?allow=192.0.2.0/24"
        )
    if not (address.data or address).port and (address.data or address.scheme.endswith("-push")):
        raise InputError(f"{url}: nothing can be sent to port 0")
    return address


def parse_endpoint(text: object) -> Address:
    """HOST:PORT, for the web port. A port alone means loopback."""
    if isinstance(text, Address):
        return text
    where = str(text).strip().lower().removeprefix("http://").rstrip("/")
    where = f"127.0.0.1:{where.lstrip(':')}" if where.lstrip(":").isdigit() else where
    if not re.search(r":[0-9]+$", where):
        raise InputError(f"{text!r} should be HOST:PORT, as in 127.0.0.1:8080")
    return _parse(f"http://{where}", {"http": set()}, "a web address", Path())


def _parse(url: str, schemes: dict[str, set[str]], role: str, folder: Path) -> Address:
    if (shown := without_password(url)) != url:
        raise InputError(
            f"{shown}: an address is logged, so it holds no user or password; "
            "for a broker, put USER:PASSWORD in a file and add ?credentials=FILE"
        )
    scheme, separator, _ = url.strip().lower().partition("://")
    if not separator:
        form = f"serial://{url}?id=IDCODE" if url.startswith("/dev/") else f"tcp://HOST:{TCP_PORT}/IDCODE"
        raise InputError(f"{url!r} is not an address: write it as {form}")
    if scheme not in schemes:
        raise InputError(f"{url}: {scheme}:// is not {role}: choose from {', '.join(schemes)}")
    try:
        parts = urlsplit(url.strip())
        given = _options(parts.query, schemes[scheme], folder)
        if "#" in url:
            raise ValueError("an address has no '#' part")
        if scheme == "serial":
            if not parts.netloc + parts.path:
                raise ValueError("name the device, as in serial:///dev/ttyUSB0?id=7")
            device = "/" * (parts.netloc == "dev") + unquote(parts.netloc + parts.path)  # Two slashes will do.
            return Address(scheme, device, ids=given.pop("id", ()), **given)
        path = unquote(parts.path).strip("/")
        if scheme in BROKER_PORTS:
            return _broker_address(scheme, parts.netloc, path, given)
        return Address(scheme, *_host_and_port(parts.netloc, scheme), parse_ids(path), **given)
    except ValueError as error:
        raise InputError(f"{url}: {error}") from None


def _options(query: str, known: set[str], folder: Path) -> dict[str, Any]:
    def file(text: str) -> Path:
        return folder / Path(text).expanduser()

    readers = options.READERS | dict.fromkeys(options.FILES, file)
    readers |= {"data": lambda text: _parse(text, {"udp": set()}, "a data address", folder), "id": parse_ids}
    return options.read(query, {name: readers[name] for name in known})


def _host_and_port(netloc: str, scheme: str) -> tuple[str, int]:
    if re.fullmatch(r"[^:]+:[0-9]+:[0-9,-]+", netloc):
        raise ValueError("the IDCODE follows a slash, as in HOST:4712/7")
    if netloc.count(":") > 1 and "[" not in netloc:
        raise ValueError("put an IPv6 address in brackets, as in [::1]:4712")
    parts = urlsplit(f"//{netloc}")
    host = unquote(parts.hostname or "")
    if not re.fullmatch(r"[\w.:%-]{1,253}", host):
        raise ValueError(f"{host!r} is not a host name" if host else "the host is missing")
    try:
        port = parts.port
        host.encode("idna")
    except UnicodeError:
        raise ValueError(f"{host!r} is not a host name") from None
    except ValueError:
        raise ValueError("the port should be a number up to 65535") from None
    usual = BROKER_PORTS.get(scheme, UDP_PORT if scheme.startswith("udp") else TCP_PORT)
    return host, usual if port is None else port


def _broker_address(scheme: str, netloc: str, path: str, given: dict[str, Any]) -> Address:
    (host, port), *others = (_host_and_port(each, scheme) for each in netloc.split(","))
    if others and scheme != "nats":
        raise ValueError("MQTT takes one broker")
    if not port:
        raise ValueError("port 0 cannot be dialled")
    own = {name: given.pop(name) for name in Broker.__dataclass_fields__ if name in given}
    return Address(scheme, host, port, broker=Broker(options.topic(path, scheme), tuple(others), **own), **given)
