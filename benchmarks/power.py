"""What calculated channels cost: the same fleet through the PDC, with power on every PMU and on none."""

import tempfile
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks import workload
from benchmarks.concentrator import concentrating, per_frame, retried, sending_times
from benchmarks.harness import PMUS, ROUNDS, SECONDS, share_of_a_core, spread
from benchmarks.subscriber import Subscriber, differing

SETTINGS = """
[[calculate]]
kind = "power"
name = "LINE"
voltage = ["VA", "VB", "VC"]
current = ["IA", "IB", "IC"]
"""
WITH_POWER = np.dtype([*workload.BLOCK.descr[:-1], ("power", ">f4", 2), ("digital", ">u2")])


class Plain(Subscriber):
    def wrong(self, body, ids, slot):
        return differing(body, workload.blocks(ids, slot, loaded=True))


class WithPower(Subscriber):
    """What was sent must come back exactly, and the power must be numpy's to a float's precision."""

    pmus_per_stream = 123

    def wrong(self, body, ids, slot):
        if len(body) != len(ids) * WITH_POWER.itemsize:
            return len(ids)
        got, sent = np.frombuffer(body, WITH_POWER), workload.blocks(ids, slot, loaded=True)
        polar = sent["phasors"].astype(float)
        turns = np.exp(1j * (polar[0, :3, 1] - polar[0, workload.CURRENTS, 1]))  # All PMUs have the same angles.
        power = (polar[:, :3, 0] * polar[:, workload.CURRENTS, 0] * turns).sum(axis=1) / 1e6
        is_right = abs(got["power"][:, 0] + 1j * got["power"][:, 1] - power) <= 2e-7 * abs(power)
        expected = np.zeros(len(ids), WITH_POWER)
        expected[list(workload.BLOCK.names)] = sent
        expected["power"] = np.where(is_right[:, None], got["power"], np.inf)
        return differing(body, expected)


@retried
def run(settings, reader):
    with concentrating("loaded", PMUS, settings=settings, reader=reader) as (pdc, feeder, subscriber):
        share = share_of_a_core(pdc, lambda: subscriber.run(SECONDS))
        sending_times(feeder)
        return share, subscriber.frames_lost()


def cost(figures):
    """1,000 TCP PMUs at 60 frames/s, with three-phase power calculated on all of them and on none"""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "pdc.toml")).write_text(SETTINGS)
        rounds = [(*run([], Plain), *run([path], WithPower)) for _ in range(ROUNDS)]
    without, lost_without, with_power, lost = zip(*rounds, strict=True)
    ratios = [more / less for more, less in zip(with_power, without, strict=True)]
    figures.add(f"{PMUS:,} PMUs with no calculation, per frame", per_frame(median(without), PMUS), "us")
    figures.add("with power on all, per frame", per_frame(median(with_power), PMUS), "us")
    figures.add("with power over without", median(ratios), "times", at_most=1.1, note=spread(ratios))
    figures.add("frames lost, or with a wrong power", sum(lost_without) + sum(lost), at_most=0)
