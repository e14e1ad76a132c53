"""The wiring checks, on bays whose truth is known."""

import cmath
import math
import random
import re
from dataclasses import replace

import pytest

from pdc.commissioning.assessment import assess
from pdc.commissioning.bay import Expected, Origin
from pdc.commissioning.watch import StreamSampler
from pdc.settings import Concentration
from protocol.c37118.config import PhasorChannel, PmuConfig
from protocol.phases import triples
from tests.kit.bays import AMPS, VOLTS, Bay, having, lines, loaded, polar, three, with_sequences

RNG = random.Random(0)
PLAIN = Bay(three(RNG, VOLTS, 132_790, 40) | three(RNG, AMPS, 400, 25), noise=1e-4)


def only(bay, names):
    return replace(bay, phasors={name: bay.phasors[name] for name in names})


def between_lines(bay):
    return replace(bay, phasors=lines(bay.phasors) | {name: bay.phasors[name] for name in AMPS})


def currents(bay, rng, amperes, lag, spread=0.03, skew=1, names=AMPS):
    angle = math.degrees(cmath.phase(bay.phasors["VA"])) - lag
    return bay.wired(**three(rng, names, amperes, angle, spread, skew))


def renamed(bay, names):
    return replace(bay, phasors=dict(zip(names, bay.phasors.values(), strict=True)))


def behind_a_transformer(bay, rng):
    low = {f"{name} LV": phasor * polar(0.3, -30) for name, phasor in bay.phasors.items()}
    return replace(bay, phasors={f"{name} HV": phasor for name, phasor in bay.phasors.items()} | low)


def one_phase_generates(bay, rng):
    return bay.times(IC=-rng.uniform(0.03, 0.25))


HEALTHY = {
    "plain": lambda bay, rng: bay,
    "sequences": lambda bay, rng: with_sequences(bay),
    "reactor or capacitors": lambda bay, rng: currents(bay, rng, 200, rng.choice((-1, 1)) * rng.uniform(87, 90)),
    "open breaker": lambda bay, rng: replace(bay.times(IA=0, IB=0, IC=0), floor=rng.choice((0, 0.01, 1, 20))),
    "induced currents": lambda bay, rng: currents(bay, rng, rng.uniform(0.1, 4), 0, 0.9, 180),
    "charging current": lambda bay, rng: currents(bay, rng, rng.uniform(5, 28), rng.uniform(-90, -30)),
    "unbalanced": lambda bay, rng: currents(bay, rng, 300, rng.uniform(0, 25), 0.8, 15),
    "load between phases": lambda bay, rng: bay.wired(IB=-bay.phasors["IA"], IC=0),
    "load on one phase": lambda bay, rng: bay.times(IB=0, IC=0.001),
    "one phase generates": one_phase_generates,
    "dead bus": lambda bay, rng: replace(bay.times(**dict.fromkeys(bay.phasors, 0)), expected={}),
    "acb": lambda bay, rng: replace(bay.moved(VB="VC", VC="VB", IB="IC", IC="IB"), expected={"turn": -1}),
    "feeders": lambda bay, rng: currents(
        currents(bay, rng, 90, rng.uniform(150, 210), names=[f"{name}~2" for name in AMPS]),
        rng,
        0,
        0,
        names=[f"{name} SPARE" for name in AMPS],
    ),
    "transformer": behind_a_transformer,
    "line to line": lambda bay, rng: between_lines(bay),
    "integers": lambda bay, rng: replace(with_sequences(bay), format=rng.choice((0, 1))),
    "rectangular": lambda bay, rng: replace(bay, format=0xE),
    "absent frames": lambda bay, rng: replace(bay, absent=rng.sample(range(10), 4), frames=20),
    "unknown names": lambda bay, rng: renamed(bay, ["CH 1", "CH 2", "CH 3", "I-4", "I-5", "I-6"]),
    "secondary": lambda bay, rng: replace(
        bay.times(**dict.fromkeys(VOLTS, 66.4 / abs(bay.phasors["VA"])), **dict.fromkeys(AMPS, 1 / 400)),
        expected={},
        floor=0.001,
    ),
    "one phase": lambda bay, rng: only(currents(bay, rng, 100, rng.uniform(-180, 180)), ["VB", "IB"]),
    "spare inputs": lambda bay, rng: replace(bay.times(VB=0, VC=0, IB=0, IC=0), expected={}),
    "positive sequence": lambda bay, rng: only(with_sequences(bay), ["V1", "I1"]),
    "voltages": lambda bay, rng: only(bay, VOLTS),
    "currents": lambda bay, rng: replace(only(bay, AMPS), expected={}),
}


@pytest.mark.parametrize("kind", HEALTHY)
def test_a_thousand_healthy_bays_raise_no_failure(kind):
    rng = random.Random(kind)
    for _ in range(1000 // len(HEALTHY)):
        bay = HEALTHY[kind](loaded(rng), rng)
        report = bay.report()
        assert not having(report, "fail") and not report["corrections"], bay


def test_a_whole_bay_with_its_meter_passes_every_check():
    report = replace(with_sequences(PLAIN), expected={"kv": 230, "power": 150e6 + 45e6j}).report(clock_offset=-0.03)
    assert len(having(report, "pass")) == len(report["checks"]) and not report["findings"]


def swapped(bay, one, other):
    return bay.moved(**{one: other, other: one})


def one_of(names, factors):
    return lambda bay, rng: bay.times(**{rng.choice(names): rng.choice(factors)})


def rolled(bay, rng):
    return bay.moved(**dict(zip(AMPS, rng.choice((("IB", "IC", "IA"), ("IC", "IA", "IB"))), strict=True)))


# Each fault, the checks that must fail, and the most that its currents lag.
FAULTS = {
    "rotation": (lambda bay, rng: swapped(swapped(bay, "VB", "VC"), "IB", "IC"), {"rotation"}, 36),
    "two voltages swapped": (lambda bay, rng: swapped(bay, *rng.sample(VOLTS, 2)), {"rotation"}, 17),
    "two currents swapped": (lambda bay, rng: swapped(bay, *rng.sample(AMPS, 2)), {"pairing"}, 17),
    "currents rolled": (rolled, {"pairing"}, 17),
    "reversed CT": (one_of(AMPS, [-1]), {"polarity"}, 36),
    "reversed VT": (one_of(VOLTS, [-1]), {"polarity"}, 36),
    "scaled voltage": (one_of(VOLTS, [1000, 0.001, 10, 3**0.5, 2**-0.5, 2, 0.85]), {"balance"}, 36),
    "scaled current": (
        lambda bay, rng: one_of(AMPS, [1000, 100, 10, 0.01])(replace(bay, floor=0), rng),
        {"balance"},
        36,
    ),
    "kilovolts": (lambda bay, rng: bay.times(**dict.fromkeys(VOLTS, 1000)), {"voltage"}, 36),
    "scaled as line to line": (lambda bay, rng: bay.times(**dict.fromkeys(VOLTS, 3**0.5)), {"voltage"}, 36),
    "three at once": (
        lambda bay, rng: one_of(VOLTS, [1000])(one_of(AMPS, [-1])(rolled(bay, rng), rng), rng),
        {"pairing", "polarity", "balance"},
        17,
    ),
}


def check_correction(true, faulty, report):
    """The settings bring each phasor back to the truth, and then nothing fails."""
    batch = faulty.decoded(report["corrections"])
    names = [phasor.name for phasor in batch.config.pmus[0].phasors]
    assert set(names) >= set(true.phasors) - {"V1", "V2", "I0", "I1"}
    for name, (magnitude, angle) in zip(names, batch.values.polar[0], strict=True):
        largest = max(abs(phasor) for other, phasor in true.phasors.items() if other[0] == name[0])
        assert abs(cmath.rect(magnitude, angle) - true.phasors[name]) < 0.05 * largest, (name, report["corrections"])
    assert not having(faulty.report(report["corrections"]), "fail")


@pytest.mark.parametrize("kind", FAULTS)
def test_each_fault_is_named_and_its_settings_correct_it(kind):
    plant, checks, lag = FAULTS[kind]
    rng = random.Random(kind)
    for number in range(14):
        true = loaded(rng, lag)
        faulty = plant(true, rng)
        if number % 2:
            true, faulty = with_sequences(true), with_sequences(faulty)
        report = faulty.report()
        assert set(having(report, "fail")) == checks, (faulty, report["checks"])
        assert all("Correct it with" in message for message in having(report, "fail").values())
        check_correction(true, faulty, report)


@pytest.mark.parametrize("kind", ["rotation", "two voltages swapped", "two currents swapped"])
def test_swapped_leads_are_corrected_with_line_to_line_voltages(kind):
    plant, checks, lag = FAULTS[kind]
    rng = random.Random(kind)
    for _ in range(10):
        true = loaded(rng, lag)
        faulty = between_lines(plant(true, rng))
        report = faulty.report()
        assert set(having(report, "fail")) == checks
        check_correction(between_lines(true), faulty, report)


@pytest.mark.parametrize("kind", ["two voltages swapped", "two currents swapped", "currents rolled", "all reversed"])
def test_the_meter_settles_it_at_any_power_factor(kind):
    plant, checks, _ = FAULTS.get(kind) or (lambda bay, rng: bay.times(IA=-1, IB=-1, IC=-1), {"power"}, 0)
    rng = random.Random(kind)
    for _ in range(15):
        true = loaded(rng, 90)
        power = sum(true.phasors[v] * true.phasors[i].conjugate() for v, i in zip(VOLTS, AMPS, strict=True))
        true.expected["power"] = power * polar(rng.uniform(0.95, 1.05), rng.uniform(-5, 5))
        assert {"pairing", "power"} <= set(having(true.report(), "pass"))
        faulty = plant(true, rng)
        report = faulty.report()
        assert set(having(report, "fail")) == checks
        check_correction(true, faulty, report)


@pytest.mark.parametrize(("lag", "result"), [(0, "fail"), (20, "fail"), (25, "unknown"), (-30, "unknown")])
def test_currents_one_phase_along_fail_only_where_no_usual_load_looks_the_same(lag, result):
    for sources in (("IB", "IC", "IA"), ("IC", "IA", "IB")):
        bay = currents(PLAIN, RNG, 400, lag, 0, 0).moved(**dict(zip(AMPS, sources, strict=True)))
        assert "pairing" in having(bay.report(), result)


def test_a_fleets_settings_leave_out_what_a_healthy_bay_could_show():
    watched = []
    for bay in (replace(currents(PLAIN, RNG, 400, 60), id=1), replace(PLAIN.times(IB=-1), id=2)):
        watched.append((StreamSampler((batch := bay.decoded()).config), Origin()))
        watched[-1][0].add(batch)
    remark, *settings = assess(watched, Expected(), remap={2: 102})["corrections"].splitlines()
    assert remark.startswith("# Left out") and remark.endswith("PMU 1")
    assert settings == ["adjust = [", '    { pmu = 2, channel = "IB", angle = 180 },', "]"]


def test_a_swap_that_two_orders_would_explain_gets_both_and_no_settings():
    report = swapped(currents(PLAIN, RNG, 400, 30, 0, 0), "IB", "IC").report()
    message = having(report, "fail")["pairing"]
    assert "IB and IC are swapped, if it carries 138.0 MW and 79.7 Mvar" in message and "; or " in message
    assert not report["corrections"]


@pytest.mark.parametrize("name", VOLTS + AMPS)
def test_a_dead_phase_is_named(name):
    rng = random.Random(name)
    for _ in range(8):
        report = loaded(rng).times(**{name: polar(rng.choice((0, 0.003)), rng.uniform(40, 140))}).report()
        assert list(failures := having(report, "fail")) == ["balance"] and f"{name} is dead" in failures["balance"]
        assert not report["corrections"]


@pytest.mark.parametrize(
    ("says", "cause"),
    [
        (lambda nominal, off: nominal, "fixed at nominal"),
        (lambda nominal, off: nominal - off, "wrong way"),
        (lambda nominal, off: nominal + off / 10, "wrong scale"),
    ],
)
def test_freq_is_compared_with_the_angles(says, cause):
    rng = random.Random(cause)
    for _ in range(10):
        bay, off = loaded(rng), rng.choice((-1, 1)) * rng.uniform(0.15, 2)
        bay = replace(bay, frequency=bay.nominal + off, says=says(bay.nominal, off), frames=60)
        assert list(failures := having(bay.report(), "fail")) == ["frequency"] and cause in failures["frequency"]


@pytest.mark.parametrize(
    ("bay", "check", "words"),
    [
        (replace(PLAIN, frequency=60.5, says=60), "frequency", "VA turns at 60.500 Hz, and FREQ says 60.000 Hz"),
        (replace(PLAIN, says=60.04), "frequency", "stand still"),
        (replace(PLAIN, frequency=50.01), "nominal", "50.010 Hz: its nominal frequency is set to 60 Hz"),
        (replace(PLAIN, says=0.01), "nominal", 'frequency = "deviation"'),
        (replace(PLAIN, stat=0x2010), "clock", "not synchronised, unlocked over 10 s"),
        (replace(PLAIN, stat=0x0140), "clock", "time within 1 ms"),
        (replace(PLAIN, quality=0x0F), "clock", "clock failed"),
        (replace(PLAIN, stat=0x4000), "status", "12 of 12 frames report: PMU error"),
        (replace(PLAIN, absent=range(30)), "status", "absent"),
        (replace(PLAIN, expected={"kv": 345}), "voltage", "230 kV line to line, which is 66.67 % of 345 kV"),
        (replace(PLAIN.times(VA=5e-4, VB=5e-4, VC=5e-4), expected={"kv": 230}), "voltage", "secondary volts"),
        (replace(PLAIN, expected={"power": 77e6 + 20e6j}), "power", "2.003 times as much"),
        (PLAIN.moved(VB="VA"), "balance", "VA and VB are the same phasor"),
        (PLAIN.times(VB=polar(1, 30)), "balance", "far from balanced"),
        (PLAIN.wired(V1=30), "sequence", "other rotation"),
        (PLAIN.wired(I2=120), "sequence", "the negative sequence of IA, IB, IC is"),
        (PLAIN.wired(V1=PLAIN.phasors["VB"] * 0.8), "sequence", "other inputs"),
    ],
)
def test_a_failure_gives_its_numbers_and_cause(bay, check, words):
    report = bay.report()
    assert list(failures := having(report, "fail")) == [check] and words in failures[check]
    assert report["findings"] and not report["warnings"]


def test_a_sequence_phasor_of_the_lines_is_corrected():
    true = PLAIN.wired(V1=PLAIN.phasors["VA"])
    faulty = true.times(V1=polar(3**0.5, 30))
    report = faulty.report()
    assert list(having(report, "fail")) == ["sequence"]
    check_correction(true, faulty, report)


@pytest.mark.parametrize(
    ("bay", "check", "reason"),
    [
        (PLAIN.times(IA=-1, IB=-1, IC=-1), "power", "Three reversed CTs look like a flow the other way"),
        (currents(PLAIN, RNG, 200, -90), "pairing", "a reactor or a capacitor bank"),
        (rolled(currents(PLAIN, RNG, 200, -90), RNG), "pairing", "cannot be told"),
        (PLAIN.times(IB=0.5), "balance", "an unbalanced load and a wrong CT ratio look alike"),
        (replace(PLAIN.times(IA=0, IB=0, IC=0), floor=1), "polarity", "its breaker may be open"),
        (PLAIN.moved(VB="VA", VC="VA"), "balance", "are all the same phasor"),
        (PLAIN.times(VB=0, VC=0), "balance", "only one phase is connected"),
        (only(PLAIN, ["VA", "IA"]), "rotation", "no three phases"),
        (HEALTHY["unknown names"](PLAIN, RNG), "rotation", "state them in a device table"),
        (replace(PLAIN, frames=1), "frequency", "frames"),
        (replace(PLAIN, rate=50), "nominal", "a rate of 50 Hz systems"),
        (replace(PLAIN, stat=0x01C0), "clock", "not known"),
    ],
)
def test_what_cannot_be_judged_is_unknown_with_the_reason(bay, check, reason):
    assert reason in having(report := bay.report(), "unknown")[check] and not having(report, "fail")


@pytest.mark.parametrize(
    ("offset", "result", "words"),
    [
        (18, "fail", "GPS time"),
        (37, "fail", "TAI"),
        (-7200.1, "fail", "local time"),
        (0.5, "unknown", "before their time stamps"),
        (-2, "unknown", "after their time stamps"),
        (-0.1, "pass", "within 100.0 ms"),
    ],
)
def test_the_clock_is_compared_with_this_machines(offset, result, words):
    assert words in having(PLAIN.report(clock_offset=offset), result)["clock"]


def test_a_slower_pmu_in_a_pdcs_stream_is_not_absent():
    slower = replace(PLAIN, frames=29, absent=[slot for slot in range(30) if slot % 3 != 1])
    assert "one frame of every 3" in having(report := slower.report(), "pass")["status"] and not report["findings"]
    assert "10 of 10 frames report" in having(replace(slower, stat=0x2000).report(), "fail")["clock"]
    for lost in ([1], [13], [25, 28]):
        assert "status" in having(replace(slower, absent=slower.absent + lost).report(), "unknown")


def test_the_advice_for_a_spoilt_sequence_names_a_table_of_the_settings():
    message = having(with_sequences(PLAIN.times(IB=-1)).report(), "fail")["polarity"]
    assert re.findall(r"use \[\[(\w+)", message)[0] in Concentration.model_fields


def test_a_name_that_is_also_a_pattern_is_adjusted_alone():
    true = renamed(PLAIN, ["VA", "VB", "VC", "IA *", "IB *", "IC *"])
    true = true.wired(**{f'{name} "2"': PLAIN.phasors[name] for name in AMPS})
    faulty = true.times(**{"IB *": -1})
    check_correction(true, faulty, faulty.report())


def test_no_setting_is_offered_that_would_reach_another_channel_of_the_same_name():
    report = PLAIN.wired(**{f"{name}~2": PLAIN.phasors[name] for name in AMPS}).times(IB=-1).report()
    assert "mend it at the device" in having(report, "fail")["polarity"] and not report["corrections"]


@pytest.mark.parametrize(
    ("names", "sets"),
    [
        ("V1LPM VALPM VBLPM VCLPM IAWPM IAXPM IBXPM IBWPM ICWPM ICXPM", [(1, 2, 3), (4, 7, 8), (5, 6, 9)]),
        ("I1A I2A I2B I2C I1B", [(1, 2, 3)]),
        ("U31 U12 U23 IR IS IT", [(1, 2, 0), (3, 4, 5)]),
        ("VA VB VC VA VB VC VAB VBC", [(0, 1, 2), (3, 4, 5)]),
        ("VA_BUS1 VB_BUS2 VC_BUS3", []),
    ],
)
def test_sets_of_three_phases_are_found_by_their_names(names, sets):
    pmu = PmuConfig(1, "", phasors=tuple(PhasorChannel(name, name[0] == "I") for name in names.split()))
    assert [triple.phases for triple in triples(pmu)] == sets


def test_stated_phases_make_a_set_of_names_that_show_nothing():
    faulty = renamed(only(PLAIN.times(VB=-1), VOLTS), ["CH 1", "CH 2", "CH 3"])
    channels = ", ".join(f'{{ name = "CH {n}", phase = "{phase}" }}' for n, phase in enumerate("ABC", 1))
    assert "CH 2 is reversed" in having(faulty.report(f"[[pmu]]\nid = 7\nchannels = [{channels}]"), "fail")["polarity"]
