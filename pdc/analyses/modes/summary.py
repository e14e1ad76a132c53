"""What ``pdc modes`` says of an analysis, in the words that the terminal and the HTML report share."""

from pathlib import Path
from typing import Any

import numpy as np

from pdc.analyses.modes.methods import Indicators, Poles
from pdc.analyses.modes.poles import fm_score
from pdc.analyses.modes.results import ModeAnalysis
from pdc.analyses.modes.signals import MeasuredChannels
from protocol.c37118.slots import SECOND
from protocol.formats.cells import iso_times
from protocol.text import plural


def record(path: Path, signals: MeasuredChannels, analysis: ModeAnalysis, reference: Poles | None) -> dict[str, Any]:
    gaps, time = signals.gaps, None
    if signals.date is not None:
        (time,) = iso_times(np.array([signals.date + round(analysis.start * SECOND)]))
    return analysis.record() | {
        "time": time,
        "fm": None if reference is None else round(fm_score(analysis.eigenvalues, reference), 4),
        "file": str(path),
        "rows": len(signals.slots),
        "gaps": len(gaps),
        "missing_frames": int(gaps.sum()),
        "longest_gap": round(int(gaps.max(initial=0)) / signals.rate, 6),
    }


def facts(record: dict[str, Any]) -> dict[str, str]:
    names = record["signals"]
    method = "Prony" if record["method"] == "prony" else record["method"].upper()
    found = {
        "Data": f"{plural(record['rows'], 'row')} at {record['rate']:.6g}/s",
        "Gaps": f"{record['gaps']:,}, with {plural(record['missing_frames'], 'frame')} missing" * bool(record["gaps"]),
        "Signals": ", ".join(names) if len(names) <= 3 else f"{len(names):,}: {names[0]} to {names[-1]}",
        "Window": f"{record['start']:.2f} to {record['end']:.2f} s, {record['kind']}",
        "From": record["time"],
        "Method": f"{method}, order {record['order']}",
        "Fit": f"{record['snr']:.1f} dB",
        "FM": record["fm"] is not None and f"{record['fm']:.4f}",
    }
    return {name: value for name, value in found.items() if value}


def mode_rows(
    record: dict[str, Any], indicators: tuple[str, ...] = Indicators._fields
) -> tuple[list[str], list[list[str]]]:
    indicators = indicators if record["method"] == "era" else ()
    headings = ["Hz", "Damping %", "Amplitude", "Largest in", "Energy %", *map(str.upper, indicators), "Trust"]
    return headings, [
        [
            f"{mode['frequency']:.4f}",
            f"{mode['damping']:.2f}",
            f"{mode['amplitude']:.4g} {mode['unit']}".strip(),
            mode["signal"],
            f"{100 * mode['share']:.1f}",
            *(f"{mode[name]:.2f}" for name in indicators),
            _trust(mode),
        ]
        for mode in record["modes"]
    ]


def is_growing(mode: dict[str, Any]) -> bool:
    """Whether its damping is negative by more than it is in doubt."""
    return bool(mode["confident"] and mode["damping"] < -max(mode["damping_spread"], 0.05))


def _trust(mode: dict[str, Any]) -> str:
    return f"±{mode['damping_spread']:.2f}" if mode["confident"] else "uncertain"
