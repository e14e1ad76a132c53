"""The keys of a connection string, ``key=value; key={nested; pairs}``, and a record of which have been read."""

import re

from protocol.errors import FrameError
from protocol.sttp.keywords import read_keywords

MAX_LENGTH = 2**14

_TRUTHS = dict.fromkeys(("true", "yes", "on", "1"), True) | dict.fromkeys(("false", "no", "off", "0"), False)


class ConnectionKeys:
    """Names are matched in any letter case. A mistake is a ``ValueError`` that repeats no unknown key's value."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it is over the limit of {MAX_LENGTH:,} characters")
        try:
            self._values = {name: value for name, value in read_keywords(text).items() if value}
        except FrameError as error:
            raise ValueError(str(error)) from None
        for place, part in enumerate(re.sub(r"\{[^{}]*\}", "", text).split(";"), 1):
            if part.strip() and not re.fullmatch(r"\s*\w+\s*=(?:\s*\{.*|[^=]*)", part, re.DOTALL):
                raise ValueError(f"part {place} is not one key=value; a semicolon goes between two")
        self._read: set[str] = set()

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._values

    def add_default(self, name: str, value: str) -> None:
        self._values.setdefault(name.lower(), value)

    def text(self, *names: str) -> str:
        """The value under the first of some spellings that is there, or nothing."""
        self._read.update(map(str.lower, names))
        return next((self._values[name.lower()] for name in names if name in self), "")

    def flag(self, name: str, default: bool = False) -> bool:
        if (text := self.text(name).lower()) and text not in _TRUTHS:
            raise ValueError(f"{name} should be true or false, not {text!r:.40}")
        return _TRUTHS.get(text, default)

    def number(self, *names: str, lowest: int = 0, highest: int = 65535) -> int | None:
        text = self.text(*names)
        if text and not (re.fullmatch("-?[0-9]{1,9}", text) and lowest <= int(text) <= highest):
            name = next(name for name in names if name in self)
            raise ValueError(f"{name} should be a number from {lowest} to {highest}, not {text!r:.40}")
        return int(text) if text else None

    def unread(self) -> list[str]:
        return [name for name in self._values if name not in self._read]
