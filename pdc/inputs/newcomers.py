"""Sources that turn up at a port that takes any IDCODE: when they join the outputs, and when they are forgotten.

A scan or a misconfigured gateway can bring thousands that send a frame or two. In an output, each
would change the layout, be waited for, and take memory in every worker.
"""

from pdc.alignment.store import Store
from pdc.alignment.tables import NEVER
from pdc.inputs.source import Source
from protocol.c37118.slots import SECOND

TRIAL = SECOND
"""How long a newcomer must stream before it joins outputs that are running."""
ESTABLISHED = 60
"""The seconds of frames after which it is kept for good."""
FORGET_AFTER = 60 * SECOND
"""Of silence, for one that is not established."""
_GRACE = 5 * SECOND  # A link that waits for a configuration is closed and opened again, and its source must last.
_MOST_AT_ONCE = 200  # so that forgetting a crowd holds up no slot


class Newcomers:
    """The unlisted sources that are not yet established. Time is an argument, and there is no I/O."""

    def __init__(self, store: Store) -> None:
        self.on_trial: set[Source] = set()
        self._store = store
        self._since: dict[Source, int] = {}

    def add(self, source: Source, now: int) -> None:
        self._since[source] = now
        self.on_trial.add(source)

    def discard(self, source: Source) -> None:
        self._since.pop(source, None)
        self.on_trial.discard(source)

    def is_established(self, source: Source) -> bool:
        return source not in self._since

    def review(self, now: int) -> tuple[list[Source], list[Source]]:
        """Those that have passed their trial, and those to forget."""
        if not self._since:
            return [], []
        rows = self._store.sources[["heard", "received", "rate", "stride"]][[each.index for each in self._since]]
        passed, stale = list[Source](), list[Source]()
        for (source, since), (heard, received, rate, stride) in zip(
            list(self._since.items()), rows.tolist(), strict=True
        ):
            if heard != NEVER and source in self.on_trial and received > 1:
                # Frames that came in one burst show nothing, nor do two that came long apart.
                streamed = min(heard - since, 2 * SECOND * received * stride // rate)
                if streamed >= TRIAL:
                    passed.append(source)
            if source not in self.on_trial and received * stride >= ESTABLISHED * rate > 0:
                del self._since[source]
            elif not source.links and now - max(heard, since) > FORGET_AFTER and now - source.lost_at > _GRACE:
                stale.append(source)
        return passed, stale[:_MOST_AT_ONCE]
