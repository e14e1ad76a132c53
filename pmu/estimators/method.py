"""A row of the table of estimators: a name, what it needs, and its options."""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import import_module
from typing import Any

from pmu.estimators.base import Estimator, Setup
from protocol.errors import InputError
from protocol.text import suggestion

Options = Mapping[str, Callable[[str], Any]]


@dataclass(frozen=True, eq=False)
class Method:
    name: str
    """With its options, if any were given, so that ``find(name)`` gives the same method again."""
    summary: str
    build: Callable[..., Estimator]
    least_cycle: int = 8
    """The fewest samples per cycle that it works with."""
    offline: str = ""
    """Why it cannot run live, if it cannot."""
    options: Options = field(default_factory=dict)
    """Each reads its value from text, or raises ValueError with what it should be."""

    def __call__(self, nominal: int, rate: int, sample_rate: int, phases: int = 3) -> Estimator:
        if phases not in (1, 3):
            raise InputError(f"frequency is measured on one phase or three, not {phases}")
        if sample_rate % (2 * nominal):
            raise InputError(f"sample_rate {sample_rate} is not a multiple of {2 * nominal}")
        if sample_rate < self.least_cycle * nominal:
            raise InputError(
                f"estimator {self.name} needs {self.least_cycle} samples per cycle, "
                f"so sample_rate must be at least {self.least_cycle * nominal}, not {sample_rate}"
            )
        try:
            return self.build(Setup(nominal, rate, sample_rate, phases))
        except InputError as error:
            raise InputError(f"estimator {self.name}: {error}") from None

    def sample_rate(self, nominal: int, rate: int, at_least: float = 0) -> int:
        """The lowest sample rate from ``at_least`` up that it accepts, and that has a sample at every report."""
        unit = math.lcm(2 * nominal, rate)
        return unit * math.ceil(max(at_least, self.least_cycle * nominal) / unit - 1e-9)

    def check_live(self) -> None:
        if self.offline:
            raise InputError(f"estimator {self.name} cannot run live: {self.offline}. Use it with `pmu estimate`")

    def with_options(self, text: str) -> "Method":
        given, values = {}, {}
        for item in filter(str.strip, text.split(",")):
            key, _, value = (part.strip().lower() for part in item.partition("="))
            if key not in self.options:
                hint = suggestion(key, list(self.options)) if self.options else "it takes none"
                raise InputError(f"estimator {self.name} has no option {key!r}: {hint}")
            try:
                given[key], values[key] = value, self.options[key](value)
            except ValueError as error:
                raise InputError(f"estimator {self.name}: {key} should be {error}, not {value!r}") from None
        if not given:
            return self
        name = f"{self.name}:{','.join(f'{key}={value}'.rstrip('=') for key, value in sorted(given.items()))}"
        return replace(self, name=name, build=lambda setup: self.build(setup, **values))


def built_in(path: str, *arguments: Any) -> Callable[..., Estimator]:
    """A function of this package, as ``module.function``, that is imported when first called."""

    def build(setup: Setup, **options: Any) -> Estimator:
        module, function = path.split(".")
        estimator: Estimator = getattr(import_module(f"{__package__}.{module}"), function)(setup, *arguments, **options)
        return estimator

    return build


def number(low: float, high: float, kind: type[int] | type[float] = float) -> Callable[[str], float]:
    def read(text: str) -> float:
        with suppress(ValueError):
            if low <= kind(text) <= high:
                return kind(text)
        raise ValueError(f"a {'whole ' if kind is int else ''}number from {low:g} to {high:g}")

    return read


def choice(*words: str) -> Callable[[str], str]:
    def read(text: str) -> str:
        if text not in words:
            raise ValueError(f"one of {', '.join(words)}")
        return text

    return read


def switch(text: str) -> bool:
    """The option's name alone turns it on."""
    if text not in ("", "yes", "true", "on", "1", "no", "false", "off", "0"):
        raise ValueError("yes or no")
    return text in ("", "yes", "true", "on", "1")


def rows(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"(\d{1,5})\s*-\s*(\d{1,5})", text)):
        raise ValueError("the first and the last, from 0, such as 2-15")
    return int(match[1]), int(match[2])
