"""How events are kept, as the PDC's settings give it."""

from typing import Annotated

from pydantic import Field

from protocol.formats.settings import Settings


class EventSettings(Settings):
    """The keys that say how long stored events last."""

    events_max_age: Annotated[float, Field(ge=1, le=4e9)] = 400 * 86400.0
    """Seconds. The default lets a month be compared with the same one a year before."""
    events_max_size: Annotated[float, Field(ge=1, le=2000)] = 100.0
    """MiB. A search may read the whole file, so it is kept small."""
