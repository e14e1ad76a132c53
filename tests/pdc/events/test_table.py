"""The table that ``pdc events`` prints."""

from pdc.events.event import Event
from pdc.printing.events import write_events


def test_it_has_the_words_of_the_notices(tmp_path):
    low = Event(10**18, "voltage", True, "NORTH", "low")
    events = [low, low.ended(10**18 + 1, "as usual"), Event(10**18, "incident", False, "fault", "near NORTH")]
    write_events([events], "table", tmp_path / "events.txt")
    heading, *rows = (tmp_path / "events.txt").read_text().splitlines()
    assert [row.split()[3] for row in rows] == ["began", "ended", "happened"]
    assert {row.index(event.subject) for row, event in zip(rows, events, strict=True)} == {heading.index("Message")}
