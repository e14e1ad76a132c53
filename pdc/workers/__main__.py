"""A worker process. The concentrator starts it, and tells it its job."""

import asyncio
import socket
import sys
from importlib import import_module

from protocol.command import runner
from protocol.command.process import start_process
from protocol.errors import PhasornetError
from protocol.log import log


async def work(descriptor: int) -> None:
    from pdc.core.warmup import warm_decoder
    from pdc.workers.host import Parent

    warm_decoder()
    parent = Parent()
    await asyncio.get_running_loop().create_connection(lambda: parent.pipe, sock=socket.socket(fileno=descriptor))
    job = await parent.job

    async def until_the_end() -> None:
        parent.listen()
        await parent.pipe.closed.wait()

    await runner.keep_running(import_module(job.module).running(parent, *job.arguments), None, until_the_end)


runner.exit_on_signal()
runner.ignore_hang_up()
start_process()
try:
    runner.run(work(int(sys.argv[1])))
except PhasornetError as error:
    log.error("%s", error)
    sys.exit(1)
