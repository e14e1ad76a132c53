"""The entries of the device table that fit none of the sources, for the log and the status."""

from collections import Counter

from pdc.devices.table import DeviceTable
from pdc.inputs.roster import Roster
from protocol.c37118.slots import SECOND
from protocol.log import log
from protocol.text import listed
from protocol.transport.address import describe_ids

PATIENCE = 10 * SECOND
"""After which the log mentions the entries that may yet be matched, by a source that has not connected."""
_MOST_LOGGED = 20


class Unmatched:
    """Compares a device table with the sources, and logs each misfit once."""

    def __init__(self) -> None:
        self.problems: list[str] = []
        """What is certainly wrong, in words."""
        self.awaited: list[int] = []
        """The ids of the entries that match nothing so far, while more PMUs may still turn up."""
        self._table = DeviceTable()
        self._sources: object = None
        self._mention_at: int | None = None

    def review(self, table: DeviceTable, roster: Roster, now: int) -> None:
        """Call it at each tick, with the monotonic time. It does little unless something has changed."""
        if table is not self._table:  # After a reload, the operator wants to hear it all again.
            self._table, self._sources, self._mention_at = table, None, now + PATIENCE
            self.problems, self.awaited = [], []
        if not table.entries:
            return
        if (sources := [(each, each.member and each.member.generation) for each in roster.sources]) != self._sources:
            self._sources, known = sources, set(self.problems)
            self._compare(roster)
            new = [problem for problem in self.problems if problem not in known]
            for problem in new[:_MOST_LOGGED]:
                log.warning("%s", f"the device table: {problem}")
            if len(new) > _MOST_LOGGED:
                log.warning("%s has %d more entries that do not fit", "the device table", len(new) - _MOST_LOGGED)
        if self._mention_at is not None and now >= self._mention_at:
            self._mention_at = None
            if self.awaited:
                ids = describe_ids(self.awaited)
                log.info("%s: no PMU has come yet for id %s; its source may still connect", "the device table", ids)

    def _compare(self, roster: Roster) -> None:
        blocks = [(source, block) for source in roster.sources for block in source.blocks]
        counts = Counter(block.whole.idcode for _, block in blocks)
        absent = sorted(self._table.entries.keys() - counts.keys())
        is_certain = roster.all_configured and not roster.open_ended
        self.awaited = [] if is_certain else absent
        problems = [f"no source has a PMU with id {idcode}" for idcode in absent if is_certain]
        problems += [f"PMU {block.whole.idcode} {problem}" for _, block in blocks for problem in block.problems]
        sharers: dict[int, list[str]] = {}
        for source, block in blocks:
            if counts[idcode := block.whole.idcode] > 1 and idcode in self._table.entries:
                sharers.setdefault(idcode, []).append(source.url)
        for idcode, urls in sharers.items():
            cure = f"; add ?remap={idcode}:NEW to one address" if len(set(urls)) > 1 else ""
            problems.append(f"the entry for id {idcode} applies to {len(urls)} PMUs, of {listed(urls, 5)}{cure}")
        self.problems = list(dict.fromkeys(problems))
