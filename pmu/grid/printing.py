"""The reports of ``pmu grid``, as tables."""

from collections.abc import Iterator

from rich.console import RenderableType

from pmu.grid.records import Record
from protocol.formats.reports import facts_table, rows_table, text_cell
from protocol.text import listed, plural

_MACHINES_NAMED = 4
_LEAST_AMPLITUDE = 0.2


def analysis_tables(record: Record) -> Iterator[RenderableType]:
    yield text_cell(f"{record['case']}, {record['nominal']} Hz", "bold")
    if flow := record.get("power_flow"):
        yield text_cell(f"Power flow: {plural(flow['iterations'], 'iteration')}, {flow['losses_mw']:,.1f} MW of losses")
        yield text_cell("")
        headings = ["Bus", "Name", "Type", "pu", "Degrees", "Load MW", "Mvar", "Generated MW", "Mvar"]
        yield rows_table(headings, [list(map(text_cell, _bus_row(bus))) for bus in flow["buses"]], {"Name", "Type"})
        yield text_cell("")
        growth = record["eigenvalues"][0]["real"]
        verdict = "stable" if record["stable"] else f"UNSTABLE, with an eigenvalue at {growth:+.4f}/s"
        yield text_cell(f"Eigenvalues: {record['states']:,}, {verdict}", "" if record["stable"] else "bold red")
    else:
        yield text_cell(f"Inverse iteration: {plural(record['iterations'], 'step')}")
    if record["modes"]:
        yield text_cell("")
        rows = [[text_cell(cell, _style(mode)) for cell in _mode_row(mode)] for mode in record["modes"]]
        yield rows_table(["Hz", "Damping %", "Eigenvalue", "What swings"], rows, {"What swings"})
    for mode in [] if flow else record["modes"]:
        yield text_cell("")
        formats = "{generator}", "{amplitude:.3f}", "{angle:+.0f}", "{participation:.3f}"
        rows = [[text_cell(each.format(**machine)) for each in formats] for machine in mode["shape"]]
        yield rows_table(["Generator", "Speed", "Degrees", "Participation"], rows, {"Generator"})


def _bus_row(bus: Record) -> list[str]:
    loads = [f"{bus[key]:,.1f}" if bus[key] else "" for key in ("load_mw", "load_mvar")]
    made = [f"{bus[key]:z,.1f}" if bus["type"] != "pq" else "" for key in ("p_mw", "q_mvar")]
    return [bus["bus"], bus["name"], bus["type"], f"{bus['vm_pu']:.4f}", f"{bus['va_deg']:z.2f}", *loads, *made]


def _style(mode: Record) -> str:
    return "red" if mode["damping"] < 0 else "" if mode["electromechanical"] else "dim"


def _mode_row(mode: Record) -> list[str]:
    if mode["electromechanical"]:
        moving = sorted((m for m in mode["shape"] if m["amplitude"] > _LEAST_AMPLITUDE), key=lambda m: -m["amplitude"])
        sides = [[m["generator"] for m in moving if (abs(m["angle"]) > 90) == opposed] for opposed in (False, True)]
        names = [listed(side, _MACHINES_NAMED) for side in sides]
        what = f"{names[0]} against {names[1] or 'the rest'}"
    else:
        what = ", ".join("{generator} {state}".format(**part) for part in mode["participation"][:2])
    value = f"{mode['real']:z.4f}" + f" ± j{mode['imag']:.4f}" * bool(mode["imag"])
    return [f"{mode['frequency']:.4f}", f"{mode['damping']:z.2f}", value, what]


def run_tables(record: Record) -> Iterator[RenderableType]:
    yield text_cell(record["case"], "bold")
    dead, outcome = record["dead_buses"], "in synchronism throughout" if record["stable"] else "until it failed"
    facts = {
        "Simulated": f"{record['duration']:g} s, {outcome}",
        "Rotor angles": f"at most {record['largest_angle']:.1f} degrees apart",
        "Rotor speeds": f"{record['lowest_speed']:.3f} to {record['highest_speed']:.3f} Hz",
        "Lowest voltage": "{vm_pu:.3f} pu at the end, at bus {bus}".format(**record["lowest_voltage"]),
        "Islands": record["islands"] if record["islands"] > 1 else "",
        "Dead buses": listed(dead),
    }
    yield facts_table({name: value for name, value in facts.items() if value})
