"""Our address for an openPDC connection string, or for a ``.PmuConnection`` file. Nothing here dials."""

import re
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from protocol import system
from protocol.errors import InputError
from protocol.formats.openpdc import protocols
from protocol.formats.openpdc.keys import ConnectionKeys
from protocol.text import listed

_C37118 = ("ieeec37118v1", "ieeec37118v2", "ieeec37118")
_STTP_PORT, _GEP_PORT = 7165, 6165
_STTP_KEYS = ("compression", "securityMode", "autoConnect", "outputMeasurements")
_FIELDS = {"phasorProtocol": "PhasorProtocol", "protocol": "TransportProtocol", "accessID": "PmuID"}
"""The keys that a .PmuConnection file keeps beside its string."""
_STOP_BITS = {"one": "1", "two": "2", "onepointfive": "1.5"}
_TUNING = """
    allowedparsingexceptions allowuseofcachedconfiguration autoconnect autorepeatfile autostartdataparsingsequence
    buffersize compression compressionmodes connectondemand countonlymappedmeasurements datalossinterval
    definedframerate delayedconnectioninterval dtrenable forcelabelmapping interface internal isconcentrator
    islistener maxconnectionattempts maxsendqueuesize measurementreportinginterval nodelay parsingexceptionwindow
    receiveexternalmetadata receiveinternalmetadata rtsenable skipdisablerealtimedata usehighresolutioninputtimer
    usesourceprefixnames
""".split()  # noqa: SIM905
"""Keys that change no value and no time stamp, and so are left out without a word."""


class Translation(NamedTuple):
    url: str
    warnings: list[str]
    """What was asked for and is not done."""


def is_connection_file(text: str) -> bool:
    return text.strip().lower().endswith(".pmuconnection") and "://" not in text and ";" not in text


def is_connection_string(text: str) -> bool:
    return bool(re.match(r"[\s;\"'{\ufeff]*\w+\s*=", text))


def from_string(text: str) -> Translation:
    """An error does not repeat the string, which may hold a secret."""
    text = text.strip().lstrip("\ufeff")
    try:
        return _Translator(
            ConnectionKeys(text[1:-1] if text[0] + text[-1] in ('""', "''", "{}") else text)
        ).translation()
    except ValueError as error:
        raise InputError(f"the openPDC connection string: {error}") from None


def from_file(path: Path) -> Translation:
    from protocol.formats.openpdc.soap import read_root

    root = read_root(path)
    try:
        if not root.has("ConnectionString"):
            raise root.error("is not a connection; give a configuration with ?config=FILE or --config")
        keys = ConnectionKeys(root.text("ConnectionString"))
        for key, field in _FIELDS.items():
            if root.has(field):
                keys.add_default(key, root.text(field))
        return _Translator(keys).translation()
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


class _Server(NamedTuple):
    host: str
    port: int | None
    idcode: str

    def at(self, port: int | None) -> str:
        """As in a URL. A port of its own comes before the one that is given."""
        port = self.port or port
        return (f"[{self.host}]" if ":" in self.host else self.host) + (f":{port}" if port else "")


class _Translator:
    def __init__(self, keys: ConnectionKeys) -> None:
        self._keys = keys
        self._options: dict[str, str] = {}
        self._warnings: list[str] = []

    def translation(self) -> Translation:
        keys = self._keys
        transport = keys.text("transportProtocol", "protocol").lower() or "tcp"
        ways = {"tcp": self._tcp, "udp": self._udp, "serial": self._serial, "file": self._file}
        if self._is_sttp(transport):
            url = self._sttp()
        elif transport in ways:
            url = ways[transport]()
            self._options["config"] = keys.text("configurationFile").replace("\\", "/")
            if not keys.flag("autoStartDataParsingSequence", True) and not url.startswith("udp-listen"):
                self._warnings.append("autoStartDataParsingSequence=false is not followed: commands are sent")
        else:
            raise ValueError(f"the transport should be Tcp, Udp, Serial or File, not {transport!r:.40}")
        self._check_time()
        if unused := [f"{name:.40}" for name in keys.unread() if name not in _TUNING]:
            self._warnings.append(f"these keys are not used: {listed(unused)}")
        query = "&".join(f"{name}={quote(value, ':/,[]')}" for name, value in self._options.items() if value)
        return Translation(f"{url}?{query}" if query else url, self._warnings)

    def _is_sttp(self, transport: str) -> bool:
        """openPDC keeps the protocol apart from the string, so the keys or the port may be all that shows it."""
        keys = self._keys
        stated = keys.text("phasorProtocol") or (transport if transport == "sttp" else "")
        if stated and protocols.plain(stated) not in (*_C37118, "sttp"):
            raise ValueError(protocols.refusal(stated))
        if stated:
            return protocols.plain(stated) == "sttp"
        if "iniFileName" in keys:
            raise ValueError(protocols.refusal("BPAPDCstream"))
        if "sharedSecret" in keys or keys.text("securityMode").lower() == "gateway":
            raise ValueError(protocols.refusal("GatewayTransport"))
        if any(key in keys for key in _STTP_KEYS):
            return True
        is_plain = transport == "tcp" and "server" in keys and not keys.number("accessID")
        return is_plain and (_servers(keys)[0].port or keys.number("port")) == _STTP_PORT

    def _check_time(self) -> None:
        keys, cure = (
            self._keys,
            'mend the device\'s clock and remove the key, or set place = "arrival" on its [[input]]',
        )
        zone = keys.text("timeZone")
        if protocols.plain(zone) not in ("", "utc", "etcutc", "gmt", "coordinateduniversaltime"):
            raise ValueError(f"timeZone={zone:.40} shifts the time stamps, which phasornet never does; {cure}")
        if (ticks := keys.text("timeAdjustmentTicks")).strip("+-0"):
            raise ValueError(
                f"timeAdjustmentTicks={ticks:.40} shifts the time stamps, which phasornet never does; {cure}"
            )
        if keys.flag("simulateTimestamp"):
            raise ValueError(f"simulateTimestamp=true replaces the time stamps; {cure}")

    def _idcode(self, server: _Server | None = None) -> str:
        if (given := self._keys.number("accessID")) is None and not (server and server.idcode):
            self._warnings.append("it has no accessID, so the IDCODE is taken as 1; if it is not, add `; accessID=7`")
        idcode = (server and server.idcode) or str(1 if given is None else given)
        if not int(idcode):
            raise ValueError(
                "an accessID of 0 is not an IDCODE; leave it out, and find that with `pdc probe --scan all`"
            )
        return idcode

    def _dialled(self, scheme: str, keys: ConnectionKeys, port_key: str) -> str:
        port, (first, *others) = keys.number(port_key), _servers(keys)
        idcode = self._idcode(first)
        if others:
            backups = ", ".join(f'"{scheme}://{each.at(port)}/{each.idcode or idcode}"' for each in others)
            self._warnings.append(f"only its first server is dialled; on its [[input]], add backup = [{backups}]")
        return f"{scheme}://{first.at(port)}/{idcode}"

    def _tcp(self) -> str:
        keys = self._keys
        if "commandChannel" in keys:
            raise ValueError("a commandChannel is supported only beside data that comes by UDP; add protocol=Udp")
        if keys.flag("isListener"):
            if not (port := keys.number("port")):
                raise ValueError("isListener=true needs the port to listen on")
            keys.text("server")  # The Connection Tester saves one, whatever the mode.
            self._options["allow"] = self._senders()
            return f"tcp-listen://{self._interface().at(port)}/{self._idcode()}"
        if not _is_any(interface := self._interface().host):
            self._warnings.append(f"interface={interface:.60} is not followed: the system's routes choose our address")
        return self._dialled("tcp", keys, "port")

    def _udp(self) -> str:
        keys, local = self._keys, self._interface()
        port = max(keys.number("localport", "port", lowest=-1) or 0, 0)
        server = _servers(keys)[0] if "server" in keys else None
        if server and _is_group(server.host):
            self._options["interface"] = "" if _is_any(local.host) else local.host
            local, server = server._replace(port=None), None
        self._options["allow"] = self._senders()
        commands, remote_port = keys.text("commandChannel"), keys.number("remoteport")
        is_asked = keys.flag("autoStartDataParsingSequence", True)
        if commands and is_asked and port:
            url = self._dialled("tcp", _command_channel(commands), "port")
        elif server and (server.port or remote_port) and (is_asked or not port):
            url = self._dialled("udp", keys, "remoteport")
        elif port:
            keys.text("accessID")  # Whatever arrives is taken, under the id that it has.
            return f"udp-listen://{local.at(port)}"
        else:
            raise ValueError("UDP needs localport, the port that the data comes to")
        self._options = {"data": f"udp://{local.at(port)}" if port else ""} | self._options
        return url

    def _serial(self) -> str:
        keys = self._keys
        if not (device := keys.text("port")):
            raise ValueError("a serial line needs its port, as in port=/dev/ttyUSB0")
        if keys.number("databits") not in (None, 8):
            raise ValueError("C37.118 needs databits=8")
        if "commandChannel" in keys:
            raise ValueError("a commandChannel is supported only beside data that comes by UDP")
        if re.fullmatch("(?i)COM[0-9]+", device) and not system.IS_WINDOWS:
            self._warnings.append(f"{device} is a name on Windows; here, write the device, as in port=/dev/ttyUSB0")
        parity, stop_bits = keys.text("parity").lower(), keys.text("stopbits").lower()
        stop_bits = _STOP_BITS.get(stop_bits, stop_bits)
        self._options |= {"baud": keys.text("baudrate"), "id": self._idcode()}
        self._options |= {"parity": parity * (parity != "none"), "stopbits": stop_bits * (stop_bits != "1")}
        return f"serial://{quote(device)}"

    def _file(self) -> str:
        keys = self._keys
        flags = " --loop" * keys.flag("autoRepeatFile") + " --restamp" * keys.flag("simulateTimestamp")
        file = f"{keys.text('file') or 'FILE':.300}"
        command = f"""pmu replay {f'"{file}"' if " " in file else file}{flags}"""
        raise ValueError(f"it plays a file, which is not an address: run `{command}`, and connect to that")

    def _sttp(self) -> str:
        keys = self._keys
        channel = ConnectionKeys(keys.text("commandChannel")) if "commandChannel" in keys else keys
        server, *others = _servers(channel)
        port = server.port or channel.number("port") or _STTP_PORT
        if (security := keys.text("securityMode").lower()) not in ("", "none", "tls"):
            raise ValueError(f"securityMode should be None or TLS, not {security!r:.40}")
        if others:
            self._warnings.append("only its first server is dialled")
        if port == _GEP_PORT:
            self._warnings.append(f"port {port} is usually GEP's, which is not supported; STTP's is {_STTP_PORT}")
        keys.text("accessID")
        self._options["filter"] = keys.text("outputMeasurements")
        if security == "tls":
            self._options["ca"] = keys.text("remoteCertificate").replace("\\", "/")
        return f"sttp{'s' * (security == 'tls')}://{server.at(port)}"

    def _interface(self) -> _Server:
        host = self._keys.text("interface").strip("[]") or "0.0.0.0"
        return _Server("::" if _is_any(host) and ":" in host else _host(host, "interface"), None, "")

    def _senders(self) -> str:
        senders = (self._keys.text(name) for name in ("receiveFrom", "multicastSource"))
        return ",".join(_server(each).host for each in senders if each and not _is_any(each))


def _command_channel(text: str) -> ConnectionKeys:
    keys = ConnectionKeys(text)
    if keys.flag("isListener") or keys.text("transportProtocol", "protocol").lower() not in ("", "tcp"):
        raise ValueError("the commandChannel must be one that dials by TCP, as in {protocol=Tcp; server=H; port=4712}")
    return keys


def _servers(keys: ConnectionKeys) -> list[_Server]:
    """openPDC fails over to each in turn."""
    if not (servers := [_server(each) for each in keys.text("server").split(",") if each.strip()]):
        raise ValueError("it names no server; write server=HOST:PORT, or for UDP, protocol=Udp; localport=PORT")
    return servers


def _server(text: str) -> _Server:
    """HOST, HOST:PORT or HOST:PORT/IDCODE."""
    text = re.sub(r"\s*([:/])\s*", r"\1", " ".join(text.split()))
    where, _, idcode = text.partition("/")
    host, colon, port = where.rpartition(":")
    if not colon or where.endswith("]") or (":" in host and "[" not in host and _is_address(where)):
        host, port = where, ""
    if not re.fullmatch("[0-9]{0,5}/[0-9]{0,5}", f"{port}/{idcode}"):
        raise ValueError("a server should be HOST, HOST:PORT or HOST:PORT/IDCODE")
    return _Server(_host(host.strip("[]"), "server"), int(port) if port else None, idcode)


def _host(text: str, key: str) -> str:
    if not re.fullmatch(r"[\w.:%-]{1,253}", text):
        raise ValueError(f"the {key} is not a host's name or address")
    return text


def _has(host: str, quality: str) -> bool:
    try:
        return bool(getattr(ip_address(host), quality))
    except ValueError:
        return False


def _is_address(host: str) -> bool:
    return _has(host, "version")


def _is_any(host: str) -> bool:
    return _has(host, "is_unspecified")


def _is_group(host: str) -> bool:
    return _has(host, "is_multicast")
