"""How events are kept, as the PDC's settings give it."""

from protocol.formats.settings import Settings


class EventSettings(Settings):
    """The keys that say how long events last."""
