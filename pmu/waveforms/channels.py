"""What a channel measures and on which phase, from its name and unit; three-phase sets; and a user's choice."""

import re
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from pmu.waveforms.base import Channel
from protocol.errors import InputError
from protocol.text import plural, suggestion, told_apart

Set = tuple[int, int, int]

# Russian recorders mix in the Cyrillic letters that look like A, B and C.
_LOOKALIKES = str.maketrans("\u0430\u0432\u0441", "abc")
_PREFIXES = {
    prefix: factor
    for factor, prefixes in {
        1e6: "M",
        1e3: "k K \u043a \u041a kilo Kilo KILO 千",
        1e-3: "m \u043c milli Milli MILLI 毫",
        1e-6: "u µ \u03bc \u043c\u043a",
    }.items()
    for prefix in prefixes.split()
}
_UNIT = re.compile(rf"({'|'.join(_PREFIXES)}|) ?(?:((?i:v|volts?|\u0432)|B|伏)|(?i:a|amps?|amp[eè]res?|\u0430|安))")
_NO_UNIT = {"", "-", "none", "n/a"}
_PHASES = {
    label: phase
    for phase, labels in {
        "A": "a r 1 l1 an ag l1n",
        "B": "b s y 2 l2 bn bg l2n",
        "C": "c t 3 l3 cn cg l3n",
        "N": "n g e 0 o",
        "AB": "ab rs 12 l12 l1l2",
        "BC": "bc st 23 l23 l2l3",
        "CA": "ca tr 31 l31 l3l1",
    }.items()
    for label in labels.split()
}
_SYMBOL = re.compile(rf"(?<![a-z])([uvi])[_ -]?({'|'.join(sorted(_PHASES, key=len, reverse=True))})(?![a-z0-9])")
_LETTER = re.compile(r"(?:^|(?<=[ _.:-])|(?<=phase)|(?<=phs))(?<!channel )(?<!ch )([abc]|l[123])(?![a-z0-9])")
_YELLOW = re.compile(r"[uvi][_ -]?y(?![a-z])", re.IGNORECASE)
_VOLTAGE = re.compile(r"volt|spannung|tens|напряж|电压|^[uv]($|[^a-z])")
_CURRENT = re.compile(r"curr|strom|corr|(?<!\w)(ток)|电流|^i($|[^a-z])")
_DERIVED = re.compile(r"(?<![a-z])(mag(nitude)?|ang(le)?|rms|freq(uency)?)(?![a-z])")
_OTHER_UNITS = {"deg", "°", "rad", "hz", "w", "kw", "mw", "var", "kvar", "mvar", "va", "kva", "mva", "ohm", "%", "s"}
_ROTATIONS = {"A": ("B", "C"), "AB": ("BC", "CA")}


def base_unit(unit: str) -> tuple[str, float]:
    """``V`` or ``A`` and the factor to it; or else the unit as it is."""
    if match := _UNIT.fullmatch(unit.strip(" ()[].")):
        return "V" if match[2] else "A", _PREFIXES.get(match[1], 1.0)
    return unit, 1.0


def unit_notes(channels: Sequence[Channel]) -> list[str]:
    """A note on the waveforms whose unit is neither volts nor amperes, since it may hide a prefix."""
    odd = [c for c in channels if c.quantity != "other" and c.unit.lower() not in {"v", "a", *_NO_UNIT}]
    if not odd:
        return []
    units = ", ".join(f"{unit!r:.20}" for unit in list(dict.fromkeys(c.unit for c in odd))[:10])
    return [f"the unit of {plural(len(odd), 'channel')} is not understood ({units}), so no prefix such as k is applied"]


def recognise(name: str, unit: str = "", phase: str = "", circuit: str = "", skew: float = 0.0) -> Channel:
    """What the file states comes first, and then what the name suggests."""
    words = name.lower()
    latin = re.sub("(?<=[uvi])[\u0430\u0432\u0441]", lambda match: match[0].translate(_LOOKALIKES), words)
    symbol, letter = _SYMBOL.search(latin), _LETTER.search(latin)
    quantity = {"V": "voltage", "A": "current"}.get(base_unit(unit)[0], "")
    if _DERIVED.search(words) or unit.lower() in _OTHER_UNITS:
        return Channel(name, unit, "other", "", circuit, skew)
    if not quantity and symbol:
        quantity = "current" if symbol[1] == "i" else "voltage"
    elif not quantity:
        quantity = "voltage" if _VOLTAGE.search(words) else "current" if _CURRENT.search(words) else ""
    named = _PHASES[symbol[2]] if symbol else _PHASES[letter[1]] if letter else ""
    # A digit in the phase field may only be a filler.
    stated = "" if phase.isdigit() else _PHASES.get(phase.lower().translate(_LOOKALIKES), "")
    return Channel(name, unit, quantity, stated or named, circuit, skew)


def distinct(channels: Iterable[Channel]) -> list[Channel]:
    """Name those that have no name, and number the repeats, so that each can be chosen. Settle what B means."""
    named = [channel._replace(name=channel.name or f"ch{n}") for n, channel in enumerate(channels)]
    for n in range(2, len(named)):  # In red, yellow and blue, B is the third phase.
        if [channel.phase for channel in named[n - 2 : n + 1]] == ["A", "B", "B"] and _YELLOW.search(named[n - 1].name):
            named[n] = named[n]._replace(phase="C")
    names = told_apart(channel.name for channel in named)
    return [channel._replace(name=name) for channel, name in zip(named, names, strict=True)]


def three_phase_sets(channels: Sequence[Channel]) -> list[Set]:
    """The n-th A, B and C of one quantity and circuit, which are listed together in every kind of file."""
    queues: dict[tuple[str, str, str], list[int]] = {}
    sets = []
    for n, channel in enumerate(channels):
        queues.setdefault((channel.quantity, channel.circuit, channel.phase), []).append(n)
    for (quantity, circuit, phase), firsts in queues.items():
        if phase in _ROTATIONS:
            seconds, thirds = (queues.get((quantity, circuit, other), []) for other in _ROTATIONS[phase])
            if len(firsts) == len(seconds) == len(thirds):
                sets += list(zip(firsts, seconds, thirds, strict=True))
            else:  # A lone channel, such as the far side of a breaker, must not shift the others.
                known = set(seconds), set(thirds)
                sets += [(n, n + 1, n + 2) for n in firsts if n + 1 in known[0] and n + 2 in known[1]]
    return sorted(sets)


def choose(channels: Sequence[Channel], wanted: Sequence[str] | None, place: object) -> list[int]:
    """Positions, from names in any letter case, patterns such as ``V*``, or ``set1``. By default, every waveform."""
    if not wanted:
        chosen = [n for n, channel in enumerate(channels) if channel.quantity != "other"]
        return chosen or list(range(len(channels)))
    names = [" ".join(channel.name.casefold().split()) for channel in channels]
    sets = {f"set{n}": list(members) for n, members in enumerate(three_phase_sets(channels), 1)}
    chosen = []
    for text in wanted:
        word = " ".join(text.casefold().split())
        found = (
            [n for n, channel in enumerate(channels) if channel.name == text]
            or [n for n, name in enumerate(names) if name == word]
            or sets.get(word.replace(" ", ""))
            or [n for n, name in enumerate(names) if fnmatchcase(name, word)]
        )
        if not found and "," in text:
            found = choose(channels, text.split(","), place)
        if not found:
            hint = suggestion(word, [*names[:200], *sets])
            raise InputError(f"{place} has no channel {text!r:.80}: {hint:.300}")
        chosen += found
    return list(dict.fromkeys(chosen))


def sequence_names(channels: Sequence[Channel], sets: Sequence[Set]) -> list[str]:
    """The positive sequences: ``V1``, ``I1``, or ``POS`` for an unknown quantity. Repeats add phase A's name."""
    short = [{"voltage": "V1", "current": "I1"}.get(channels[first].quantity, "POS") for first, _, _ in sets]
    taken = {channel.name.upper() for channel in channels}
    return [
        name if short.count(name) == 1 and name not in taken else f"{name} of {channels[members[0]].name}"
        for name, members in zip(short, sets, strict=True)
    ]


def references(channels: Sequence[Channel]) -> list[tuple[int, ...]]:
    """What frequency could be measured on, best first: voltage before current, and a set before one channel."""
    groups: list[tuple[int, ...]] = [*three_phase_sets(channels), *((n,) for n in range(len(channels)))]
    order = ["voltage", "", "current", "other"]
    return sorted(groups, key=lambda g: (channels[g[0]].phase == "N", order.index(channels[g[0]].quantity), -len(g)))
