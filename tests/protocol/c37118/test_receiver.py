from protocol.c37118.faults import Fault, Faults
from protocol.c37118.receiver import MAX_HELD_BYTES, ConfigFrame, DataFrame, HeaderFrame, Receiver
from tests.kit import wire

OLD = wire.single(7, phasors=("VA", "IA"))
SWAPPED = wire.single(7, phasors=("IA", "VA"), cfgcnt=1)
NOTICE = 0x0400


def first_names(receiver, *frames):
    """For each data frame that comes out, the name under which its first phasor would be read."""
    events = receiver.feed(b"".join(frames))
    return [event.config.pmus[0].phasors[0].name for event in events if isinstance(event, DataFrame)]


def test_data_before_its_configuration_is_counted_and_skipped():
    receiver = Receiver(faults := Faults())
    assert first_names(receiver, OLD.data(0), OLD.data(1), OLD.cfg2(), OLD.data(2)) == ["VA"]
    assert faults.counts == {Fault.NO_CONFIG: 2}


def test_a_live_link_keeps_early_data_for_the_configuration():
    receiver = Receiver(faults := Faults(), hold=True)
    assert first_names(receiver, OLD.data(0), OLD.data(1)) == []
    assert receiver.wanted == {7}
    assert first_names(receiver, OLD.cfg2(), OLD.data(2)) == ["VA"] * 3
    assert not faults.counts and not receiver.wanted


def test_what_is_held_is_bounded_and_counted():
    receiver = Receiver(faults := Faults(), hold=True)
    frame, count = OLD.data(0), 30_000
    first_names(receiver, frame * count)
    assert faults.counts[Fault.NO_CONFIG] == count - MAX_HELD_BYTES // len(frame)
    receiver.drop_held()
    assert faults.counts[Fault.NO_CONFIG] == count


def test_a_new_layout_of_the_same_size_waits_for_its_configuration():
    receiver = Receiver(Faults(), hold=True)
    assert first_names(receiver, OLD.cfg2(), OLD.data(0), OLD.data(1, stat=NOTICE)) == ["VA"] * 2
    assert receiver.wanted == {7}
    assert first_names(receiver, OLD.cfg2(), OLD.data(2, stat=NOTICE), SWAPPED.data(3), SWAPPED.data(4)) == ["VA"]
    assert first_names(receiver, SWAPPED.cfg2(), SWAPPED.data(5)) == ["IA"] * 3


def test_a_configuration_sent_ahead_of_the_change_needs_no_asking():
    receiver = Receiver(Faults(), hold=True)
    assert first_names(receiver, OLD.cfg2(), OLD.data(0, stat=NOTICE), SWAPPED.cfg2(), SWAPPED.data(1)) == ["VA", "IA"]
    assert not receiver.wanted


def test_a_frame_of_another_size_is_never_read():
    receiver = Receiver(faults := Faults())
    assert first_names(receiver, OLD.cfg2(), wire.single(7).data(0), OLD.data(1)) == ["VA"]
    assert faults.counts == {Fault.WRONG_SIZE: 1}


def test_cfg1_does_not_describe_the_data():
    assert first_names(Receiver(Faults()), OLD.cfg2(), SWAPPED.cfg2(wire.CFG1), OLD.data(0)) == ["VA"]


def test_a_cfg2_does_not_displace_the_cfg3_of_the_same_layout():
    events = list(Receiver(Faults()).feed(OLD.cfg3(angle=0.5) + OLD.cfg2() + OLD.data(0)))
    assert events[-1].config.pmus[0].phasors[0].angle_offset == 0.5


def test_field_quirks_and_strangers():
    receiver = Receiver(faults := Faults(), ids=[7])
    version_2 = wire.frame(0x02, 7, OLD.data(0)[14:-2])
    sent = wire.frame(wire.HEADER, 0), wire.command(7, wire.ON), OLD.cfg2(0x32), version_2
    strangers = wire.single(8).data(0), wire.frame(0x83, 7, bytes(26)), wire.frame(0x61, 7)
    assert list(map(type, receiver.feed(b"".join(sent + strangers)))) == [HeaderFrame, ConfigFrame, DataFrame]
    assert faults.counts == {Fault.WRONG_ID: 1, Fault.UNSUPPORTED: 1, Fault.MALFORMED: 1}
