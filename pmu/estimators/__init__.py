"""Phasor estimators, and the table that names them.

``find("dft")(nominal, rate, sample_rate)`` builds an ``Estimator`` (see ``base``). A bank calls it with many
PMUs' windows at one instant, and a ``Stream`` runs it along one record. A family's module is imported only
when one of its estimators is built.
"""

import functools
import re

from pmu.estimators.base import Estimates, Estimator
from pmu.estimators.method import Method, Options, built_in, choice, number, rows, switch
from pmu.estimators.stream import Stream
from protocol.errors import InputError
from protocol.text import suggestion

__all__ = ["ESTIMATORS", "Estimates", "Estimator", "Method", "Stream", "find", "fitting", "names"]

_ORDER = {"order": number(3, 30, int)}
_POLES = {**_ORDER, "stride": number(1, 400, int)}
_LOOP = {"average": number(0, 10)}
_KALMAN = {"q": number(1e-4, 100)}
_LES = {"cycles": number(0.25, 10), "harmonics": number(1, 50, int), "odd": switch}
_MIMIC = {"tau": number(0.05, 100), "exact": switch, "filter": choice("dft", "dft-half", "f1", "f2")}
_WAVELET: Options = {"family": str, "cycle": number(8, 1920, int), "rows": rows, "level": number(1, 12, int)}
_SLOW = "it tries 12,000 fits for each phasor"

_TABLE = (
    Method("P", "P class filter", built_in("fir.p_class")),
    Method("M", "M class filter", built_in("fir.m_class")),
    Method("reference-P", "The standard's P class reference filter", built_in("reference.p_class")),
    Method("reference-M", "The standard's M class reference filter", built_in("reference.m_class")),
    Method("dft-half", "Half-cycle DFT", built_in("linear.dft", 0.5)),
    Method("dft", "One-cycle DFT", built_in("linear.dft", 1)),
    Method("dft-two", "Two-cycle DFT", built_in("linear.dft", 2)),
    Method("dft-recursive", "Recursive DFT, corrected off nominal", built_in("recursive.RecursiveDft")),
    Method("les", "Least error squares", built_in("linear.les"), options=_LES),
    Method("mimic", "Mimic filter against decaying DC, then a DFT", built_in("linear.mimic"), 16, options=_MIMIC),
    Method("prony", "Prony's original method", built_in("poles.prony"), 16, options=_ORDER),
    Method("prony-ls", "Least-squares Prony", built_in("poles.least_squares"), 16, options=_POLES),
    Method("prony-known", "Prony with the nominal poles given", built_in("poles.known_frequency"), 16, options=_POLES),
    Method("esprit", "ESPRIT", built_in("poles.esprit"), 16, options=_POLES),
    Method("vianello", "Vianello's half-cycle DFT with decaying DC removed", built_in("decaying_dc.vianello"), 16),
    Method(
        "vianello-closed",
        "Vianello's method in closed form",
        built_in("decaying_dc.closed_form"),
        options={"cycles": number(0.5, 1)},
    ),
    Method("vianello-full", "The closed form on a full cycle", built_in("decaying_dc.full_cycle")),
    Method("half-cycle", "Sidhu's half-cycle least squares", built_in("decaying_dc.half_cycle"), 32),
    Method("half-cycle-modified", "Balamourougan's half-cycle DFT", built_in("decaying_dc.modified_half_cycle"), 32),
    Method("neural", "Vianello's network for sub-synchronous terms", built_in("neural.network"), 32),
    Method("neural-linear", "The network's linear alternative", built_in("neural.linear"), 32),
    Method("wavelet", "Silva's wavelet and least-squares design", built_in("linear.wavelet"), options=_WAVELET),
    Method("F1", "Silva's filter F1", built_in("linear.wavelet_preset", "f1"), 16),
    Method("F2", "Silva's filter F2", built_in("linear.wavelet_preset", "f2"), 16),
    Method("kalman", "Linear Kalman filter", built_in("kalman.Kalman"), options=_KALMAN),
    Method("eckf", "Extended complex Kalman filter", built_in("loops.Eckf"), 16, options=_LOOP),
    Method("q-pll", "Phase-locked loop on imaginary power", built_in("loops.Pll"), 16, options=_LOOP),
    Method("lms", "Complex least mean squares", built_in("loops.Lms"), 16, options=_LOOP),
    Method(
        "kalman-pll",
        "Linear Kalman filter on the q-PLL's angle",
        built_in("kalman.KalmanPll"),
        16,
        options=_LOOP | _KALMAN,
    ),
    Method(
        "genetic",
        "Genetic algorithm",
        built_in("genetic.genetic"),
        offline=_SLOW,
        options={"seed": number(0, 1e9, int)},
    ),
)
ESTIMATORS = {method.name: method for method in _TABLE}
"""The built-in ones. A user's entry point cannot take one of their names."""


def names() -> list[str]:
    """Users' own too."""
    from pmu.estimators.plugins import registered

    taken = {name.lower() for name in ESTIMATORS}
    return [*ESTIMATORS, *(name for name in registered() if name.lower() not in taken)]


@functools.lru_cache(maxsize=256)
def find(text: str) -> Method:
    """The method that a user names, in any letter case, as ``NAME`` or ``NAME:OPTION=VALUE,OPTION=VALUE``."""
    name, _, options = text.partition(":")
    for method in _TABLE:
        if _plain(method.name) == _plain(name):
            return method.with_options(options)
    from pmu.estimators import plugins  # Looking through the installed packages takes a while.

    for known, entry in plugins.registered().items():
        if _plain(known) == _plain(name):
            return plugins.load(entry).with_options(options)
    hint = "options follow a colon, as in mimic:tau=1.7" if "=" in name else suggestion(name, names())
    raise InputError(f"there is no estimator {name!r}: {hint}")


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]", "", name).lower()


def fitting(seconds: float, nominal: int, rate: int) -> str | None:
    """The most accurate general estimator whose window is no longer than this."""
    for method in map(find, ("P", "dft", "dft-half")):
        sample_rate = method.sample_rate(nominal, rate, 64 * nominal)
        if method(nominal, rate, sample_rate).span <= seconds * sample_rate:
            return method.name
    return None
