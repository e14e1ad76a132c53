"""A saved waveform states how good the PMU's clock was."""

from tests.kit.processes import wait_for

SETTINGS = """
count = 1
quality = { save = "%s", save_before = 0.1, save_after = 0.1 }
source = { events = [%s] }
[[pmu]]
id = 2
faults = { unlock_at = 0 }
"""
FAULTS = ", ".join(f'{{ kind = "fault", at = {second}, duration = 0.1, voltage = 3000 }}' for second in range(1, 60))


def test_an_unlocked_clock_is_not_saved_as_locked(processes, tmp_path):
    fleet = processes.pmu(settings=SETTINGS % (tmp_path, FAULTS))
    wait_for(lambda: all(list(tmp_path.glob(f"*_pmu{n}_*.cfg")) for n in (1, 2)))
    fleet.stop()
    codes = [{path.read_text().split()[-1] for path in tmp_path.glob(f"*_pmu{n}_*.cfg")} for n in (1, 2)]
    assert codes == [{"0,3"}, {"4,3"}]
