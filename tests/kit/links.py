"""A narrow link on loopback."""

import asyncio
from contextlib import AbstractAsyncContextManager, suppress

_SECONDS_A_PIECE = 0.02


class NarrowLink(AbstractAsyncContextManager):
    """A TCP proxy that carries ``rate`` bytes a second each way, ``delay`` seconds late. Its queue has no end."""

    def __init__(self, port, rate, delay=0.0):
        self.rate, self.delay, self.is_up = rate, delay, True
        self.connections = 0
        self.carried = bytearray()
        """All that reached the server."""
        self._target, self._tasks = port, set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        await self.cut()

    async def cut(self):
        self.is_up = False
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _accept(self, reader, writer):
        if self.is_up:
            self.connections += 1
            self._tasks.add(asyncio.ensure_future(self._join(reader, writer)))
        else:
            writer.transport.abort()

    async def _join(self, reader, writer):
        writers = [writer]
        try:
            with suppress(OSError, ExceptionGroup):
                far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._target)
                writers.append(far_writer)
                async with asyncio.TaskGroup() as group:
                    for source, sink, record in ((reader, far_writer, self.carried), (far_reader, writer, bytearray())):
                        group.create_task(self._carry(source, sink, record))
        finally:
            for each in writers:
                each.close()

    async def _carry(self, reader, writer, record):
        loop, queue = asyncio.get_running_loop(), asyncio.Queue()

        async def enter():
            free = 0
            while piece := await reader.read(max(round(self.rate * _SECONDS_A_PIECE), 1)):
                free = max(free, loop.time()) + len(piece) / self.rate
                queue.put_nowait((free + self.delay, piece))
            queue.put_nowait((0, b""))

        async def leave():
            while (item := await queue.get())[1]:
                await asyncio.sleep(item[0] - loop.time())
                writer.write(item[1])
                record.extend(item[1])
            raise ConnectionResetError

        async with asyncio.TaskGroup() as group:
            group.create_task(enter())
            group.create_task(leave())
