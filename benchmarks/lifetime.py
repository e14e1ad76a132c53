"""Starting, idling, and running for a long time."""

import subprocess
import sys
import time
from statistics import median

from benchmarks.concentrator import concentrating
from benchmarks.harness import dial, free_port, process, share_of_a_core, wait_for
from benchmarks.workload import command


def timed(work, rounds=5):
    times = []
    for _ in range(rounds):
        started = time.perf_counter()
        times.append((work() or time.perf_counter()) - started)
    return median(times)


def first_frame(*arguments):
    port = free_port()
    with process(*arguments, "--serve", f"tcp://127.0.0.1:{port}", core=None), dial(port, pause=0.005) as sock:
        sock.sendall(command(1, 2))
        stream = sock.makefile("rb")
        while (head := stream.read(4))[1] != 0x01:
            stream.read(int.from_bytes(head[2:]) - 4)
        return time.perf_counter()


def startup(figures):
    """wall-clock time from starting a command, once its kernels are compiled"""
    for name in ("pmu", "pdc"):
        seconds = timed(
            lambda name=name: (
                subprocess.run([sys.executable, "-m", name, "--help"], capture_output=True, check=True) and None
            )
        )
        figures.add(f"{name} --help", seconds, "s", at_most=0.5)
    figures.add("pmu run, to its first frame", timed(lambda: first_frame("pmu", "run")), "s", at_most=3)
    port = free_port()
    with process("pmu", "run", "--count", 1000, "--serve", f"tcp://127.0.0.1:{port}") as fleet:
        wait_for(lambda: "serving" in fleet.log)
        for ids, label in (("1", "one source"), ("1-1000", "1,000 sources")):
            seconds = timed(
                lambda ids=ids: first_frame("pdc", "run", "--connect", f"tcp://127.0.0.1:{port}/{ids}"), rounds=3
            )
            figures.add(f"pdc run with {label}, to its first frame", seconds, "s", at_most=3)


def idle(figures):
    """a PMU with no client, and a PMU and a PDC at 1 frame/s"""
    source, output = free_port(), free_port()
    with process("pmu", "run", "--rate", 1, "--serve", f"tcp://127.0.0.1:{source}") as pmu:
        wait_for(lambda: "serving" in pmu.log)
        time.sleep(0.5)
        figures.add("PMU with no client", 100 * share_of_a_core(pmu, lambda: time.sleep(3)), "% core", at_most=0.5)
        with (
            process(
                "pdc", "run", "--connect", f"tcp://127.0.0.1:{source}/1", "--serve", f"tcp://127.0.0.1:{output}"
            ) as pdc,
            dial(output) as sock,
        ):
            sock.sendall(command(1, 2))
            time.sleep(2)
            for name, subject in (("PMU", pmu), ("PDC", pdc)):
                figures.add(
                    f"{name} at 1 frame/s", 100 * share_of_a_core(subject, lambda: time.sleep(5)), "% core", at_most=0.5
                )
            assert sock.recv(2**16).count(b"\xaa\x01\x00\x5a\x00\x01") >= 10


def soak(figures):
    """ten minutes of a PDC with 1,000 TCP PMUs, and of a fleet of 100 whose clients come and go"""
    port = free_port()
    with (
        concentrating("tcp", 1000) as (pdc, _, subscriber),
        process("pmu", "run", "--count", 100, "--serve", f"tcp://127.0.0.1:{port}") as fleet,
    ):
        samples = []
        for _ in range(21):
            clients = [dial(port) for _ in range(100)]
            for idcode, client in enumerate(clients, 1):
                client.sendall(command(idcode, 2))
            subscriber.run(30)
            samples.append([(subject.megabytes(), subject.descriptors()) for subject in (pdc, fleet)])
            for client in clients:
                assert client.recv(2) == b"\xaa\x01"
                client.close()
        figures.add(
            "frames lost", subscriber.frames_lost(), at_most=0, note=f"(of {1000 * len(subscriber.whole_at):,})"
        )
    for name, first, last in zip(("PDC", "fleet"), samples[0], samples[-1], strict=True):
        figures.add(f"{name}: growth of memory", last[0] - first[0], "MB", at_most=5, note=f"(from {first[0]:.0f} MB)")
        figures.add(f"{name}: growth of descriptors", last[1] - first[1], at_most=0, note=f"(from {first[1]:,})")
