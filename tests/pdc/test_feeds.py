"""Feeds that follow an output, and the blocks in which a worker is sent their slots."""

from pdc.alignment import lateness
from pdc.events.log import EventLog
from pdc.workers.host import Host
from pdc.workers.pipe import BLOCK_BYTES, Block, Hurry, Layout, Layouts, Start
from pdc.workers.worker import Job, Worker
from tests.kit import wire
from tests.kit.peers import consecutive, until


class Tapped:
    """A feed of every source, like the archive's, with the frames of each slot that it gives."""

    def __init__(self, pdc):
        self.feed = pdc.open_feed("feed", lambda source: True, lambda settings: settings.feed, is_patient=True)
        self.feed.taps.append(lambda streams, frames: self.frames.append(frames))
        self.frames = []

    async def more(self):
        count = len(self.frames)
        await until(lambda: len(self.frames) > count + 5)

    @property
    def slots(self):
        return [int.from_bytes(each[6:10]) * 60 + round(int.from_bytes(each[11:14]) * 60 / 1e6) for each in self.frames]


async def test_feeds_follow_an_output_and_lose_no_slot_or_count_when_it_changes(net):
    one, two = await net.device(wire.single(1), ticking=True), await net.device(wire.single(2))
    lost = []
    two.tick(lambda slot: lost.append(slot) if slot % 10 == 0 else two.report(slot))
    pdc = await net.start(one, two, outputs=['format = "float"\ncoordinates = "rectangular"'], top="wait = 0.2")
    first, second = Tapped(pdc), Tapped(pdc)
    await until(lambda: first.feed.leader is second.feed.leader is pdc.outputs[0])
    await first.more()
    assert first.frames[-1] is second.frames[-1]  # It is encoded once, and not as the output's.
    await pdc.reload(net.settings(one, two, outputs=["pmus = [1]"], top="wait = 0.2"))
    await until(lambda: second.feed.leader is first.feed and first.feed.leader is None)
    await first.more()
    pdc.close_feed(first.feed)
    await second.more()

    assert consecutive(first.slots) and consecutive(second.slots)
    size, absent = (len(second.frames[0]) - 16) // 2, 0
    for slot, frame in zip(second.slots, second.frames, strict=True):
        blocks = frame[14 : 14 + size], frame[14 + size : -2]
        absent += sum(block[0] == 0x80 for block in blocks)
        for block, device in zip(blocks, (one, two), strict=True):
            assert block[0] == 0x80 or block == device.config.data(slot)[14:-2]
    assert 3 <= absent - 2 <= second.feed.aligner.total("missing") <= absent  # Two may be from before a first frame.


async def test_a_patient_feed_waits_on_for_a_source_that_the_output_leaves_behind(net, monkeypatch, caplog):
    monkeypatch.setattr(lateness, "RUN", lateness.RUN // 10)
    one, two = await net.device(wire.single(1), ticking=True), await net.device(wire.single(2))
    lag, held = 0, []

    def report(slot):
        held.append(slot)
        while len(held) > lag:
            two.report(held.pop(0))

    two.tick(report)
    pdc = await net.start(one, two, top="wait = 0.2")
    output, tapped, other = pdc.outputs[0], Tapped(pdc), Tapped(pdc)
    await until(lambda: tapped.feed.leader)
    lag = 40
    await until(lambda: net.source(1)["left_behind_by"])
    assert net.source(1)["left_behind_by"] == [output.name] and "is not waited for" in net.source(1)["reason"]
    assert not tapped.feed.leader and "is left behind: its frames keep coming after the wait" in caplog.text
    lag = 0
    await until(lambda: tapped.feed.leader is other.feed.leader is output)
    await other.more()
    assert not net.source(1)["reason"] and consecutive(tapped.slots) and consecutive(other.slots)


async def test_slots_are_held_for_a_block_but_not_past_a_layout_or_while_the_worker_hurries():
    worker, sent = Worker("worker", Job((), hold=0.05), EventLog(), list, print), []
    worker.process.send = lambda message, limit: sent.append(message) or True
    worker.send_slot("a", b"1")
    worker.send_slot("b", b"2", b"q")
    worker.send_slot("a", b"3")
    worker.lay_out({"c": None})
    worker.send_slot("c", b"4")
    assert sent == [Layouts({}), Block("a", [b"1", b"3"], [b"", b""]), Block("b", [b"2"], [b"q"])]
    await until(lambda: len(sent) == 5)
    assert sent[3:] == [Layouts({"c": None}), Block("c", [b"4"], [b""])]
    worker._receive([Hurry(is_wanted=True)])
    worker.send_slot("c", b"5")
    worker._receive([Hurry(is_wanted=False)])
    worker.send_slot("c", b"6")
    assert sent[-1] == Block("c", [b"5"], [b""])


async def test_a_backlog_goes_in_blocks_of_a_bounded_size_and_is_taken_so():
    worker, sent, host, taken = Worker("worker", Job((), hold=60), EventLog(), list, print), [], Host(), []
    worker.process.send = lambda message, limit: sent.append(message) or True
    slots = [bytes([number]) * (BLOCK_BYTES // 3 + 1) for number in range(7)]
    worker.lay_out({"a": Layout(())})
    for frames in slots:
        worker.send_slot("a", frames)
    worker.lay_out({})
    assert [block.frames for block in sent[1:]] == [slots[:3], slots[3:6], slots[6:]]
    host.on_slots.append(lambda each: taken.append(each.frames))
    host._receive([Start(()), *sent])
    host.listen()
    assert taken == [slots[:3], slots[3:6], slots[6:]]
