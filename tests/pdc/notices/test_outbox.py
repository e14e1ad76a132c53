from pdc.events.event import Event
from pdc.notices.outbox import MAX_WAITING, NoticeQueue


def events(first, last):
    return [Event(0, "source", True, "A", "lost", number=number) for number in range(first, last + 1)]


def numbers(notice):
    return [event.number for event in notice.events]


def test_events_are_gathered_and_notices_are_spaced():
    outbox = NoticeQueue(delay=1, interval=30, size=3)
    assert not outbox.is_due(100)
    outbox.add(events(1, 1), 100)
    outbox.add(events(2, 4), 100.9)
    assert not outbox.is_due(100.9) and outbox.is_due(101)
    notice = outbox.take()
    outbox.delivered(notice, 102)
    assert numbers(notice) == [1, 2, 3]
    assert not outbox.is_due(131.9) and outbox.is_due(132)
    assert numbers(outbox.take()) == [4] and outbox.sent == 3


def test_retries_back_off_to_a_minute_and_heed_the_receiver():
    outbox, tries = NoticeQueue(delay=0, interval=0, size=10), []
    outbox.add(events(1, 2), 0)
    for now in range(200):
        if outbox.is_due(now):
            tries.append(now)
            assert numbers(outbox.take()) == [1, 2]
            outbox.failed(now)
    assert tries == [0, 1, 3, 7, 15, 31, 63, 123, 183]
    outbox.failed(200, asked_wait=1e99)
    assert not outbox.is_due(3799) and outbox.is_due(3800)
    outbox.delivered(outbox.take(), 3800)
    outbox.add(events(3, 3), 3800)
    outbox.failed(3800)
    assert outbox.is_due(3801)


def test_the_oldest_are_dropped_and_owned_up_to_once():
    outbox = NoticeQueue(delay=0, interval=0, size=2)
    outbox.add(events(1, MAX_WAITING + 5), 0)
    first = outbox.take()
    assert (numbers(first), first.dropped) == ([6, 7], 5)
    outbox.add(events(MAX_WAITING + 6, MAX_WAITING + 10), 0)  # while those two are on their way
    outbox.delivered(first, 0)
    second = outbox.take()
    assert (numbers(second), second.dropped) == ([11, 12], 3)
    outbox.delivered(second, 0)
    assert outbox.take().dropped == 0
    assert (outbox.sent, outbox.dropped, len(outbox.waiting)) == (4, 8, MAX_WAITING - 2)
