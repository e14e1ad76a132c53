"""What a historical subscription finds in an archive."""

import math

from pdc.connectors.sttp.publisher.history import HistoryQuery
from pdc.connectors.sttp.publisher.subscription import Subscription
from tests.kit import archives, wire
from tests.kit.archives import FIRST
from tests.kit.sttp_subscriber import catalogue_of


def replayed(path, config, expression, rest=""):
    """The values, and how it ended."""
    catalogue = catalogue_of(config)
    subscription = Subscription.read(f"startTimeConstraint=2027-01-15 08:00:00;{rest}", 1_900_000_000 * 10**9)
    signals = [catalogue.signals[row] for row in catalogue.choose(expression).rows]
    *blocks, outcome = HistoryQuery.of(path, subscription, signals, catalogue.shared_ids).answer()
    return [value for block in blocks for value in block.values.tolist()], outcome


def test_pmus_that_share_an_id_are_told_apart_by_station_or_left_out(tmp_path):
    pmus = [wire.Pmu(1, "EAST"), wire.Pmu(1, "WEST"), wire.Pmu(2, "TWIN"), wire.Pmu(2, "TWIN")]
    recorded = wire.Config(1, pmus)
    frame = recorded.data(FIRST, [wire.Block([(volts, 0)]) for volts in (10, 20, 30, 40)])
    archives.write(tmp_path, archives.entries([frame], recorded))
    assert replayed(tmp_path, wire.Config(1, pmus[::-1]), "WEST:PM1;TWIN_2:PM1")[0] == [20]
    assert replayed(tmp_path, wire.Config(1, pmus[1:3]), "WEST:PM1;TWIN:PM1")[0] == [20]


def test_a_channel_is_found_in_another_layout_and_a_throttle_passes_over_absence(tmp_path):
    recorded = wire.single(7, phasors=("IA", "VA", "VA"))
    absent = [wire.Block([(math.nan, math.nan)] * 3, math.nan, stat=0x8000)]
    frames = [recorded.data(FIRST + n, absent if 60 <= n < 70 else None) for n in range(-5, 130)]
    archives.write(tmp_path, archives.entries(frames, recorded), compact=False)
    now = wire.single(7, station="RENAMED", phasors=("VA", "VA", "VB"))
    values, outcome = replayed(tmp_path, now, "RENAMED:PM2;RENAMED:PM3", "throttled=true;publishInterval=1")
    assert values == [wire.mark(7, FIRST + n, 2) for n in (0, 70, 120)]
    assert outcome == ("the replay has ended, after 3 values", False)


def test_damage_is_told_after_the_rest(tmp_path):
    for slot in (FIRST, FIRST + 1):
        archives.write(tmp_path, archives.entries([slot]))
    min(tmp_path.glob("date=*/*.parquet")).write_bytes(b"not Parquet")
    values, outcome = replayed(tmp_path, archives.CONFIG, "NORTH:PM1")
    assert values == [wire.mark(7, FIRST + 1)]
    assert outcome.has_failed and "some may be missing" in outcome.text
