"""The one policy for trying a connection again."""

import random

FIRST_DELAY = 0.1
LONGEST_DELAY = 3.0


class Backoff:
    def __init__(self) -> None:
        self._delay = FIRST_DELAY

    def reset(self) -> None:
        self._delay = FIRST_DELAY

    def next_delay(self) -> float:
        """Doubling, and spread out so that a fleet that failed together does not return together."""
        delay, self._delay = self._delay, min(2 * self._delay, LONGEST_DELAY)
        return delay * random.uniform(0.7, 1.0)
