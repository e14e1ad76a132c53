"""The checks and readings of some PMUs, as the plain data of a report."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pdc.commissioning.bay import Bay, Expected, Origin
from pdc.commissioning.checks import CHECKS, run_checks
from pdc.commissioning.outcome import Fix, Outcome, Result, as_settings, in_a_sentence, together
from pdc.commissioning.readings import readings_of
from pdc.commissioning.watch import StreamSampler
from protocol.c37118.config import PmuConfig
from protocol.text import listed


def assess(
    watched: Iterable[tuple[StreamSampler, Origin]],
    expected: Expected,
    is_chosen: Callable[[PmuConfig], bool] = lambda pmu: True,
    remap: Mapping[int, int] = {},
) -> dict[str, Any]:
    """``checks`` has an entry for each check of each PMU, in the order of ``readings``.

    ``findings`` has all that looks wrong, and ``warnings`` those of them that are not a failed check.
    """
    watched = list(watched)
    ids = Counter(pmu.idcode for watch, _ in watched for pmu in watch.config.pmus)
    checks, readings, corrections = [], [], list[tuple[int, Outcome]]()
    findings: dict[str, dict[str, bool]] = {check.name: {} for check in CHECKS}
    for watch, origin in watched:
        for seen in (each for each in watch.seen() if is_chosen(each.pmu)):
            idcode = seen.pmu.idcode
            bay, table_id = Bay(seen, expected, origin, shares_id=ids[idcode] > 1), remap.get(idcode, idcode)
            outcomes = run_checks(bay)
            for name, (result, message, fix, found, _) in outcomes.items():
                message += f". {in_a_sentence(fix, table_id)}" if any(fix) else ""
                checks.append({"id": idcode, "check": name, "result": result.value, "message": message})
                findings[name] |= dict.fromkeys(found, result is Result.FAIL)
            corrections += [(table_id, outcome) for outcome in outcomes.values() if any(outcome.fix)]
            readings.append(readings_of(bay))
    is_failure = {text: is_so for found in findings.values() for text, is_so in found.items()}
    return {
        "checks": checks,
        "readings": readings,
        "corrections": _gathered(corrections, is_alone=len(readings) == 1),
        "findings": list(is_failure),
        "warnings": [text for text, is_so in is_failure.items() if not is_so],
    }


def _gathered(corrections: list[tuple[int, Outcome]], *, is_alone: bool) -> str:
    """A fleet's settings are pasted whole, so those that might spoil a healthy bay are left out of them."""
    fixes, doubted = dict[int, Fix](), []
    for idcode, outcome in corrections:
        if outcome.is_sure or is_alone:
            fixes[idcode] = together([fixes.get(idcode, Fix()), outcome.fix])
        else:
            doubted.append(idcode)
    remark = f"# Left out, until --pmu with --mw and --mvar confirms the fault: PMU {listed(doubted)}" * bool(doubted)
    return "\n".join(filter(None, (remark, as_settings(fixes))))
