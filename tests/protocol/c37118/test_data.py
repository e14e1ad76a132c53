import cmath
import math

import numpy as np
import pytest

from protocol.c37118.config_frames import unpack_config
from protocol.c37118.decoder import Decoder
from protocol.c37118.encoder import Encoder
from protocol.c37118.frames import FrameType, Stamp
from protocol.errors import FrameError
from tests.kit import wire


def stream(form):
    theirs = wire.single(7, phasors=("VA", "IA"), analogs=("P",), digitals=1, format=form, nominal=50, phunit=250_000)
    return theirs, unpack_config(FrameType.CFG2, 7, theirs.cfg2()[14:-2])


def example(form):
    """The same two phasors in any format. A count is 2.5 V."""
    phasors = {
        0: [(3000, -4000), (-30, 40)],
        1: [(5000, -9273), (50, 22143)],
        2: [(7500, -10000), (-75, 100)],
        3: [(12500, -0.9273), (125, 2.2143)],
    }[form & 3]
    frequency = (49.875, -0.25) if form & 8 else (-125, -25)
    return wire.Block(phasors, *frequency, [-12.0 if form & 4 else -12], [0xBEEF], stat=0x0803)


def encoded(form, phasors=((100, 0), (100, 0)), frequency=50.0, rocof=0.0, analog=0.0, stat=0):
    theirs, ours = stream(form)
    encoder = Encoder([ours])
    values = encoder.layout.new_values(1)
    values.polar[0], values.frequency[0], values.rocof[0] = phasors, frequency, rocof
    values.analogs[0], values.stat[0] = analog, stat
    raw = encoder.encode(Stamp(0), values)
    return theirs.parse(raw).blocks[0], Decoder(ours).decode(raw).values


@pytest.mark.parametrize("form", range(16))
def test_every_format_both_ways(form):
    theirs, ours = stream(form)
    raw = theirs.data(60 * 1_700_000_000 + 1, [example(form)], quality=0x25)
    batch = Decoder(ours).decode(raw)
    assert batch.time.tolist() == [1_700_000_000_016_667_000]
    assert batch.time_quality.tolist() == [0x25]
    np.testing.assert_allclose(batch.values.polar[0], [[12500, -0.9273], [125, 2.2143]], rtol=1e-5)
    assert (batch.values.frequency.item(), batch.values.rocof.item()) == (49.875, -0.25)
    assert (batch.values.stat.item(), batch.values.analogs.item(), batch.values.digitals.item()) == (
        0x0803,
        -12,
        0xBEEF,
    )
    assert Encoder([ours]).encode(Stamp(1_700_000_000, 16667, 0x25), batch.values) == raw


def test_an_integer_polar_magnitude_is_unsigned():
    theirs, ours = stream(1)
    raw = theirs.data(0, [wire.Block([(60000, 0), (0x8000, 0)], 0, 0, [0], [0])])
    assert Decoder(ours).decode(raw).values.polar[0, :, 0].tolist() == pytest.approx([150_000, 81920])


def test_cfg3_scaling_subtracts_its_angle_offset():
    theirs = wire.single(7, format=1)
    ours = unpack_config(FrameType.CFG3, 7, theirs.cfg3_body(scale=4.5, angle=0.5))
    raw = theirs.data(0, [wire.Block([(1000, -30000)], 0, 0)])
    values = Decoder(ours).decode(raw).values
    assert values.polar[0, 0].tolist() == pytest.approx([4500, -3.5 + 2 * math.pi])
    assert Encoder([ours]).encode(Stamp(0), values) == raw


@pytest.mark.parametrize("form", range(16))
def test_absent_markers(form):
    block, values = encoded(form, [[math.nan] * 2] * 2, math.nan, math.nan, math.nan, stat=0x8000)
    if not form & 2:
        assert block.phasors[0] == ((0, -0x8000) if form & 1 else (-0x8000, -0x8000))
    assert block.stat == 0x8000
    assert all(np.isnan(array).all() for array in (values.polar, values.frequency, values.rocof, values.analogs))


def test_the_lowest_integer_analog_is_a_value_in_a_good_block():
    theirs, ours = stream(0)
    raw = theirs.data(0, [wire.Block([(0, 0)] * 2, 0, 0, [-0x8000], [0])])
    assert Decoder(ours).decode(raw).values.analogs.item() == -32768


@pytest.mark.parametrize(
    ("form", "values", "check"),
    [
        (1, {"phasors": [[1e9, 0.5], [1, 0]]}, lambda block: block.phasors[0] == (65535, 5000)),
        (1, {"phasors": [[math.inf, 0.5], [1, 0]]}, lambda block: block.phasors[0] == (65535, 5000)),
        (0, {"phasors": [[1e9, math.pi], [1, 0]]}, lambda block: block.phasors[0] == (-32767, 0)),
        (0, {"frequency": 0.0}, lambda block: block.frequency == -32767),
        (0, {"frequency": 100.0}, lambda block: block.frequency == 32767),
        (0, {"rocof": 400.0}, lambda block: block.rocof == 32767),
        (0, {"analog": -1e6}, lambda block: block.analogs == [-32767]),
    ],
)
def test_what_does_not_fit_saturates_and_is_flagged(form, values, check):
    block, _ = encoded(form, **values)
    assert check(block)
    assert block.stat == 0x4000


def test_the_largest_values_that_fit_are_not_flagged():
    block, _ = encoded(0, [[32767 * 2.5, 0], [1, 0]], frequency=82.767, rocof=-327.67, analog=32767)
    assert (block.stat, block.phasors[0], block.frequency, block.rocof) == (0, (32767, 0), 32767, -32767)


def test_a_saturated_rectangular_phasor_keeps_its_angle():
    block, _ = encoded(0, [[500_000, 0.3], [1, 0]])
    assert cmath.phase(complex(*block.phasors[0])) == pytest.approx(0.3, abs=1e-4)


def test_an_angle_beyond_pi_is_brought_round_not_wrapped_as_an_integer():
    assert encoded(1, [[100, 4.0], [1, 0]])[0].phasors[0][1] == round((4 - 2 * math.pi) * 1e4)


def test_a_batch_leaves_out_only_what_fails_its_checks():
    theirs, ours = stream(15)
    other = wire.Config(8, theirs.pmus)
    frames = [theirs.data(0), wire.corrupted(theirs.data(1)), other.data(2), theirs.data(3)]
    batch = Decoder(ours).decode(b"".join(frames))
    assert batch.values.polar[:, 0, 0].tolist() == [wire.mark(7, 0), wire.mark(7, 3)]
    with pytest.raises(FrameError, match="whole number"):
        Decoder(ours).decode(frames[0][:-1])
