"""The commands with standard streams that are full or closed, and with SIGHUP."""

import asyncio
import json
import os
import re
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest

from pdc.client.subscriber import parse_sources
from pdc.printing import spool
from pdc.printing.follow import follow
from protocol.errors import NetworkError, PhasornetError
from protocol.formats.writers import open_writer
from protocol.formats.writers.jsonl import JsonlWriter
from tests.kit import wire
from tests.kit.peers import PATIENCE, Device, free_port, now_slot, until
from tests.kit.processes import command_line, records, run

CONFIG = wire.Config(7, [wire.Pmu(7)])


@contextmanager
def full_pipe():
    """Its two ends. It holds only empty lines."""
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with suppress(BlockingIOError):
        while True:
            os.write(writer, b"\n" * 4096)
    os.set_blocking(writer, True)
    with os.fdopen(reader) as reading, os.fdopen(writer, "w") as writing:
        yield reading, writing


@contextmanager
def started(arguments, **options):
    with subprocess.Popen(arguments, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def test_streams_flow_and_sigterm_is_obeyed_while_nobody_reads_the_log():
    source, output = (f"tcp://127.0.0.1:{free_port()}" for _ in range(2))
    pmu = ["pmu", "run", "--serve", source, "--workers", 2]
    pdc = ["pdc", "run", "--connect", f"{source}/1", "--serve", f"{output}/1", "--http", "127.0.0.1:0"]
    with (
        full_pipe() as (_, log),
        started(command_line(pmu), stderr=log) as fleet,
        started(command_line(pdc), stderr=log) as concentrator,
        started(command_line(["pdc", "subscribe", f"{output}/1", "--timeout", 40]), stdout=subprocess.PIPE) as client,
    ):
        assert all(client.stdout.readline() for _ in range(30))
        fleet.terminate()
        concentrator.terminate()
        assert (fleet.wait(PATIENCE), concentrator.wait(PATIENCE)) == (0, 0)


FLOOD = """
import logging, warnings
from protocol.command.process import start_process
start_process()
for n in range(3000):
    logging.getLogger("asyncio").error("line %d %s", n, "." * 1000)
warnings.warn("a warning")
print("done", flush=True)
raise RuntimeError("the end")
"""


def test_dropped_lines_are_counted_and_the_last_come_out_in_order():
    with (
        full_pipe() as (reading, log),
        started([sys.executable, "-c", FLOOD], stdout=subprocess.PIPE, stderr=log) as it,
    ):
        log.close()
        assert it.stdout.readline() == "done\n"
        text = reading.read()
    expected = 0
    for dropped, number in re.findall(r"([\d,]+) log lines? w|line (\d+)", text.partition("a warning")[0]):
        assert dropped or int(number) == expected
        expected += int(dropped.replace(",", "") or 1)
    assert expected == 3000 and "dropped" in text
    assert text.index("line 2999") < text.index("a warning") and text.endswith("RuntimeError: the end\n")


@pytest.mark.parametrize("ending", [[], ["--duration", 1]])
async def test_subscribe_into_a_full_pipe_ends_and_counts_what_it_lost(ending):
    async with Device(CONFIG) as device:
        device.tick()
        arguments = command_line(["pdc", "subscribe", device.url, *ending])
        with full_pipe() as (_, output), started(arguments, stdout=output, stderr=subprocess.PIPE) as subscriber:
            await until(lambda: wire.ON in device.commands)
            if not ending:
                slot = now_slot()
                await until(lambda: now_slot() > slot + 30)
                subscriber.terminate()
            await until(lambda: subscriber.poll() is not None)
            assert subscriber.returncode == 1
            assert re.search(r"too slowly: up to (\d+) of \1 frames are lost\n$", subscriber.stderr.read())


async def test_a_slow_reader_gets_the_newest_frames_and_a_count_of_the_rest(monkeypatch, caplog):
    monkeypatch.setattr(spool, "MAX_QUEUED_BYTES", 10_000)

    @contextmanager
    def output(file):
        with file:
            writer = JsonlWriter(None)
            writer._file = file
            yield writer

    async with Device(CONFIG) as device:
        with full_pipe() as (reading, writing):
            device.tick()
            file = os.fdopen(os.dup(writing.fileno()), "wb")
            writing.close()
            task = asyncio.create_task(follow(parse_sources(device.url), output(file), None, 10, is_stdout=False))
            await until(lambda: "being dropped" in caplog.text)
            lines = asyncio.get_running_loop().run_in_executor(None, lambda: reading.read().split("\n"))
            task.cancel()
            with pytest.raises(PhasornetError) as error:
                await task
            lost, received = map(int, re.findall(r"\d+", str(error.value)))
            assert lost and len([json.loads(line) for line in await lines if line]) == received - lost


def closing(redirections, *arguments):
    command = ["sh", "-c", f'exec "$@" {redirections}', "sh", *command_line(arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)


def test_closed_streams_harm_neither_the_exit_nor_a_file(processes, tmp_path):
    url = f"tcp://127.0.0.1:{processes.pmu().port}/1"
    assert closing("<&- >&- 2>&-", "pmu", "run", "--serve", "tcp://127.0.0.1:0", "--duration", 0.1).returncode == 0
    refused, path = f"tcp://127.0.0.1:{free_port()}/1", tmp_path / "frames.jsonl"
    assert closing("<&- >&- 2>&-", "pdc", "subscribe", url, refused, "--duration", 1, "--output", path).returncode == 0
    assert {json.loads(line)["stream"] for line in path.read_text().splitlines()} == {1}
    result = closing(">&-", "pdc", "subscribe", url)
    assert (result.returncode, result.stderr) == (1, "error: cannot write the output: bad file descriptor\n")
    result = closing("2>&-", "pdc", "decode", tmp_path / "missing")
    assert (result.returncode, result.stdout) == (2, "")


def test_sighup_is_answered(processes):
    fleet = processes.pmu()
    url = f"tcp://127.0.0.1:{fleet.port}/1"
    fleet.send_signal(signal.SIGHUP)
    fleet.says("SIGHUP is ignored")
    assert records("pdc", "subscribe", url, "--duration", 1)
    default = {"preexec_fn": lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL)}  # The tests may be under nohup.
    subscriber = processes.start("pdc", "subscribe", f"tcp://127.0.0.1:{free_port()}/1", **default)
    subscriber.says("refused")
    subscriber.send_signal(signal.SIGHUP)
    assert subscriber.wait(PATIENCE) == 0 and "stopping on SIGHUP" in subscriber.log


@pytest.mark.parametrize(("duration", "cause"), [(0.3, "allow it longer"), (1.3, "wrong IDCODE")])
async def test_the_idcode_is_blamed_only_after_time_to_answer(duration, cause):
    async with Device(CONFIG) as device:
        with pytest.raises(NetworkError, match=cause):
            await follow(parse_sources(f"tcp://127.0.0.1:{device.port}/8"), open_writer(None), duration, 10)


def test_a_named_pipe_with_no_reader_does_not_outlast_the_duration(tmp_path):
    os.mkfifo(path := tmp_path / "frames.csv")
    url = f"tcp://127.0.0.1:{free_port()}/1"
    assert "has a reader" in run("pdc", "subscribe", url, "--output", path, "--duration", 0.1, status=1).err
