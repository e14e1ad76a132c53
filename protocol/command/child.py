"""Start a child process that cannot outlive its parent, and find the parent from inside one.

A child's standard input is used once, as it starts, to hand it sockets. The first is its channel, which closes however
the parent ends, even by SIGKILL. So no descriptor is inherited, which Windows cannot do, and no thread stays blocked
on standard input, which on Windows hangs the import of numpy.
"""

import asyncio
import logging
import os
import pickle
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from functools import cache

from protocol.command.channel import Channel
from protocol.log import log

Process = subprocess.Popen[bytes]

_IS_CHILD = "PHASORNET_CHILD"
_MAX_SOCKETS = 16
_PATIENCE = 5.0  # seconds from closing a child's channel to killing it


@asynccontextmanager
async def child(
    arguments: Sequence[str],
    channel: Channel | None = None,
    *,
    environment: Mapping[str, str] | None = None,
    sockets: Sequence[socket.socket] = (),
) -> AsyncIterator[Process]:
    """Run ``python -m ...`` at the other end of ``channel``, with copies of ``sockets``. Leaving ends it."""
    channel, (ours, theirs) = channel or Channel(lambda messages: None), socket.socketpair()
    with theirs:
        # A program that hosts us has not asked for our progress, unless it has set the log's level.
        quiet = {} if log.isEnabledFor(logging.INFO) else {"PHASORNET_LOG": "warning"}
        variables = {**os.environ, **quiet, _IS_CHILD: "1", **(environment or {})}
        try:
            process = _start([sys.executable, "-P", "-m", *arguments], variables, [theirs, *sockets])
        except OSError:
            ours.close()
            raise
    try:
        await channel.connect(ours)
        yield process
    finally:
        channel.close()
        try:
            await asyncio.to_thread(process.wait, _PATIENCE)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


async def first_exit(processes: Sequence[Process]) -> Process:
    while True:
        for process in processes:
            if process.poll() is not None:
                return process
        await asyncio.sleep(0.2)


@cache
def sockets_from_parent() -> list[socket.socket]:
    """In a child, its channel and then the sockets that it was given. Otherwise, none."""
    if not os.environ.pop(_IS_CHILD, None):
        return []
    if sys.platform == "win32":
        return [socket.fromshare(shared) for shared in pickle.load(sys.stdin.buffer)]
    with socket.socket(fileno=os.dup(0)) as hatch:
        descriptors = socket.recv_fds(hatch, 1, _MAX_SOCKETS)[1]
    if not descriptors:  # The parent was killed as it started us.
        os._exit(0)
    for descriptor in descriptors:
        os.set_inheritable(descriptor, False)
    return [socket.socket(fileno=descriptor) for descriptor in descriptors]


def end_with_parent() -> None:
    """In a child that has no more to hear from its parent, make the closing of the channel a SIGTERM."""

    def wait(channel: socket.socket) -> None:
        with suppress(OSError):
            while channel.recv(4096):
                pass
        if sys.platform == "win32":
            signal.raise_signal(signal.SIGTERM)
        else:  # Sent to the process, it wakes the main thread too.
            os.kill(os.getpid(), signal.SIGTERM)

    for channel in sockets_from_parent()[:1]:
        threading.Thread(target=wait, args=(channel,), daemon=True).start()


def _start(command: list[str], variables: dict[str, str], sockets: list[socket.socket]) -> Process:
    """The child is a process group of its own: Ctrl-C is the parent's to handle, so that children stop in order."""
    if sys.platform == "win32":
        # A virtual environment's python.exe only launches the real one, and a socket is shared with one process.
        command, variables = [sys._base_executable, *command[1:]], variables | {"__PYVENV_LAUNCHER__": command[0]}
        flags = subprocess.CREATE_NEW_PROCESS_GROUP
        process = subprocess.Popen(command, stdin=subprocess.PIPE, creationflags=flags, env=variables)
        with process.stdin as pipe:
            pickle.dump([sock.share(process.pid) for sock in sockets], pipe)
        return process
    ours, hatch = socket.socketpair()
    with ours, hatch:
        socket.send_fds(ours, [b"."], [sock.fileno() for sock in sockets])
        return subprocess.Popen(command, stdin=hatch.fileno(), process_group=0, env=variables)
