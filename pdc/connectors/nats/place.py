"""A reader's place in a JetStream stream, and what can be told from it after the stream has changed. No I/O."""

from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from nats.js import api

from protocol.c37118.slots import per_second

_EPOCH = datetime.fromtimestamp(0, UTC)
_MICROSECOND = timedelta(microseconds=1)
_ROUNDING = 10  # microseconds. The library passes the server's times through a float.


def microseconds(time: datetime) -> int:
    return (time - _EPOCH) // _MICROSECOND


class Place(NamedTuple):
    """The last message taken. Times are microseconds since 1970, or 0 if unknown.

    Its number alone is not enough: a stream that is made anew, or loses its end in a power cut, uses numbers again.
    """

    sequence: int
    stored: int = 0
    """When the server stored it."""
    stamp: int = 0
    """Its frame's time stamp."""

    def is_in(self, stream: api.StreamInfo, there: api.RawStreamMsg | None) -> bool:
        """Whether the stream's numbers are still the same ones. ``there`` is the message that has this number now."""
        if self.sequence > stream.state.last_seq:
            return False
        if self.stored and there and there.time:
            return abs(microseconds(there.time) - self.stored) <= _ROUNDING
        return not (self.stored and stream.created and microseconds(stream.created) > self.stored)

    def start(self) -> dict[str, Any]:
        """A consumer's settings for going on from here."""
        return {"deliver_policy": api.DeliverPolicy.BY_START_SEQUENCE, "opt_start_seq": self.sequence + 1}

    def start_in_another_stream(self) -> dict[str, Any]:
        """A consumer's settings for all that was stored later."""
        if not self.stored:
            return Place(0).start()
        later = _EPOCH + (self.stored + _ROUNDING) * _MICROSECOND
        return {"deliver_policy": api.DeliverPolicy.BY_START_TIME, "opt_start_time": later}

    def slots_before(self, later: "Place", rate: int) -> int | None:
        """How many slots lie between the two frames: negative if time went back, and None if that is unknown."""
        if not self.stamp:
            return None
        steps = round((later.stamp - self.stamp) * per_second(rate) / 10**6)
        return steps - 1 if steps > 0 else steps


def count_removed(state: api.StreamState, after: int, before: int) -> int:
    """The most messages between two numbers that the stream can have removed."""
    return min(before - after - 1, max(state.first_seq - after - 1, 0) + (state.num_deleted or 0))
