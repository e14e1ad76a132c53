"""Keeping time on a cheap ADC, in simulated time, and what measuring and reading files cost."""

import logging
import tempfile
import time
import tracemalloc
import wave
from pathlib import Path

import numpy as np

from protocol.formats.comtrade_config import Analog
from protocol.formats.comtrade_writer import write_comtrade
from tests.pmu.live.adc_model import Adc
from tests.pmu.wave_kit import Result, three_phases

SEEDS = range(5)
CASES = {  # the ADC, and the seconds that it gets to settle
    "host clock, even jitter": ({}, 30),
    "host clock, normal jitter": ({"normal": True}, 90),
    "PPS with a 0.6 ms edge, 4,800/s": ({"pps": True, "rise": 0.0006}, 6),
    "PPS with a sharp edge, 48,000/s": ({"pps": True, "rate": 48_000}, 10),
    "PPS with a sharp edge, 4,800/s": ({"pps": True}, 30),
}


def timing(figures):
    """an ADC 150 ppm fast, in 20 ms blocks with 5 ms of jitter: the worst report of 30 s, over five seeds"""
    logging.disable(logging.WARNING)
    for name, (options, settling) in CASES.items():
        runs = []
        for seed in SEEDS:
            (adc := Adc(ppm=150, jitter=0.005, seed=seed, **options)).settle(settling)
            runs.append(adc.run(30))
        note = f"(after {settling} s; {sum((~run.valid).sum() for run in runs)} invalid)"
        worst = max(run.frequency_error[run.valid].max() for run in runs)
        figures.add(f"{name}: frequency error", 1000 * worst, "mHz", at_most=2, note=note)
        if options.get("pps"):
            note = f"({np.mean([run.synchronised.mean() for run in runs]):.0%} marked synchronised)"
            figures.add(f"{name}: TVE", 100 * max(run.tve[run.valid].max() for run in runs), "%", at_most=1, note=note)
    logging.disable(logging.NOTSET)


def recordings(figures):
    """P class phasors of three channels at 4,800 samples/s, from files of two minutes"""
    second = three_phases(np.arange(4800) / 4800)
    with tempfile.TemporaryDirectory() as name:
        comtrade, sound, table = (Path(name, file) for file in ("a.cfg", "a.wav", "a.csv"))
        with write_comtrade(comtrade, "", [Analog(f"V{p}") for p in "ABC"], nominal=50, rate=4800, start=0) as writer:
            writer.write(np.tile(second, 120))
        with wave.open(str(sound), "wb") as file:
            file.setparams((3, 2, 4800, 0, "NONE", ""))
            file.writeframes((100 * second.T).astype("<i2").tobytes() * 120)
        rows = np.vstack([np.arange(120 * 4800) / 4800, np.tile(second, 120)]).T
        np.savetxt(table, rows, "%.6f", ",", header="t,VA,VB,VC")
        for kind, path in {"COMTRADE FLOAT32": comtrade, "WAV": sound, "CSV": table}.items():
            tracemalloc.start()
            assert sum(len(batch.time) for batch in Result.job(path).batches()) > 5990
            _, most = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            started = time.process_time()
            list(Result.job(path).batches())
            speed = 120 / (time.process_time() - started)
            figures.add(f"{kind}, times real time", speed, note=f"({most / 1e6:.0f} MB allocated at most)")
