"""Spread a fleet over processes. The first worker starts the others, with its own command line."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
from contextlib import AsyncExitStack

from pmu.fleet import Worker, next_second, running
from pmu.settings import Fleet
from protocol.command import runner
from protocol.errors import InputError, PhasornetError
from protocol.log import log
from protocol.transport import sockets

_WORKER = "PHASORNET_WORKER"


async def run_fleet(fleet: Fleet, duration: float | None) -> None:
    identity = os.environ.get(_WORKER)
    if hasattr(signal, "SIGHUP") and not identity:
        asyncio.get_running_loop().add_signal_handler(
            signal.SIGHUP, log.warning, "SIGHUP is ignored: the fleet reads its settings only when it starts"
        )
    if identity:
        await _follow(fleet, *map(int, identity.split()))
    elif fleet.workers == 1:
        await runner.keep_running(running(fleet), duration)
    else:
        await _lead(fleet, duration)


async def _follow(fleet: Fleet, number: int, *pipes: int) -> None:
    """Listen only once every worker is ready: the first to do so would get all of a waiting PDC's connections."""
    ready, go = pipes
    os.close(ready)
    if epoch := await asyncio.to_thread(os.read, go, 8):
        await runner.keep_running(running(fleet, Worker(number, fleet.workers, int.from_bytes(epoch))), None)


async def _lead(fleet: Fleet, duration: float | None) -> None:
    _check_ports(fleet)
    (all_ready, ready), (go, tell) = os.pipe(), os.pipe()
    async with AsyncExitStack() as stack:
        children: list[subprocess.Popen[bytes]] = []
        for number in range(1, fleet.workers):
            child = runner.child(["pmu", *sys.argv[1:]], {_WORKER: f"{number} {ready} {go}"}, (ready, go))
            children.append(await stack.enter_async_context(child))
        stack.callback(os.close, tell)
        os.close(ready)
        await asyncio.to_thread(os.read, all_ready, 1)  # It ends when every child has closed its end.
        epoch = next_second()
        os.write(tell, epoch.to_bytes(8) * len(children))

        async def watch() -> None:
            ended = await runner.first_exit(children)
            if ended.returncode:  # A service manager signals every worker, and each ends cleanly.
                raise PhasornetError(f"a worker ended with status {ended.returncode}, so the fleet stops")

        await runner.keep_running(running(fleet, Worker(0, fleet.workers, epoch)), duration, watch)


def _check_ports(fleet: Fleet) -> None:
    if sys.platform != "linux":
        raise InputError("--workers needs Linux, which can deal a port's clients out among processes")
    for address in fleet.by_address():
        if address.scheme in ("tcp", "tls", "udp"):
            if not address.port:
                raise InputError(f"{address}: workers cannot share port 0; name a port")
            # A shared bind would succeed beside another fleet, and split the clients with it.
            sockets.bind(address, socket.SOCK_DGRAM if address.scheme == "udp" else socket.SOCK_STREAM).close()
