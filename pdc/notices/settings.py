"""Who is told of events, as the PDC's settings give it."""

from pdc.workers.worker import Job
from protocol.formats.settings import Settings


class NoticeSettings(Settings):
    """The keys that ask for notices."""

    def notice_jobs(self) -> dict[str, Job]:
        """The workers that send them, by name. Raises whatever the user must mend."""
        return {}
