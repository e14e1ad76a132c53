"""Group a table's columns into PMUs and channels. No I/O.

A frequency marks a PMU, and a column whose name begins as that one's does belongs to it. Failing that, the PMU is what
comes before a colon, or a phasor's owner. A magnitude and an angle are a phasor only together: alone, each is an
analog, with the file's own numbers, since a lone ``VA`` may as well be phase A's voltage as an angle.
"""

import re
from dataclasses import dataclass, field

from protocol.formats.readers import columns as c
from protocol.formats.readers.base import TELLS_TIME
from protocol.formats.readers.columns import Column, Device, Role
from protocol.formats.readers.survey import ColumnSurvey

_ANGLES = {c.VOLTAGE: c.ANGLE, c.CURRENT: c.CURRENT_ANGLE}
_SINGLE = Role.FREQUENCY, Role.ROCOF, Role.TIME_QUALITY, Role.STREAM, Role.ID, Role.RATE
_BY_KIND = {c.ROCOF: Role.ROCOF, c.STAT: Role.STAT, c.BIT: Role.BIT}
_UNUSED = {c.TIME: TELLS_TIME, c.INDEX: "it counts the rows", c.FLAG: "it is a label or a flag"}


@dataclass
class Group:
    """One PMU's columns, by their positions."""

    device: Device
    single: dict[Role, int] = field(default_factory=dict)
    stats: list[int] = field(default_factory=list)
    phasors: list[tuple[int, int]] = field(default_factory=list)
    analogs: list[int] = field(default_factory=list)
    digitals: list[int] = field(default_factory=list)
    bits: list[int] = field(default_factory=list)

    @property
    def measured(self) -> list[int]:
        own = [self.single[role] for role in (Role.FREQUENCY, Role.ROCOF) if role in self.single]
        return own + [i for pair in self.phasors for i in pair] + self.analogs + self.digitals + self.bits


class Grouping:
    """A table's columns sorted into ``groups``, one for each PMU, and those that are ``left_out``."""

    def __init__(self, survey: ColumnSurvey, station: str) -> None:
        self.columns = columns = list(survey.columns)
        """Each with its role and its channel's name."""
        self.left_out: list[tuple[str, str]] = []
        self._station = station
        kept = []
        for i, column in enumerate(columns):
            if not column.role and not (survey.is_filled[i] or column.kind in c.MEASURED):
                self.left_out.append((column.name, "it is empty"))
            elif not column.role and column.kind == c.FLAG and re.search(r"(?i)digitals?\W*\d*$", column.name):
                columns[i] = column._replace(role=Role.DIGITAL)
                kept.append(i)
            elif not column.role and column.kind in _UNUSED:
                self.left_out.append((column.name, _UNUSED[column.kind]))
            elif column.role is not Role.NONE:
                kept.append(i)
        pairs = self._pair(kept)
        for i in kept:
            is_other_unit = columns[i].unit in ("mHz", "rad/s") or survey.usual[i] < 10
            is_hertz = columns[i].kind == c.FREQUENCY and not is_other_unit
            role = Role.FREQUENCY if is_hertz else _BY_KIND.get(columns[i].kind, Role.ANALOG)
            columns[i] = columns[i]._replace(role=columns[i].role or role)
        shared = [i for i in kept if columns[i].role is Role.TIME_QUALITY and not columns[i].device]
        self._find_devices([i for i in kept if i not in shared])
        groups: dict[Device, Group] = {}
        for i in kept:
            if device := columns[i].device:
                self._place(groups.setdefault(device, Group(device)), i, pairs)
        self.groups = [group for group in groups.values() if group.measured]
        self.left_out += [
            (columns[i].name, "it belongs to no PMU")
            for each in groups.values()
            if not each.measured
            for i in each.stats
        ]
        for group in self.groups if shared else ():
            group.single.setdefault(Role.TIME_QUALITY, shared[0])

    def _pair(self, kept: list[int]) -> dict[int, int]:
        """For each magnitude, its angle."""
        columns, pairs = self.columns, {}
        waiting: dict[object, list[int]] = {}

        def key(column: Column) -> object:
            if column.role:  # Where the format marks them, they come in one order.
                return column.device
            return column.device, column.owner, column.phase, column.kind in (c.CURRENT, c.CURRENT_ANGLE)

        for i in reversed(kept):
            if columns[i].role is Role.ANGLE or (not columns[i].role and columns[i].kind in _ANGLES.values()):
                waiting.setdefault(key(columns[i]), []).append(i)
        for i in kept:
            is_magnitude = columns[i].role is Role.MAGNITUDE or (not columns[i].role and columns[i].kind in _ANGLES)
            if is_magnitude and waiting.get(key(columns[i])):
                pairs[i] = waiting[key(columns[i])].pop()
        paired = dict.fromkeys(pairs, Role.MAGNITUDE) | dict.fromkeys(pairs.values(), Role.ANGLE)
        for i in kept:
            if i in paired:
                columns[i] = columns[i]._replace(role=paired[i])
            elif columns[i].role in (Role.MAGNITUDE, Role.ANGLE):
                columns[i] = columns[i]._replace(role=Role.ANALOG, channel="")
        return pairs

    def _find_devices(self, kept: list[int]) -> None:
        columns, marks = self.columns, dict[tuple[str, ...], Device]()
        free = [i for i in kept if not columns[i].device]

        def marked(column: Column) -> Device | None:
            leads = (column.owner[:length] for length in range(min(len(column.owner), 32), -1, -1))
            return next((marks[lead] for lead in leads if lead in marks), None)

        def mark(column: Column, owner: tuple[str, ...]) -> None:
            name = c.prefix(column.name, owner) if owner else self._station
            marks.setdefault(owner, Device(name, twin=len(marks)))

        for i in free:
            if columns[i].role is Role.FREQUENCY:
                mark(columns[i], columns[i].owner)
        for column in (columns[i] for i in free):
            if not marked(column) and (before := column.name.partition(":"))[1]:
                count = len(c.named(f"{before[0]} frequency").owner)
                mark(column, column.owner[:count])
        for column in sorted((columns[i] for i in free), key=lambda column: len(column.owner)):
            if not marked(column) and column.role is Role.MAGNITUDE:
                mark(column, column.owner)
        devices = {*marks.values(), *filter(None, (columns[i].device for i in kept))}
        rest = devices.pop() if len(devices) == 1 else Device(self._station, twin=-1)
        for i in free:
            columns[i] = columns[i]._replace(device=marked(columns[i]) or rest)

    def _place(self, group: Group, i: int, pairs: dict[int, int]) -> None:
        column = self.columns[i]
        assert column.role
        if not column.channel:
            rest = column.name.removeprefix(group.device.station)
            name = (rest.lstrip(" _-:./") if not rest[:1].isalnum() else "") or column.name
            if column.role is Role.MAGNITUDE:
                name = c.bare(name) or ("I" if column.kind == c.CURRENT else "V")
            self.columns[i] = column._replace(channel=name)
        if column.role in _SINGLE and group.single.setdefault(column.role, i) == i:
            return
        if column.role is Role.MAGNITUDE:
            group.phasors.append((i, pairs[i]))
        elif column.role is not Role.ANGLE:
            lists = {Role.STAT: group.stats, Role.DIGITAL: group.digitals, Role.BIT: group.bits}
            lists.get(column.role, group.analogs).append(i)
