import pytest

from pmu.settings import Faults, Pmu
from pmu.simulated.bank import Bank
from pmu.simulated.impairment import Impairment
from pmu.simulated.reporter import Reporter
from tests.kit import wire

EPOCH, SECOND = 1_800_000_123, 10**9
CONFIG = wire.Config(1, [wire.Pmu(1, phasors=("",) * 8)])


class Bench:
    """A reporter with one client, on a clock that the test moves."""

    descriptor = -1

    def __init__(self, **settings):
        self.now = EPOCH * SECOND
        self.sent = []
        self.reporter = Reporter(Bank([Pmu(id=1, **settings)], EPOCH), lambda: self.now)
        self.reporter.streams[0].subscribe(self, lambda frame: self.sent.append((CONFIG.parse(frame).slot, self.now)))
        self.reporter.stop()

    def run(self, seconds, overshoot=0.0007):
        end = self.now + seconds * SECOND
        while self.now < end:
            self.now += round((self.reporter.step() + overshoot) * SECOND)
        return [slot for slot, _ in self.sent]


@pytest.mark.parametrize(("estimator", "half_window"), [("P", 0.025), ("M", 0.075)])
async def test_reports_leave_when_their_window_ends_and_never_drift(estimator, half_window):
    bench = Bench(estimator=estimator)
    slots = bench.run(120)
    assert slots == list(range(slots[0], slots[0] + len(slots))) and len(slots) >= 7199
    latencies = [(sent - slot * SECOND // 60) / SECOND for slot, sent in bench.sent]
    assert half_window <= min(latencies) and max(latencies) < half_window + 0.0008


async def test_a_short_stall_is_made_up_and_a_long_one_is_counted(caplog):
    bench = Bench()
    bench.run(1)
    bench.now += SECOND // 2
    slots = bench.run(1)
    assert slots == list(range(slots[0], slots[-1] + 1)) and bench.reporter.late and not bench.reporter.missed
    bench.now += 10 * SECOND
    slots = bench.run(1)
    assert bench.reporter.missed == slots[-1] - slots[0] + 1 - len(slots) > 590
    assert "falling behind" in caplog.text and "missed" in caplog.text


async def test_it_follows_a_clock_that_steps_back():
    bench = Bench()
    bench.run(1)
    bench.now -= 3600 * SECOND
    assert abs(bench.run(1)[-1] / 60 - bench.now / SECOND) < 0.1


async def test_a_pmu_with_no_client_sleeps():
    bench = Bench()
    bench.reporter.streams[0].unsubscribe(bench)
    assert bench.reporter.step() is None


async def test_a_clock_that_is_ahead_stamps_ahead():
    bench = Bench(faults={"clock_offset": 30})
    assert bench.run(1)[-1] / 60 - bench.now / SECOND == pytest.approx(30, abs=0.1)


def test_network_faults_come_at_their_rates_and_repeat_with_the_seed():
    frame = CONFIG.data(0)

    def fates(seed):
        faults = Faults(
            seed=seed, loss=0.1, duplicates=0.2, corruption=0.3, delay=0.05, jitter=0.02, disconnect_every=1
        )
        impairment = Impairment(faults, 1, 60)
        return [(impairment.apply(frame), impairment.disconnects()) for _ in range(10_000)]

    result = fates(1)
    assert result == fates(1) != fates(2)
    sent = [copies for copies, _ in result if copies]
    assert len(sent) / 10_000 == pytest.approx(0.9, abs=0.02)
    assert sum(len(copies) == 2 for copies in sent) / len(sent) == pytest.approx(0.2, abs=0.02)
    assert sum(wire.crc(copies[0][1]) != 0 for copies in sent) / len(sent) == pytest.approx(0.3, abs=0.02)
    assert sum(dropped for _, dropped in result) == pytest.approx(10_000 / 60, rel=0.25)
    delays = [delay for copies in sent for delay, _ in copies]
    assert (min(delays), max(delays)) == pytest.approx((0.05, 0.07), abs=1e-4)
