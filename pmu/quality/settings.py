"""The ``quality`` table of a PMU's settings, and the limits that it shares with ``pmu quality``."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field, PlainValidator, ValidationInfo

from pmu.quality.events import Limits
from protocol.errors import InputError
from protocol.formats.settings import File, Settings, load

MAX_WATCHED = 250
"""They share one process, and healthy ones take half of its core."""
MAX_HISTORY_BYTES = 2**30
"""The samples that a fleet keeps for saving."""
CONFIRMING_TIME = 2.5
"""Seconds from the start of an episode until it is certainly known."""
_DEFAULT = Limits()


class LimitSettings(Settings):
    """The ranges do not overlap, so any choice makes sense."""

    dip: Annotated[float, Field(ge=0.4, le=0.99)] = _DEFAULT.dip
    swell: Annotated[float, Field(ge=1.01, le=10)] = _DEFAULT.swell
    interruption: Annotated[float, Field(ge=0.01, le=0.3)] = _DEFAULT.interruption
    hysteresis: Annotated[float, Field(ge=0, le=0.1)] = _DEFAULT.hysteresis
    harmonics: Annotated[float, Field(ge=0.005, le=1)] = _DEFAULT.harmonics
    tone: Annotated[float, Field(ge=0.005, le=1)] = _DEFAULT.tone

    def limits(self) -> Limits:
        """Raises ValueError if an event could never end."""
        if round(self.dip + self.hysteresis, 9) >= 1 or round(self.swell - self.hysteresis, 9) <= 1:
            raise ValueError(
                f"with a hysteresis of {self.hysteresis:g}, a dip (under {self.dip:g}) or a swell "
                f"(over {self.swell:g}) would not end at the declared voltage"
            )
        return Limits(*(getattr(self, name) for name in Limits._fields))


def parse_limits(options: Sequence[str]) -> Limits:
    """From ``--limit`` options such as ``dip=0.85`` or ``dip=85%``."""
    table = {}
    for option in options:
        name, _, text = (part.strip() for part in option.partition("="))
        try:
            table[name] = float(text.removesuffix("%").replace(",", ".")) / (100 if text.endswith("%") else 1)
        except ValueError:
            raise InputError(f"--limit {option!r:.60}: write a name and a number, as in dip=0.85") from None
    try:
        return load(LimitSettings, None, table).limits()
    except ValueError as error:
        raise InputError("\n".join(f"--limit: {line.removeprefix('--')}" for line in str(error).split("\n"))) from None


class Quality(LimitSettings):
    enabled: bool = False
    voltage: Annotated[float, Field(ge=1e-6, le=1e8)] | None = None
    save: File | None = None
    save_before: Annotated[float, Field(ge=0, le=60)] = 0.2
    save_after: Annotated[float, Field(ge=0.05, le=60)] = 1.0
    save_megabytes: Annotated[float, Field(gt=0, le=1e7)] = 100


def _table_or_switch(value: Any, info: ValidationInfo) -> Quality:
    if isinstance(value, bool):
        value = {"enabled": value}
    elif isinstance(value, dict) and "enabled" not in map(str.lower, value):
        value = value | {"enabled": True}
    return Quality.model_validate(value, context=info.context)


if TYPE_CHECKING:
    QualityTable = Quality
else:
    QualityTable = Annotated[Quality | bool, PlainValidator(_table_or_switch)]
    """A table turns it on. So does ``true``, with every default."""


def check_watched(watched: Sequence[tuple[int, Quality, int]]) -> None:
    """Given each one's id, table and sample rate."""
    if len(watched) > MAX_WATCHED:
        raise InputError(f"quality is on for {len(watched):,} PMUs, over the limit of {MAX_WATCHED}")
    history = 0.0
    for idcode, quality, sample_rate in watched:
        try:
            quality.limits()
        except ValueError as error:
            raise InputError(f"PMU {idcode}: quality: {error}") from None
        if quality.save:
            samples = sample_rate * (quality.save_before + quality.save_after)
            history += 24 * (samples + sample_rate * CONFIRMING_TIME)
            if (megabytes := record_bytes(samples) / 1e6) > quality.save_megabytes:
                raise InputError(f"PMU {idcode}: quality.save_megabytes is under the {megabytes:.2f} of one waveform")
    if history > MAX_HISTORY_BYTES:
        raise InputError(
            f"the samples kept for saving are over the limit of {MAX_HISTORY_BYTES >> 30} GiB; "
            "shorten quality.save_before and quality.save_after"
        )


def record_bytes(samples: float) -> int:
    """What a saved waveform takes at most: its header, and a number, a time and six values for each sample."""
    return 1500 + round(32 * samples)
