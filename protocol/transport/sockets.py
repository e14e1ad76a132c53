"""Opening sockets, serial lines and TLS, with errors that say what to do."""

import asyncio
import errno
import socket
import ssl
import struct
import sys
from contextlib import suppress
from functools import cache
from ipaddress import ip_address
from typing import Any

from protocol.errors import InputError, NetworkError, describe, require
from protocol.transport.address import Address

CONNECT_TIMEOUT = 5.0
BACKLOG = 4096
"""A PDC dials a whole fleet at once."""

BULK_IO = sys.platform == "linux" and sys.byteorder == "little" and sys.maxsize > 2**32
"""Whether kernels may call the socket functions themselves. Elsewhere the event loop does it all."""

Peer = tuple[Any, ...]


def resolve(address: Address, kind: socket.SocketKind) -> tuple[socket.AddressFamily, Peer]:
    """The first of a host's addresses, IPv4 before IPv6: that is what devices mean by a name."""
    found = socket.getaddrinfo(address.host, address.port, type=kind)
    family, _, _, _, peer = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    return family, peer


def bind(address: Address, kind: socket.SocketKind, *, shared: bool = False) -> socket.socket:
    """A bound socket. With ``shared``, sibling processes may bind the same port and split its clients."""
    sock = None
    try:
        family, local = resolve(address, kind)
        sock = socket.socket(family, kind)
        multicast = kind is socket.SOCK_DGRAM and ip_address(local[0]).is_multicast
        if kind is socket.SOCK_STREAM or multicast:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if shared:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        if multicast:
            local = _join(sock, local, address.interface)
        sock.bind(local)
        if kind is socket.SOCK_STREAM:
            sock.listen(BACKLOG)
    except OSError as error:
        if sock:
            sock.close()
        advice = {
            errno.EADDRINUSE: ": stop the program that has it, or choose another port",
            errno.EADDRNOTAVAIL: ": give one of this machine's addresses, or 0.0.0.0 for all",
            errno.EACCES: ": ports below 1024 need privileges",
        }.get(error.errno or 0, "")
        failure = InputError if isinstance(error, socket.gaierror) else NetworkError
        raise failure(f"cannot listen on {address.endpoint}: {describe(error)}{advice}") from None
    sock.setblocking(False)
    return sock


def sender(address: Address, interface: str | None = None, ttl: int = 1) -> tuple[socket.socket, Peer]:
    """A UDP socket for sending to one host, a multicast group or a broadcast address."""
    family, peer = resolve(address, socket.SOCK_DGRAM)
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        if family is socket.AF_INET:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, ttl)
            if interface:
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, _membership("0.0.0.0", interface))
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, ttl)
            if interface:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, socket.if_nametoindex(interface))
    except OSError:
        sock.close()
        raise
    return sock, peer


def _membership(group: str, interface: str) -> bytes:
    """Linux's ``ip_mreqn``, for an interface given by address or by name."""
    try:
        return socket.inet_aton(group) + socket.inet_pton(socket.AF_INET, interface) + struct.pack("i", 0)
    except OSError:
        return socket.inet_aton(group) + bytes(4) + struct.pack("i", socket.if_nametoindex(interface))


def _join(sock: socket.socket, group: Peer, interface: str | None) -> Peer:
    if sock.family is socket.AF_INET:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, _membership(group[0], interface or "0.0.0.0"))
        return group
    index = socket.if_nametoindex(interface) if interface else group[3]
    request = socket.inet_pton(socket.AF_INET6, group[0]) + struct.pack("I", index)
    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
    return (*group[:3], index)


def tls_context(address: Address, *, server: bool) -> ssl.SSLContext | None:
    """``ca`` is whom to trust. Given to a server, it makes client certificates compulsory."""
    if address.scheme not in ("tls", "mqtts") and not (address.ca or address.cert):
        return None
    try:
        for path in filter(None, (address.ca, address.cert, address.key)):
            path.open("rb").close()
        purpose = ssl.Purpose.CLIENT_AUTH if server else ssl.Purpose.SERVER_AUTH
        context = ssl.create_default_context(purpose, cafile=address.ca)
        if server and address.ca:
            context.verify_mode = ssl.CERT_REQUIRED
        if address.cert:
            context.load_cert_chain(address.cert, address.key, password="")
    except ssl.SSLError as error:
        raise InputError(
            f"{address}: ca, cert and key should be PEM files, the key unencrypted and the certificate's own: "
            f"{describe(error)}"
        ) from None
    except OSError as error:
        raise InputError(f"{address}: cannot read {error.filename}: {describe(error)}") from None
    return context


@cache
def serial_library() -> Any:
    require("serial_asyncio_fast", "serial", "serial://")
    import serial_asyncio_fast

    return serial_asyncio_fast


def write_if_open(transport: asyncio.Transport, data: bytes) -> None:
    if not transport.is_closing():
        with suppress(RuntimeError):  # uvloop has closed the socket, and has not told us yet.
            transport.write(data)


async def connect(address: Address, protocol: asyncio.Protocol, tls: ssl.SSLContext | None = None) -> asyncio.Transport:
    """Open a TCP or TLS connection or a serial line. A failure is an ``OSError``."""
    loop = asyncio.get_running_loop()
    async with asyncio.timeout(CONNECT_TIMEOUT):
        if address.scheme != "serial":
            return (await loop.create_connection(lambda: protocol, address.host, address.port, ssl=tls))[0]
        opening = serial_library().create_serial_connection(loop, lambda: protocol, address.host, baudrate=address.baud)
        try:
            line: asyncio.Transport = (await opening)[0]
        except ValueError as error:  # pyserial's word for a baud rate that the line cannot do
            raise OSError(str(error)) from None
        return line
