"""Sources that change, come and go under an output: what goes out is right, and what does not is counted."""

import math
import socket
import time
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from pdc.alignment.store import Store
from pdc.alignment.timekeeper import Timekeeper
from pdc.inputs import newcomers
from pdc.inputs.source import Source
from pdc.outputs.aligned import AlignedOutput
from pdc.settings import Input, Output
from protocol.c37118.config_frames import unpack_config
from protocol.c37118.frames import FrameType
from protocol.errors import FrameError
from protocol.transport import link
from tests.kit import wire
from tests.kit.bench import EPOCH, SECOND
from tests.kit.peers import free_port, until

TICKS = 300  # a second: every rate used here divides it


class Watched:
    """Sources and one output that a client is streaming, joined as the concentrator joins them, on a test's clock."""

    def __init__(self, configs, **output):
        self.store, self.now, self.sources, self.frames, self.qualities = Store(12, 5), 0, {}, [], []
        self.timekeeper = Timekeeper(self.store, 0, EPOCH * SECOND)
        self.output = AlignedOutput(Output(url="tcp://127.0.0.1:0/1", **output), self.store, self.timekeeper, list)
        self.output.taps.append(self._tap)
        self.configs = {}
        self.configure(*configs)
        self.output._is_watched = lambda: True

    def configure(self, *configs):
        for config in configs:
            if (idcode := config.idcode) not in self.sources:
                self.sources[idcode] = Source(Input(url=f"tcp://127.0.0.1:1/{idcode}"), idcode, self.store)
            self.configs[idcode] = config
            self.sources[idcode].configure(unpack_config(FrameType.CFG2, idcode, config.cfg2()[14:-2]))
        self._update()

    def remove(self, idcode):
        self.store.remove(self.sources.pop(idcode).index)
        del self.configs[idcode]
        self._update()

    def run(self, start, end, clock=lambda idcode, tick: 0, quality=lambda idcode: 0):
        """Each PMU measures on time and is heard 20 ms later. ``clock`` is its error, in tenths of a second."""
        for tick in range(start, end):
            self.now = tick * SECOND // TICKS + SECOND // 50
            due = [config for config in self.configs.values() if tick * config.rate % TICKS == 0]
            for config in due:
                slot = (EPOCH * TICKS + tick + clock(config.idcode, tick) * TICKS // 10) * config.rate // TICKS
                blocks = [wire.marked(pmu, tick) for pmu in config.pmus]
                frame = config.data(slot, blocks, quality(config.idcode))
                self.store.put(self.sources[config.idcode].index, frame, self.now)
            if tick % 15 == 0:
                order = [source.index for source in self.sources.values()]
                assert not self.timekeeper.review(self.now, EPOCH * SECOND + self.now, order)
            if due:
                self.output.advance(self.store.take_arrivals(), self.now, self.now)

    def blocks(self, idcode):
        """Each tick that went out with a PMU, its description and its block."""
        return [
            (tick, pmu, block)
            for tick, frame, _ in self.frames
            for pmu, block in zip(frame.config.pmus, frame.blocks, strict=True)
            if pmu.id == idcode
        ]

    def _update(self):
        self.output.update([self.sources[idcode] for idcode in sorted(self.sources)], self.now)

    def _tap(self, configs, raw):
        (config,) = configs
        pmus = [
            wire.Pmu(p.idcode, p.station, tuple(c.name for c in p.phasors), digitals=len(p.digitals))
            for p in config.pmus
        ]
        frame = wire.Config(config.idcode, pmus, config.rate).parse(raw)
        # Under a notice the client was told the old rates. Otherwise a PMU is due at its present one.
        if not self.output._pending:
            self._rates = {pmu.id: each.rate for each in self.configs.values() for pmu in each.pmus}
        self.frames.append((frame.slot * TICKS // config.rate - EPOCH * TICKS, frame, self._rates))
        self.qualities.append(getattr(self.output, "qualities", None))


def missing(watched):
    aligner = watched.output.aligner
    return aligner.total("missing") if hasattr(aligner, "total") else aligner.counts("missing").total()


IDS = st.sampled_from([2, 3, 4])
EVENT = st.one_of(
    st.tuples(st.just("step"), IDS, st.sampled_from([-3600_0, -9, -5, -2, 2, 5, 20, 45, 300]), st.integers(20, 400)),
    st.tuples(st.just("stray"), IDS, st.sampled_from([-9, -2, 2, 7, 40, 864000]), st.just(0)),
    st.tuples(st.just("rate"), IDS, st.sampled_from([20, 30, 50, 60]), st.just(0)),
    st.tuples(st.sampled_from(["rename", "reload"]), IDS, st.just(0), st.just(0)),
)


@settings(max_examples=60, phases=[Phase.generate])  # Shrinking a failure takes minutes.
@given(st.lists(st.tuples(st.integers(1, 200), EVENT), min_size=1, max_size=8), st.sampled_from([0, 0.3, 2]))
def test_a_valid_value_is_in_its_own_slot_and_every_absent_frame_is_counted_once(events, notice):
    watched = Watched([wire.single(1, 30), *(wire.single(idcode) for idcode in (2, 3, 4))], notice=notice)
    errors, steady_from, now = {}, Counter(), TICKS

    def clock(idcode, tick):
        error, until_tick = errors.get(idcode, (0, 0))
        return error * (tick < until_tick)

    watched.run(0, now)
    for pause, (kind, idcode, size, length) in events:
        config = watched.configs.get(idcode)
        if kind == "reload" and config:
            watched.remove(idcode)
        elif not config:
            errors.pop(idcode, None)
            watched.configure(wire.single(idcode))
            steady_from[idcode] = now + TICKS
        elif kind == "rename":
            watched.configure(replace(config, pmus=[replace(config.pmus[0], station=f"AT {now}")]))
        elif kind == "rate":
            watched.configure(replace(config, rate=size))
            steady_from[idcode] = now + TICKS
        elif now >= steady_from[idcode]:  # With no history, a clock that is behind is only a slow link.
            errors[idcode] = size, now + (length or TICKS // config.rate)
            steady_from[idcode] = errors[idcode][1] + TICKS
        watched.run(now, now := now + pause, clock)
    watched.run(now, now + 3 * TICKS, clock)

    ticks = [tick for tick, _, _ in watched.frames]
    assert ticks == sorted(set(ticks)) and ticks[-1] > now + 2.5 * TICKS
    absent, started = 0, set()
    for tick, frame, rates in watched.frames:
        # A PMU that joins the layout is due from its first frame.
        started = {pmu.id for pmu in frame.config.pmus if pmu.id in started or not frame.pmu(pmu.id).absent}
        for pmu, block in zip(frame.config.pmus, frame.blocks, strict=True):
            if block.stat & 0xE000:
                assert block.absent
                absent += pmu.id in started and tick * rates[pmu.id] % TICKS == 0
            else:
                assert block.phasors[0][0] == wire.mark(pmu.id, tick)
    assert missing(watched) == absent
    assert not any(block.absent for tick, _, block in watched.blocks(1) if tick % 10 == 0)
    for idcode, config in watched.configs.items():
        last = [block for tick, _, block in watched.blocks(idcode) if tick > now + 2.4 * TICKS and tick % 30 == 0]
        assert last and not any(block.absent for block in last), config


def test_a_renamed_station_loses_nothing():
    watched = Watched([wire.single(1), wire.single(2)], notice=1)
    watched.run(0, 300)
    watched.configure(wire.single(2, station="HARBOUR", cfgcnt=1))
    watched.run(300, 900)
    blocks = watched.blocks(2)
    assert [block.phasors[0][0] for _, _, block in blocks] == [wire.mark(2, tick) for tick in range(0, 900, 5)]
    assert {(pmu.station, block.stat) for _, pmu, block in blocks} == {("S2", 0), ("S2", 0x400), ("HARBOUR", 0)}


@pytest.mark.parametrize("change", [{"id": 9, "digitals": 1}, {"digitals": 0}, {"rate": 50, "digitals": 1}])
def test_what_a_notice_cannot_fill_is_absent_and_counted(change):
    watched = Watched([wire.single(2, digitals=1)], notice=1)
    watched.run(0, 300)
    watched.configure(wire.single(2, **change))
    watched.run(300, 900)
    noticed = [block for _, _, block in watched.blocks(2) if block.stat & 0x400]
    assert all(block.absent or block.digitals == [5] for block in noticed)
    assert missing(watched) == sum(block.absent for block in noticed) >= 49


def test_a_channel_that_is_gone_is_named_and_its_slots_are_incomplete(caplog):
    watched = Watched([wire.single(2, phasors=("VA", "VB"))], notice=1)
    watched.run(0, 300)
    watched.configure(wire.single(2, phasors=("VA", "VX")))
    watched.run(300, 900)
    holed = [(tick, block) for tick, _, block in watched.blocks(2) if math.isnan(block.phasors[1][0])]
    assert watched.output.aligner.incomplete == len(holed) >= 60 and "a channel of PMU 2" in caplog.text
    assert all(block.phasors[0][0] == wire.mark(2, tick) for tick, block in holed)


def test_taps_get_each_pmus_own_time_quality_only_when_they_differ():
    watched = Watched([wire.single(1), wire.single(2, 30), wire.single(3)], notice=1)
    watched.run(0, 10, quality=lambda idcode: 3)
    watched.run(10, 20, quality=lambda idcode: (0, 0, 5, 4)[idcode])
    watched.remove(1)
    watched.run(20, 25, quality=lambda idcode: (0, 0, 0, 4)[idcode])
    assert watched.qualities == [b"", b"", bytes([0, 5, 4]), bytes([0, 4, 4]), bytes([4, 0, 4])]


async def test_no_counter_falls_at_a_reload(net):
    one, lossy, three = [await net.device(wire.single(i), ticking=i != 2) for i in (1, 2, 3)]
    lossy.tick(lambda slot: slot % 2 and lossy.report(slot))
    await net.start(one, lossy, top="wait = 0.5")
    await until(lambda: net.status()["outputs"][0]["missing"] > 20)
    before = net.status()
    await net.pdc.reload(net.settings(one, three, top="wait = 0.5"))
    await until(lambda: net.status()["outputs"][0]["pmus"] == 2 and net.source(1)["received"])
    assert net.status()["outputs"][0]["missing"] >= before["outputs"][0]["missing"] > net.source(1)["missing"]

    three.hang_up()
    await until(lambda: net.source(1)["missing"])
    lost, totals = net.source(1)["missing"], net.pdc.totals()
    assert totals[0] >= sum(each["received"] for each in [before["sources"][1], *net.status()["sources"]])
    await net.pdc.reload(net.settings(one, three, outputs=[f'url = "tcp://127.0.0.1:{free_port()}"'], top="wait = 0.5"))
    assert net.source(1)["missing"] >= lost and np.all(np.array(net.pdc.totals()) >= totals)


async def test_brief_strangers_never_join_take_little_memory_and_are_forgotten(net, monkeypatch, caplog):
    monkeypatch.setattr(link, "UNASKED_TIMEOUT", 1)
    monkeypatch.setattr(newcomers, "FORGET_AFTER", SECOND)
    monkeypatch.setattr(newcomers, "_GRACE", 0)
    port, sock = free_port(socket.SOCK_DGRAM), net.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    await net.start(await net.device(wire.single(1), ticking=True), f"udp-listen://127.0.0.1:{port}", top="notice = 0")
    client = await net.client(pmus=1)

    def send(config, slot):
        sock.sendto(config.cfg2() + config.data(slot), ("127.0.0.1", port))

    for idcode in range(100, 200):
        send(wire.single(idcode), int(time.time() * 60))
    (await net.device(stayer := wire.single(2))).tick(lambda slot: send(stayer, slot))
    await until(lambda: len(net.pdc.roster.sources) == 102)
    assert net.pdc.store.memory.words.nbytes < 500_000  # A ring for each would take 3 MB.
    frames = await client.take_until(lambda frame: len(net.pdc.roster.sources) == len(frame.blocks) == 2)
    assert {pmu.id for frame in frames for pmu in frame.config.pmus} == {1, 2} and "is forgotten" in caplog.text
    frame = (await client.take_until(lambda frame: not any(block.absent for block in frame.blocks)))[-1]
    assert [block.phasors[0][0] for block in frame.blocks] == [wire.mark(i, frame.slot) for i in (1, 2)]


def test_the_memory_of_sources_that_are_removed_comes_back():
    watched = Watched([wire.single(idcode) for idcode in range(1, 101)], notice=0)
    watched.run(0, 10)
    crowded = watched.store.memory.words.nbytes
    for idcode in range(1, 100):
        watched.store.remove(watched.sources[idcode].index)
    watched.store.shrink()
    assert watched.store.memory.words.nbytes < crowded / 20
    config = watched.configs[100]
    assert watched.store.frame(99, EPOCH * 60 + 1) == config.data(EPOCH * 60 + 1, [wire.marked(config.pmus[0], 5)])


def test_a_source_for_which_there_is_no_memory_is_refused_alone(monkeypatch):
    watched, zeros = Watched([wire.single(1)]), np.zeros
    watched.run(0, 30)

    def scarce(shape, *rest):
        if np.prod(shape) > 10**6:
            raise MemoryError
        return zeros(shape, *rest)

    monkeypatch.setattr(np, "zeros", scarce)
    with pytest.raises(FrameError, match=r"no memory for the 16\.\d MiB"):
        watched.configure(wire.single(1, phasors=("V",) * 3000))
    watched.configs[1] = wire.single(1)
    watched.configure(wire.single(2, phasors=("V",) * 500))  # There is room for this, though not for four times it.
    watched.run(30, 60)
    assert [block.phasors[0][0] for _, _, block in watched.blocks(1)] == [wire.mark(1, t) for t in range(0, 60, 5)]
