"""Captured packets to the bytes that each TCP or UDP flow carried, in order and once."""

import heapq
import struct
from collections.abc import Callable, Iterator
from ipaddress import ip_address
from typing import Any, NamedTuple

import dpkt
import numpy as np

MAX_FLOWS = 50_000
"""TCP flows followed at once. Past it the oldest is finished early, and resumed if it goes on."""
MAX_OUT_OF_ORDER = 2**20
"""Bytes of a flow kept for a missing segment, which is then taken as lost."""
_MAX_WAITING = 256 * 2**20  # the same, over all flows
_MAX_FRAGMENTED = 1024  # datagrams in reassembly

ETHERNET = 1
# Link types that only put a fixed header before the IP packet: BSD loopback, raw IP, Linux "any".
HEADER_SIZES = {0: 4, 108: 4, 12: 0, 14: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}
_SEQUENCES = 1 << 32


class Flow(NamedTuple):
    protocol: str
    source: bytes
    source_port: int
    destination: bytes
    destination_port: int

    def __str__(self) -> str:
        ends = (self.source, self.source_port), (self.destination, self.destination_port)
        return f"{self.protocol} " + " > ".join(f"{ip_address(host)} port {port}" for host, port in ends)


RAW = Flow("", b"", 0, b"", 0)
"""It stands for a file of bare frames."""


class FlowBytes(NamedTuple):
    flow: Flow
    data: bytes
    broken: bool = False
    """What follows does not continue these bytes: the flow ended, or the capture missed a segment."""
    opens: bool = False
    """The capture has this connection's SYN."""
    ends: bool = False
    """One end has closed or reset the connection."""


class TcpStream:
    def __init__(self, sequence: int) -> None:
        self.start = self.position = sequence  # not wrapped at 32 bits
        self.waiting: list[tuple[int, bytes]] = []
        self.waiting_size = 0

    def unwrap(self, sequence: int) -> int:
        return self.position + (sequence - self.position + _SEQUENCES // 2) % _SEQUENCES - _SEQUENCES // 2


class Reassembler:
    """Takes packets as they were captured, and gives each flow's bytes as pieces."""

    def __init__(self) -> None:
        self.gaps = 0
        """Places where a TCP flow's bytes are missing from the capture."""
        self.unknown_link_types: set[int] = set()
        self.streams: dict[Flow, TcpStream] = {}
        self.waiting = np.zeros(2**16, np.int64)
        """How many segments wait for an earlier one, by the exclusive or of their connection's two ports."""
        self.on_segment: Callable[[Flow], None] = lambda flow: None
        """It is called before a TCP segment is judged, and may bring its stream's position up to date."""
        self._waiting_size = 0
        self._fragments: dict[tuple[bytes, bytes, int], dict[int, tuple[bytes, bool]]] = {}

    def add(self, link_type: int, packet: bytes) -> Iterator[FlowBytes]:
        try:
            ip = self._ip_layer(link_type, packet)
            segment = self._transport_layer(ip) if ip else None
        except (
            dpkt.Error,
            struct.error,
            AttributeError,
            IndexError,
            KeyError,
            TypeError,
            ValueError,
            RecursionError,
        ):
            return  # dpkt has no single error for a malformed packet.
        if isinstance(segment, dpkt.udp.UDP):
            yield FlowBytes(Flow("UDP", ip.src, segment.sport, ip.dst, segment.dport), bytes(segment.data))
        elif isinstance(segment, dpkt.tcp.TCP):
            yield from self._tcp(Flow("TCP", ip.src, segment.sport, ip.dst, segment.dport), segment)

    def finish(self) -> Iterator[FlowBytes]:
        for flow in list(self.streams):
            yield from self._close(flow)

    def _ip_layer(self, link_type: int, packet: bytes) -> Any:
        if link_type == ETHERNET:
            inner = dpkt.ethernet.Ethernet(packet).data
            return inner if isinstance(inner, dpkt.ip.IP | dpkt.ip6.IP6) else None
        if link_type not in HEADER_SIZES:
            self.unknown_link_types.add(link_type)
            return None
        packet = packet[HEADER_SIZES[link_type] :]
        return {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}[packet[0] >> 4](packet)

    def _transport_layer(self, ip: Any) -> Any:
        """A UDP frame of over 1,472 bytes, such as most configurations of a PDC, travels in fragments."""
        if isinstance(ip, dpkt.ip.IP):
            identity, offset, more = ip.id, 8 * ip.offset, ip.mf
        elif header := ip.extension_hdrs.get(dpkt.ip.IP_PROTO_FRAGMENT):
            identity, offset, more = header.id, 8 * header.frag_off, header.m_flag
        else:
            return ip.data
        if not (offset or more):
            return ip.data
        key = ip.src, ip.dst, identity
        if key not in self._fragments and len(self._fragments) >= _MAX_FRAGMENTED:
            del self._fragments[next(iter(self._fragments))]
        parts = self._fragments.setdefault(key, {})
        parts[offset] = bytes(ip.data), bool(more)
        whole = b""
        while len(whole) in parts:
            data, more = parts[len(whole)]
            whole += data
            if not (more and data):
                del self._fragments[key]
                return {dpkt.ip.IP_PROTO_UDP: dpkt.udp.UDP, dpkt.ip.IP_PROTO_TCP: dpkt.tcp.TCP}[ip.p](whole)
        if len(parts) > 128 or sum(len(data) for data, _ in parts.values()) > 2**17:  # No real datagram.
            del self._fragments[key]
        return None

    def _tcp(self, flow: Flow, segment: Any) -> Iterator[FlowBytes]:
        self.on_segment(flow)
        opening = bool(segment.flags & dpkt.tcp.TH_SYN)
        sequence = (segment.seq + opening) % _SEQUENCES
        if opening and flow in self.streams and self.streams[flow].start != sequence:
            yield from self._close(flow)
        # Once the receiver acknowledges bytes that the capture missed, nobody will send them again.
        reverse = Flow("TCP", flow.destination, flow.destination_port, flow.source, flow.source_port)
        if segment.flags & dpkt.tcp.TH_ACK and (other := self.streams.get(reverse)) and other.waiting:
            yield from self._drain(reverse, other, lost_until=other.unwrap(segment.ack))
        if opening or segment.data:
            yield from self._payload(flow, sequence, bytes(segment.data), opening)
        if segment.flags & (dpkt.tcp.TH_FIN | dpkt.tcp.TH_RST):
            yield from (FlowBytes(each, b"", ends=True) for each in (flow, reverse) if each in self.streams)

    def _payload(self, flow: Flow, sequence: int, data: bytes, opening: bool) -> Iterator[FlowBytes]:
        if flow not in self.streams:
            if len(self.streams) >= MAX_FLOWS:
                yield from self._close(next(iter(self.streams)))
            self.streams[flow] = TcpStream(sequence)
            if opening:
                yield FlowBytes(flow, b"", opens=True)
        stream = self.streams[flow]
        heapq.heappush(stream.waiting, (stream.unwrap(sequence), data))
        stream.waiting_size += len(data)
        self._waiting_size += len(data)
        self.waiting[flow.source_port ^ flow.destination_port] += 1
        yield from self._drain(flow, stream, lost_until=stream.position)

    def _drain(self, flow: Flow, stream: TcpStream, lost_until: float) -> Iterator[FlowBytes]:
        while stream.waiting:
            start, data = stream.waiting[0]
            if start > stream.position:
                crowded = stream.waiting_size > MAX_OUT_OF_ORDER or self._waiting_size > _MAX_WAITING
                if start > lost_until and not crowded:
                    return
                self.gaps += 1
                stream.position = start
                yield FlowBytes(flow, b"", broken=True)
            heapq.heappop(stream.waiting)
            stream.waiting_size -= len(data)
            self._waiting_size -= len(data)
            self.waiting[flow.source_port ^ flow.destination_port] -= 1
            if fresh := data[stream.position - start :]:
                stream.position += len(fresh)
                yield FlowBytes(flow, fresh)

    def _close(self, flow: Flow) -> Iterator[FlowBytes]:
        yield from self._drain(flow, self.streams.pop(flow), lost_until=float("inf"))
        yield FlowBytes(flow, b"", broken=True)
