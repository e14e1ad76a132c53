"""Packets and capture files, built by hand."""

import struct

DEVICE, CLIENT, OTHER = bytes([192, 0, 2, 7]), bytes([192, 0, 2, 1]), bytes([192, 0, 2, 8])


def ipv4(payload, protocol, source=DEVICE, destination=CLIENT, fragment=0):
    return (
        struct.pack(">BBHHHBBH4s4s", 0x45, 0, 20 + len(payload), 77, fragment, 64, protocol, 0, source, destination)
        + payload
    )


def ipv6(payload, protocol):
    return (
        struct.pack(">IHBB16s16s", 6 << 28, len(payload), protocol, 64, bytes(15) + b"\1", bytes(15) + b"\2") + payload
    )


def tcp(data, sequence, flags=0x18, ports=(4712, 50000), ack=0):
    return struct.pack(">HHIIBBHHH", *ports, sequence % 2**32, ack, 0x50, flags, 1000, 0, 0) + data


def udp(data, ports=(4713, 50000)):
    return struct.pack(">HHHH", *ports, 8 + len(data), 0) + data


def segments(data, first=1000, size=100, **options):
    return [ipv4(tcp(data[at : at + size], first + at), 6, **options) for at in range(0, len(data), size)]


def pcap(packets, link_type=101, order="<", magic=0xA1B2C3D4):
    records = (struct.pack(order + "IIII", 0, 0, len(p), len(p)) + p for p in packets)
    return struct.pack(order + "IHHiIII", magic, 2, 4, 0, 0, 262144, link_type) + b"".join(records)


def pcapng(packets, link_type=101):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        return struct.pack("<II", kind, 12 + len(body)) + body + struct.pack("<I", 12 + len(body))

    head = block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)) + block(
        1, struct.pack("<HHI", link_type, 0, 0)
    )
    return head + b"".join(block(6, struct.pack("<5I", 0, 0, 0, len(p), len(p)) + p) for p in packets)
