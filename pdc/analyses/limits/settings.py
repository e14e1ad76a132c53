"""What the monitor watches for."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from protocol.formats.settings import Lower, Settings
from protocol.transport.fields import Ids, Name

Seconds = Annotated[float, Field(ge=0, le=3600)]


class Limit(Settings):
    quantity: Lower[Literal["frequency", "rocof", "voltage", "current", "angle", "value"]]
    low: float | None = None
    high: float | None = None
    relative: bool = False
    hysteresis: Annotated[float, Field(ge=0)] | None = None
    delay: Seconds = 0
    clear_after: Seconds = 1
    pmus: Ids | None = None
    channel: Name | None = None
    reference: Annotated[int, Field(ge=0, le=65535)] | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.low is None and self.high is None:
            raise ValueError("a limit needs low, high or both")
        if (self.quantity == "angle") != (self.reference is not None):
            raise ValueError("an angle limit, and no other, needs a reference: the id of the PMU to compare with")
        if self.relative and self.quantity not in ("frequency", "voltage"):
            raise ValueError("only frequency and voltage can be relative")
        if self.channel and self.quantity in ("frequency", "rocof"):
            raise ValueError(f"{self.quantity} belongs to the PMU, not to a channel")
        if self.quantity == "value" and not self.channel:
            raise ValueError("a limit on a value needs a channel: the name of an analog, or a pattern")
        if self.low is not None and self.high is not None and self.high - self.low <= 2 * (self.hysteresis or 0):
            raise ValueError("high must be above low, by more than twice the hysteresis")
        largest = max(abs(self.low or 0), abs(self.high or 0))
        if self.quantity in ("frequency", "voltage") and self.relative != (largest < 10):
            unit = "hertz from nominal" if self.quantity == "frequency" else "per unit"
            raise ValueError(f"relative = true is needed for limits in {unit}, and only for those")
        return self


DEFAULT_LIMITS = [
    Limit.model_construct(quantity="frequency", relative=True, low=-0.2, high=0.2, delay=0.1),
    Limit.model_construct(quantity="rocof", low=-1.0, high=1.0, delay=0.1),
    Limit.model_construct(quantity="voltage", relative=True, low=0.9, high=1.1),
]
