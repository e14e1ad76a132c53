"""A kernel that is first called while a fleet runs would hold up its reports for as long as compiling takes."""

import subprocess
import sys

SCRIPT = """
import sys
from pmu.simulated.bank import Bank
from pmu.fleet import warm_up
from pmu.quality.analyst import Analyst
from pmu.settings import load_fleet

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith(("pmu.", "protocol."))]
    return {(name, str(s)) for m in modules for name, f in vars(m).items() for s in getattr(f, "signatures", ())}

fault = {"kind": "fault", "at": 1, "duration": 0.1}
source = {"tones": {"frequency": 25, "level": 0.1}, "events": fault}
fleet = load_fleet(count=2, quality={"save": "unused"}, source=source)
warm_up(fleet)
before, bank, kinds = loaded(), Bank(fleet.pmus, 0), set()
analyst = Analyst(bank.watch.plan)

def hand_over(end, samples):
    if analysis := analyst.take(end, samples.copy()).analysis:
        bank.watch.accept(analysis)
        kinds.update(analysis.bits.tolist())

bank.watch.hand_over = hand_over
for slot in range(180):
    bank.report(slot)
print(max(kinds), sorted(loaded() - before))
"""


def test_the_power_quality_kernels_are_all_loaded_before_the_first_report():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=600)
    assert done.stdout == "16 []\n", done.stdout + done.stderr
