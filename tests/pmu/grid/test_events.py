"""Runs with events, against hand calculation and scipy's integrator."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from pmu.grid.settings import Study, source_table
from pmu.grid.simulation import Simulation
from protocol.errors import InputError
from tests.kit.grids import model_of, run_of


def radial_fault(duration):
    return [f"fault bus=3 at={0.5 - duration} duration={duration}", "trip branch=2-3:2 at=0.5"]


def test_a_swing_follows_the_swing_equation():
    def swing(time, state):
        electrical = 0 if 0.377 <= time < 0.5 else 1.11153 / (0.5 if time < 0.377 else 0.7) * np.sin(state[0])
        return 120 * np.pi * state[1], (0.8 - electrical - state[1]) / 10

    table, _ = run_of("radial", radial_fault(0.123), 3)
    start = np.radians(21.0929), 0
    exact = solve_ivp(swing, (0, 3), start, t_eval=table["time_s"], rtol=1e-9, atol=1e-11, max_step=0.02).y
    assert table["gen1_rotor_deg"] == pytest.approx(np.degrees(exact[0]), abs=0.05)
    assert table["gen1_speed_hz"] == pytest.approx(60 + 60 * exact[1], abs=2e-3)


@pytest.mark.parametrize(
    ("damping", "duration", "survives"),
    [(1, 0.210, True), (1, 0.250, True), (1, 0.254, False), (0, 0.248, True), (0, 0.249, False)],
)
def test_the_critical_clearing_time(damping, duration, survives):
    """It is 252 ms. With no damping, equal areas give 248.6 ms."""
    _, failure = run_of("radial", radial_fault(duration), 4, damping=damping)
    assert (not failure) == survives
    assert survives or ("synchronism is lost" in failure and "G1 pulls ahead of the infinite bus" in failure)


def test_governors_share_a_load_step_by_their_droop():
    table, _ = run_of("kundur", ["load bus=7 mw=100 at=1"], 120, rate=1)
    pickups = [table[f"gen{n}_pe_mw"][-1] - table[f"gen{n}_pe_mw"][0] for n in (1, 2, 3, 4)]
    assert pickups == pytest.approx([(60 - table["bus8_freq_hz"][-1]) / 60 / 0.05 * 900] * 4, rel=0.01)
    assert 50 < sum(pickups) < 100  # The voltages sag, and the loads with them.


def test_a_generator_that_trips_gives_nothing_and_the_others_make_it_up():
    table, failure = run_of("brazilian-birds", ["trip generator=sabia at=1"], 60, rate=1)
    assert not failure
    assert table["gen11_pe_mw"][0] > 200 and not table["gen11_pe_mw"][1:].any()
    assert table["bus100_freq_hz"][-1] < 59.9
    assert table["gen10_pe_mw"][-1] > table["gen10_pe_mw"][0] + 20


def test_a_line_recloses_and_a_bus_that_is_cut_off_is_dead():
    table, _ = run_of("brazilian-birds", ["trip branch=251-250 at=1 duration=1 every=3"], 5.5, rate=2)
    assert (table["bus251_vm_pu"] < 1e-6).tolist() == [0, 0, 1, 1, 0, 0, 0, 0, 1, 1, 0, 0]
    assert np.isnan(table["bus251_freq_hz"][2]) and table["bus251_p_mw"][2] == 0


def test_islands_drift_apart_without_losing_synchronism():
    table, failure = run_of("kundur", ["trip branch=7-8:1 branch=7-8:2 at=1"], 10)
    assert not failure
    assert table["gen1_rotor_deg"][-1] - table["gen3_rotor_deg"][-1] > 720


def test_a_machine_with_no_load_and_no_governor_runs_away():
    _, failure = run_of("radial", ["trip branch=1-3 at=1"], 10)
    # 2 H dw/dt = 0.8 - w reaches 0.25 after 10 ln(0.8 / 0.55) = 3.747 s.
    assert failure == "the frequency runs away at 4.750 s: G1 is 25% over its nominal speed"


def test_a_forced_oscillation_has_the_size_that_the_transfer_function_gives():
    table, _ = run_of("radial", ["forced generator=1 frequency=1 mw=2"], 12, rate=120, damping=20)
    s = 2j * np.pi
    gain = abs(2.074 * 120 * np.pi / (10 * s**2 + 20 * s + 2.074 * 120 * np.pi))
    assert np.ptp(table["gen1_pe_mw"][-240:]) / 2 == pytest.approx(2 * gain, rel=0.005)


def test_ambient_noise_has_its_level_and_its_seed():
    one, two = (run_of("brazilian-birds", ["ambient level=0.02"], 200, rate=5, seed=seed)[0] for seed in (1, 2))
    assert one["bus251_p_mw"].std() == pytest.approx(0.02 * 80, rel=0.2)
    assert abs(np.corrcoef(one["bus251_p_mw"], two["bus251_p_mw"])[0, 1]) < 0.3


def test_a_run_does_not_depend_on_how_it_is_cut():
    model = model_of("kundur")
    events = Study(events=["ambient at=0.3", "fault bus=8 at=0.7123 duration=0.05 every=1.1"]).events
    whole, cut = Simulation(model, events), Simulation(model, events)
    list(whole.advance(6))
    for until in np.linspace(0, 6, 47):
        list(cut.advance(until))
    assert (cut.state == whole.state).all() and (cut.state != model.start).any()


@pytest.mark.parametrize(
    "text",
    ["fault bus=7 at=1 duration=0.1", " FAULT: Bus = 7, At = 1; duration=0.1 ", "bus=7 kind=fault at=1 duration=.1"],
)
def test_an_event_as_people_type_it(text):
    (event,) = Study(events=text).events
    assert (event.kind, event.bus, event.at, event.duration) == ("fault", "7", 1, 0.1)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("fault bus=7", "needs a duration"),
        ("fault bus=7 duration=0,1", "duration: should be a valid number"),
        ("fault bus=7 duraton=1", "did you mean 'duration'"),
        ("fault bus=7 duration=1 mw=3", "has no 'mw'"),
        ("fault 7", "the kind and then key=value words"),
        ("flood bus=7", "kind: should be 'fault', 'trip'"),
        ("fault bus=70 duration=1", "there is no bus '70'; the case has 1 G1, 2 G2"),
        ("trip at=1", "needs branch or generator"),
        ("trip branch=7-8", "has 2 circuits; choose from 7-8:1, 7-8:2"),
        ("trip branch=7-9", "bus 7 has 6-7:1, 7-8:1, 7-8:2"),
        ("trip branch=seven", "FROM-TO"),
        ("trip generator=1 duration=3", "stays off"),
        ("load bus=7 mw=5 every=10", "needs a duration shorter"),
        ("forced generator=7 frequency=1 mw=1", "there is no generator '7'"),
        ("ambient level=5", "level: should be less than or equal to 0.1"),
    ],
)
def test_a_wrong_event_is_named(event, message):
    with pytest.raises(InputError, match=message):
        run_of("kundur", source_table("kundur", [event])["events"], 1)
