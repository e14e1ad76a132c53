import asyncio
import random

from protocol.transport.address import parse_output
from protocol.transport.fanout import Fanout
from protocol.transport.server import serve
from protocol.transport.stream import Stream
from tests.kit import wire
from tests.kit.peers import until


async def test_a_socket_that_fills_keeps_every_byte_in_order_and_holds_up_no_other():
    changes = []
    streams = {idcode: Stream(idcode, on_change=lambda: changes.append(1)) for idcode in (1, 2)}
    spans = list(zip(streams.values(), [slice(0, 30_001), slice(30_001, 60_000)], strict=True))
    async with serve(parse_output("tcp://127.0.0.1:0"), streams) as server:
        (slow, slow_writer), (quick, quick_writer) = [
            await asyncio.open_connection("127.0.0.1", server.address.port) for _ in range(2)
        ]
        slow_writer.write(wire.command(1, wire.ON) + wire.command(2, wire.ON))
        quick_writer.write(wire.command(2, wire.ON))
        await until(lambda: len(streams[2].writers) == 2)
        (session,) = streams[1].sessions
        sent, after_filling = b"", 0
        while after_filling < 5:
            if changes:
                changes.clear()
                fanout = Fanout(spans)
            frames = random.Random(len(sent)).randbytes(60_000)
            fanout.send(frames)
            sent += frames
            after_filling += session.descriptor < 0
            assert await quick.readexactly(29_999) == frames[30_001:]
        assert await slow.readexactly(len(sent)) == sent
        await until(lambda: session.descriptor >= 0)
        slow_writer.close(), quick_writer.close()
