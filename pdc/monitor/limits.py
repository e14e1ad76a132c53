"""Watch one limit on every signal that it covers.

An event begins once a value has been outside for ``delay``. It ends once the value has been inside,
by the hysteresis, for ``clear_after``. An absent or invalid value neither begins nor ends one.
"""

import math

import numpy as np

from pdc.batches.choice import selects
from pdc.events import Event, name_of
from pdc.monitor.levels import Levels
from pdc.monitor.settings import Limit
from pdc.monitor.signals import Signal, Signals, phasor_signals, wrapped
from protocol.c37118.slots import SECOND
from protocol.kernels import Doubles, Integers, Singles

_WORDS = {
    "frequency": ("frequency", "{:.3f} Hz"),
    "rocof": ("ROCOF", "{:+.2f} Hz/s"),
    "voltage": ("voltage", "{:,.0f} V"),
    "angle": ("angle", "{:+.1f} degrees"),
}
_HYSTERESIS = {"frequency": 0.01, "rocof": 0.1, "angle": 1.0}
_VOLTAGE_HYSTERESIS = 0.02  # of the limit
_STATE = np.dtype([("active", bool), ("since", np.int64), ("began", np.int64), ("worst", float), ("excess", float)])
_NOT_YET = -1
_ROUNDING = 10_000  # nanoseconds; six frames at 60 a second must count as 0.1 s


class Watcher:
    def __init__(self, limit: Limit, signals: Signals, levels: Levels, before: "Watcher | None") -> None:
        self._limit = limit
        self._signals = signals
        self._levels = levels
        self._names = _covered(limit, signals)
        self._columns = signals.find(self._names)
        self._level_positions = levels.find(self._names)
        self._nominal = np.array([signals.pmus[name.pmu].nominal for name in self._names])
        self._references = signals.find([_reference(limit, signals, name) for name in self._names])
        self._state = np.zeros(len(self._names), _STATE)
        self._state["since"] = _NOT_YET
        known = dict(zip(before._names, before._state, strict=True)) if before else {}
        for at, name in enumerate(self._names):
            self._state[at] = known.get(name, self._state[at])

    @property
    def is_idle(self) -> bool:
        """Whether it covers nothing, which is likely a misspelling."""
        return not self._names or (self._limit.quantity == "angle" and bool((self._references < 0).all()))

    def check(self, time: Integers, table: Singles) -> list[Event]:
        limit, state, events = self._limit, self._state, list[Event]()
        values = table[:, self._columns]
        if limit.quantity == "angle":
            values = wrapped(values - table[:, self._references])
        low, high, margin = self._bounds()
        excess = np.maximum(low - values, values - high)
        if not ((excess > 0).any() or state["active"].any() or (state["since"] != _NOT_YET).any()):
            return events
        for now, row, beyond in zip(time.tolist(), values, excess, strict=True):
            active, since = state["active"], state["since"]
            turning = np.where(active, beyond <= -margin, beyond > 0)
            # A slow PMU is absent between its frames, and that must not restart its delay.
            since[~turning & ~np.isnan(beyond)] = _NOT_YET
            fresh = turning & ((since == _NOT_YET) | (since > now))
            since[fresh] = now
            worse = (beyond > state["excess"]) | (fresh & ~active)
            state["worst"][worse], state["excess"][worse] = row[worse], beyond[worse]
            needed = np.where(active, limit.clear_after, limit.delay) * SECOND - _ROUNDING
            for at in np.flatnonzero(turning & (now - since >= needed)).tolist():
                events.append(self._turn(at, low[at], high[at]))
        return events

    def _bounds(self) -> tuple[Doubles, Doubles, Doubles]:
        limit, count = self._limit, len(self._names)
        low = np.full(count, -math.inf if limit.low is None else limit.low)
        high = np.full(count, math.inf if limit.high is None else limit.high)
        usual = _HYSTERESIS.get(limit.quantity) or _VOLTAGE_HYSTERESIS * abs(limit.low or limit.high or 0)
        margin = np.full(
            count, min(usual, (high[:1] - low[:1]).sum() / 4) if limit.hysteresis is None else limit.hysteresis
        )
        if limit.relative and limit.quantity == "frequency":
            return low + self._nominal, high + self._nominal, margin
        scale = self._levels.at(self._level_positions) if limit.relative else 1.0
        return low * scale, high * scale, margin * scale

    def _turn(self, at: int, low: float, high: float) -> Event:
        limit, state, name = self._limit, self._state[at], self._names[at]
        time, worst, pmu = int(state["since"]), float(state["worst"]), self._signals.pmus[name.pmu]
        state["active"], state["since"] = not state["active"], _NOT_YET
        word, form = _WORDS[limit.quantity]
        side, bound = ("below", low) if worst - low < high - worst else ("above", high)
        subject = " ".join(filter(None, [name_of(pmu.idcode, pmu.station), name.channel, word]))
        subject += f" against PMU {limit.reference}" if limit.quantity == "angle" else ""
        if state["active"]:
            state["began"] = time
            text = f"{form.format(worst)} is {side} {form.format(bound)}"
        else:
            text = f"back within limits after {(time - state['began']) / SECOND:.2f} s; it reached {form.format(worst)}"
        worst, bound = (float(f"{figure:.7g}") for figure in (worst, bound))
        return Event(time, limit.quantity, bool(state["active"]), subject, text, pmu.idcode, pmu.station, worst, bound)


def _covered(limit: Limit, signals: Signals) -> list[Signal]:
    wanted = None if limit.pmus is None else set(limit.pmus)
    keys = [key for key, pmu in signals.pmus.items() if wanted is None or pmu.idcode in wanted]
    if limit.quantity in ("frequency", "rocof"):
        return [Signal(key, limit.quantity) for key in keys]
    return [name for key in keys if key != str(limit.reference) for name in _channels(limit, signals, key)]


def _channels(limit: Limit, signals: Signals, key: str) -> list[Signal]:
    quantity, pmu = "angle" if limit.quantity == "angle" else "magnitude", signals.pmus[key]
    if limit.channel is None:
        return [signals.voltages[key]._replace(quantity=quantity)] if key in signals.voltages else []
    return [
        name
        for name, phasor in zip(phasor_signals(key, pmu, quantity), pmu.phasors, strict=True)
        if not phasor.is_current and selects([limit.channel], pmu, name.channel)
    ]


def _reference(limit: Limit, signals: Signals, name: Signal) -> Signal:
    """Like is compared with like: a named channel with the reference's of that name, if it has one."""
    key = str(limit.reference)
    if (limit.channel and name._replace(pmu=key) in signals.columns) or key not in signals.voltages:
        return name._replace(pmu=key)
    return signals.voltages[key]._replace(quantity="angle")
