import logging

from protocol.log import MAX_SUBJECTS, QUIET_TIME, Throttle


def shown(throttle, template, *arguments):
    record = logging.LogRecord("x", logging.WARNING, "", 0, template, arguments, None)
    return record.getMessage() if throttle.filter(record) else None


def test_a_fleet_cannot_flood_the_log_nor_hide_another_message():
    clock = [0.0]
    throttle = Throttle(lambda: clock[0])
    lines = [shown(throttle, "%s is down", f"PMU {i % 500}") for i in range(5000)]
    assert len(list(filter(None, lines))) == MAX_SUBJECTS
    assert shown(throttle, "%s is late", "PMU 3") == "PMU 3 is late"
    clock[0] = QUIET_TIME
    assert shown(throttle, "%s is down", "PMU 3") == "PMU 3 is down (4,988 like this were not shown)"


def test_a_device_cannot_write_control_characters():
    assert shown(Throttle(), "%s is down", "A\x1b[2J\nB") == "A\\x1b[2J\\nB is down"
