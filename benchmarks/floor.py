"""The least that a uvloop receiver can do: ``python -m benchmarks.floor tcp|udp|relay PORT COUNT [OUTPUT_PORT]``.

``tcp`` and ``udp`` discard what comes. ``relay`` writes it to one client, whenever a slot's worth is in.
"""

import asyncio
import socket
import sys

import uvloop

from benchmarks.workload import FRAME_SIZE, command
from protocol.command.runner import raise_file_limit
from protocol.transport.udp import BUFFER_SIZE


class Discard(asyncio.Protocol, asyncio.DatagramProtocol):
    def data_received(self, data):
        pass

    def datagram_received(self, data, sender):
        pass


def relay(count, write):
    pieces, size = [], 0

    class Relay(asyncio.Protocol):
        def data_received(self, data):
            nonlocal size
            pieces.append(data)
            size += len(data)
            if size >= count * FRAME_SIZE:
                whole, size = b"".join(pieces), size % (count * FRAME_SIZE)
                write(whole[: len(whole) - size])
                pieces[:] = [whole[len(whole) - size :]]

    return Relay


async def main(kind, port, count, output_port=None):
    loop, protocol = asyncio.get_running_loop(), Discard
    if kind == "relay":
        with socket.create_server(("127.0.0.1", output_port)) as listener:
            output, _ = await loop.connect_accepted_socket(Discard, listener.accept()[0])
        protocol = relay(count, output.write)
    if kind == "udp":
        transport, _ = await loop.create_datagram_endpoint(Discard, ("127.0.0.1", port))
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_SIZE)
    for idcode in range(1, count + 1) if kind != "udp" else ():
        transport, _ = await loop.create_connection(protocol, "127.0.0.1", port)
        transport.write(command(idcode, 2))
    print("ready", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    raise_file_limit(int(sys.argv[3]))
    uvloop.run(main(sys.argv[1], *map(int, sys.argv[2:])))
