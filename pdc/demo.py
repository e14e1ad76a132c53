"""A fleet and a concentrator as real processes, for ``pdc demo``."""

import asyncio
import json
import socket
import subprocess
import tempfile
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from pdc.printing.follow import follow
from pdc.printing.writers import open_writer
from pdc.warmup import warm_concentrator
from protocol import runner
from protocol.errors import NetworkError, PhasornetError
from protocol.log import log
from protocol.transport import sockets
from protocol.transport.address import Address, host_and_port

# Station, kV line to line, angle in degrees, current, and how far it swings in a 0.3 Hz inter-area mode.
_STATIONS = [
    ("NORTH DAM", 500, 24, 1450, 3.0),
    ("HIGH PASS", 500, 17, 1380, 2.2),
    ("WIND RIDGE", 230, 13, 520, 1.8),
    ("LAKESIDE", 230, 9, 610, 1.2),
    ("JUNCTION", 500, 4, 1720, 0.4),
    ("MILL ROAD", 138, -2, 340, 0.5),
    ("SOLAR FLATS", 230, -5, 450, 1.0),
    ("OLD TOWN", 138, -11, 780, 1.5),
    ("HARBOUR", 230, -14, 930, 2.0),
    ("AIRPORT", 138, -17, 410, 2.2),
    ("SMELTER", 230, -20, 1240, 2.6),
    ("SOUTH BAY", 500, -23, 1100, 2.9),
]


class Demo(NamedTuple):
    address: Address
    """The concentrator's output."""
    http: Address
    processes: list[subprocess.Popen[bytes]]


def fleet_settings() -> str:
    tables = [
        f"[[pmu]]\nid = {number}\nstation = {json.dumps(station)}\n[pmu.source]\nfrequency = 60.012\nnoise = 0.0002\n"
        f"voltage = {1000 * kv / 3**0.5:.0f}\nangle = {angle}\ncurrent = {current}\n"
        f"modulation = {{ frequency = 0.3, angle = {swing}, amplitude = 0.002 }}\n"
        for number, (station, kv, angle, current, swing) in enumerate(_STATIONS, 1)
    ]
    return "\n".join(tables)


async def show(http: Address | None, duration: float | None) -> None:
    log.info("starting %d PMUs and a PDC", len(_STATIONS))
    async with running(http) as demo:
        log.info("while it runs, try:  pdc subscribe %s --format jsonl", demo.address)
        log.info("               and:  pdc status %s", host_and_port((demo.http.host, demo.http.port)))
        with open_writer(None, None, live=f"{demo.address}  (Ctrl-C stops)", every=1) as writer:
            tasks = [
                asyncio.ensure_future(follow([demo.address], writer, duration, timeout=30)),
                asyncio.ensure_future(runner.first_exit(demo.processes)),
            ]
            try:
                done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)
            if (process := done.pop().result()) and process.returncode:
                raise PhasornetError(f"a process of the demo ended with status {process.returncode}")


@asynccontextmanager
async def running(http: Address | None) -> AsyncIterator[Demo]:
    source, output = _local("tcp", 4712), _local("tcp", 4714, ids=(1,))
    http = http or _local("http", 8080)
    sockets.bind(http, socket.SOCK_STREAM).close()
    quiet = {"PHASORNET_LOG": "warning"}
    async with AsyncExitStack() as stack:
        folder = tempfile.TemporaryDirectory(prefix="phasornet-")
        settings = Path(stack.enter_context(folder)) / "fleet.toml"
        settings.write_text(fleet_settings())
        fleet = ["pmu", "run", str(settings), "--serve", str(source)]
        pdc = [
            "pdc",
            "run",
            "--connect",
            f"{source}/1-{len(_STATIONS)}",
            "--serve",
            str(output),
            "--http",
            http.endpoint,
        ]
        processes = [await stack.enter_async_context(runner.child(fleet, quiet))]
        # The PDC's kernels are compiled here meanwhile, so that it finds them cached and the fleet up.
        with runner.compiling():
            await asyncio.to_thread(warm_concentrator)
        await _listening(source, processes[0])
        folder.cleanup()
        processes.append(await stack.enter_async_context(runner.child(pdc, quiet)))
        await _listening(output, processes[1])
        yield Demo(output, http, processes)


def _local(scheme: str, port: int, ids: tuple[int, ...] = ()) -> Address:
    """The usual port if it is free, and otherwise any."""
    try:
        sock = sockets.bind(Address(scheme, "127.0.0.1", port), socket.SOCK_STREAM)
    except NetworkError:
        sock = sockets.bind(Address(scheme, "127.0.0.1", 0), socket.SOCK_STREAM)
    with sock:
        return Address(scheme, "127.0.0.1", sock.getsockname()[1], ids)


async def _listening(address: Address, process: subprocess.Popen[bytes]) -> None:
    while process.poll() is None:
        with socket.socket() as sock:
            if sock.connect_ex((address.host, address.port)) == 0:
                return
        await asyncio.sleep(0.05)
    raise PhasornetError(f"the demo's process for {address} ended with status {process.returncode}")
