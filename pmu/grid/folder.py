"""Read a case from its folder: three tables, and up to three TOML files."""

import math
import re
from collections.abc import Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, ValidationError

from pmu.grid.settings import Study, built_in_cases, first_problem
from protocol.errors import InputError, describe
from protocol.formats.settings import Many, Settings, load
from protocol.formats.sheet import Sheet
from protocol.log import log
from protocol.network.case import Branch, Bus, Case, Control, Generator, Hydro, Rating, Regulator, Steam

MAX_ROWS = {"buses": 3000, "branches": 10_000, "generators": 500}
"""The reduced network is dense, so a step costs machines times (machines plus loads)."""

R = TypeVar("R", Bus, Branch, Generator)
C = TypeVar("C", bound=Control)

_WORDS = {"name", "type", "circuit"}


class _About(Settings):
    title: Annotated[str, Field(max_length=200)] = ""
    nominal: Literal[50, 60] = 60
    base_mva: Rating = 100


class _Governors(Settings):
    hydro: Many[Hydro] = []
    steam: Many[Steam] = []


class _Regulators(Settings):
    regulator: Many[Regulator] = []


def load_case(study: Study) -> Case:
    """The study's case, with as much of its detail as the study asks for."""
    if (folder := study.case) is None:
        raise InputError(f"a source of kind grid needs a case: {', '.join(built_in_cases())}, or a folder")
    try:
        files = {path.name.lower(): path for path in folder.iterdir()}
    except OSError as error:
        raise InputError(f"cannot read {folder}: {describe(error)}") from None
    if missing := [f"{name}.csv" for name in MAX_ROWS if f"{name}.csv" not in files]:
        raise InputError(f"{folder} is not a case: it has no {' or '.join(missing)}")
    about = load(_About, files.get("case.toml"), {})
    buses = dict(_rows(files["buses.csv"], Bus))
    branches = dict(_rows(files["branches.csv"], Branch))
    generators = dict(_rows(files["generators.csv"], Generator))
    _check(buses, branches, generators, files["buses.csv"])

    plants = {plant.bus for plant in generators.values()}
    listed = load(_Governors, files.get("governors.toml"), {})
    governors: list[Hydro | Steam] = [*listed.hydro, *listed.steam]
    governor_at = _by_bus(governors, plants, files.get("governors.toml"))
    regulators = load(_Regulators, files.get("regulators.toml"), {}).regulator
    regulator_at = _by_bus(regulators, plants, files.get("regulators.toml"))

    classical = study.machines == "classical"
    changes: dict[str, Any] = {"xd_st": None} if classical else {}
    changes |= {} if study.damping is None else {"d_pu": study.damping}
    return Case(
        about.title or folder.resolve().name,
        about.nominal,
        about.base_mva,
        tuple(buses.values()),
        tuple(branches.values()),
        tuple(plant.model_copy(update=changes) for plant in generators.values()),
        governor_at if (not classical if study.governors is None else study.governors) else {},
        regulator_at if study.regulators else {},
    )


def _rows(path: Path, model: type[R]) -> Iterator[tuple[str, R]]:
    """Each row, after the words that name its place. Columns that we do not know are the user's own."""
    sheet, limit = Sheet(path), MAX_ROWS[path.stem.lower()]
    columns = _columns(sheet, model)
    count = 0
    for count, (line, cells) in enumerate(sheet.rows(), 1):
        if count > limit:
            raise InputError(f"{path} is over the limit of {limit:,} rows")
        row: dict[str, Any] = {}
        for name, column in columns.items():
            if name in _WORDS:
                word = re.sub(r"^(\d+)[.,]0+$", r"\1", cells[column])  # A spreadsheet may save circuit 1 as 1.0.
                row |= {name: word} if word else {}
            elif not math.isnan(value := sheet.number(cells[column], line, column)):
                row[name] = value
            elif cells[column].strip("-\u2013\u2014"):
                raise sheet.refusal(cells[column], line, column, "is not a number; leave it empty for the default")
        place = f"{path}, line {line}"
        try:
            yield place, model.model_validate(row)
        except ValidationError as error:
            raise InputError(f"{place}: {first_problem(error)}") from None
    if not count:
        raise InputError(f"{path} has no rows")
    for note in sheet.notes:
        log.warning("%s", f"{path}: {note}")


def _columns(sheet: Sheet, model: type[R]) -> dict[str, int]:
    headers = [[re.sub(r"[^a-z0-9]+", "_", name.lower()).strip("_") for name in row] for row in sheet.headers]
    names = max(headers, key=lambda row: len(model.model_fields.keys() & row), default=[])
    for name, field in model.model_fields.items():
        if names.count(name) > 1:
            raise InputError(f"{sheet.path} has two columns named {name}")
        if name not in names:
            # A misspelt load would otherwise be a load of zero.
            near = get_close_matches(name, [other for other in names if other not in model.model_fields], 1, 0.72)
            if near or field.is_required():
                raise InputError(f"{sheet.path} has no column {name}" + "".join(f"; is {n!r} meant?" for n in near))
    return {name: names.index(name) for name in model.model_fields if name in names}


def _check(buses: dict[str, Bus], branches: dict[str, Branch], generators: dict[str, Generator], path: Path) -> None:
    known: dict[int, Bus] = {}
    for place, bus in buses.items():
        if known.setdefault(bus.bus, bus) is not bus:
            raise InputError(f"{place}: there is already a bus {bus.bus}")
    if (slacks := sum(bus.type == "slack" for bus in known.values())) != 1:
        raise InputError(f"{path}: one bus should have the type slack, not {slacks}")
    circuits: dict[object, Branch] = {}
    for place, branch in branches.items():
        ends = frozenset((branch.from_bus, branch.to_bus))
        if unknown := ends - known.keys():
            raise InputError(f"{place}: there is no bus {min(unknown)}")
        if circuits.setdefault((ends, branch.circuit.lower()), branch) is not branch:
            raise InputError(f"{place}: there is already a branch {branch}; give this one another circuit")
    plants: dict[int, Generator] = {}
    for place, plant in generators.items():
        if plant.bus not in known:
            raise InputError(f"{place}: there is no bus {plant.bus}")
        if known[plant.bus].type == "pq":
            raise InputError(f"{place}: {known[plant.bus]} has a generator, so its type should be pv or slack")
        if plants.setdefault(plant.bus, plant) is not plant:
            raise InputError(f"{place}: bus {plant.bus} already has a generator; make them one plant of several units")
    for place, bus in buses.items():
        if bus.type == "pv" and bus.bus not in plants:
            raise InputError(f"{place}: {bus} has the type pv, but no generator")


def _by_bus(controls: list[C], plants: set[int], path: Path | None) -> dict[int, C]:
    found: dict[int, C] = {}
    for control in controls:
        for bus in control.buses:
            if bus not in plants:
                raise InputError(f"{path}: there is no generator at bus {bus}")
            if found.setdefault(bus, control) is not control:
                raise InputError(f"{path}: bus {bus} is in two tables")
    return found
