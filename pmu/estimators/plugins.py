"""Users' own estimators, registered under the entry point ``phasornet.estimators``.

An entry is called with the nominal frequency and the sample rate. What it returns has a ``length``, and
``phasors``, ``frequencies`` or both (see ``pairing``), so it needs nothing imported from here.
"""

from functools import cache, partial
from importlib.metadata import EntryPoint, entry_points
from typing import Any

import numpy as np

from pmu.estimators.base import Estimator, Phasors, Setup
from pmu.estimators.method import Method
from pmu.estimators.pairing import WithFrequency, WithPhasors
from protocol.errors import InputError, PhasornetError
from protocol.kernels import Doubles

GROUP = "phasornet.estimators"
MAX_SECONDS = 10


@cache
def registered() -> dict[str, EntryPoint]:
    return {entry.name: entry for entry in entry_points(group=GROUP)}


def load(entry: EntryPoint) -> Method:
    try:
        factory = entry.load()
    except Exception as error:
        raise InputError(f"estimator {entry.name}: cannot load {entry.value}: {error!r}") from None
    summary = (factory.__doc__ or entry.value).strip().partition("\n")[0]
    return Method(entry.name, summary, partial(_build, entry.name, factory), offline=getattr(factory, "offline", ""))


def _build(name: str, factory: Any, setup: Setup) -> Estimator:
    try:
        theirs = factory(setup.nominal, setup.sample_rate)
    except Exception as error:
        raise InputError(f"it refused {setup.nominal} Hz at {setup.sample_rate} samples/s: {error!r}") from None
    method = _Checked(name, theirs, MAX_SECONDS * setup.sample_rate)
    if hasattr(theirs, "frequencies"):
        return WithPhasors(setup, method, method if hasattr(theirs, "phasors") else None)
    if hasattr(theirs, "phasors"):
        return WithFrequency(setup, method)
    raise InputError("it has neither `phasors` nor `frequencies`")


class _Checked:
    """Turns a mistake in the user's code into a message that names it."""

    def __init__(self, name: str, theirs: Any, longest: int) -> None:
        self._name, self._theirs = name, theirs
        length = getattr(theirs, "length", None)
        if not isinstance(length, int | np.integer) or not 1 <= length <= longest:
            raise InputError(f"its `length` should be a whole number of samples from 1 to {longest}, not {length!r}")
        lead = getattr(theirs, "lead", (length - 1) // 2)
        if not isinstance(lead, int | np.integer) or not 0 <= lead < length:
            raise InputError(f"its `lead` should be a whole number from 0 to {length - 1}, not {lead!r}")
        self.length, self.lead = int(length), int(lead)

    def phasors(self, windows: Doubles) -> Phasors:
        return self._call("phasors", windows, complex)

    def frequencies(self, windows: Doubles) -> Doubles:
        return self._call("frequencies", windows, float)

    def _call(self, function: str, windows: Doubles, kind: type) -> np.ndarray:
        try:
            return np.asarray(getattr(self._theirs, function)(windows.copy()), kind).reshape(len(windows))
        except Exception as error:
            raise PhasornetError(
                f"estimator {self._name}: `{function}` should give a value for each of {len(windows)} rows: {error!r}"
            ) from error
