"""What to ask a source, and when. Time is an argument, and there is no I/O.

The protocol acknowledges nothing, and devices ignore requests that they dislike, so every request
is repeated and none is waited on for ever. One command goes out at a time, because some servers
drop two that share a TCP segment. The header frame is never needed, and so never asked for.
"""

import math

from protocol.c37118.frames import Command, FrameType

RETRY_INTERVAL = 1.0
_SHORTEST_INTERVAL = 0.2
_LONGEST_INTERVAL = 60.0
_BRISK_TRIES = 5
_SLOWEST_ANSWER = 10.0


class Handshake:
    def __init__(self, cfg: int) -> None:
        self._request = Command.SEND_CFG3 if cfg == 3 else Command.SEND_CFG2
        self._configured = False
        self._unanswered = 0
        self._asked_at = self._started_at = self._spare_until = -math.inf

    def declines_cfg3(self, now: float) -> bool:
        """Whether a CFG-3 would be the second answer of a device that was only slow to give its CFG-2.

        To take it would change the stream's names and scales, for no other reason than that slowness.
        """
        return self._configured and self._request is Command.SEND_CFG2 and now < self._spare_until

    def configured(self, kind: FrameType) -> None:
        if not self._configured:
            self._request = Command.SEND_CFG3 if kind is FrameType.CFG3 else Command.SEND_CFG2
            self._started_at = -math.inf
        self._configured, self._unanswered = True, 0

    def next_command(self, now: float, *, has_data: bool, wants_config: bool) -> Command | None:
        if self._configured and (self._started_at < 0 or not has_data) and now - self._started_at >= RETRY_INTERVAL:
            self._started_at = now
            return Command.DATA_ON
        if (self._configured and not wants_config) or now - self._asked_at < self._pause():
            return None
        self._asked_at = now
        self._unanswered += 1
        if not self._configured and self._unanswered == 2:  # It may have only the other kind.
            if self._request is Command.SEND_CFG3:
                return Command.SEND_CFG2
            self._spare_until = now + _SLOWEST_ANSWER
            return Command.SEND_CFG3
        if not self._configured and self._unanswered == 3:  # It may send one with its data.
            return Command.DATA_ON
        return self._request

    def _pause(self) -> float:
        if not self._unanswered:
            return _SHORTEST_INTERVAL
        return RETRY_INTERVAL if self._unanswered < _BRISK_TRIES else min(self._unanswered, _LONGEST_INTERVAL)
