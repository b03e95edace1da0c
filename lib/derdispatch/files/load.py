"""From case.yaml and the files that it names to a checked Case."""

from pathlib import Path

import numpy as np

from derdispatch.errors import InputError
from derdispatch.files.case_file import FILE_KEYS, CaseFile, read_case_file
from derdispatch.files.feeders.opendss import read_feeder
from derdispatch.files.findings import Findings
from derdispatch.files.sizes import MAX_NODE_STEPS, MAX_NODES, MAX_STEPS
from derdispatch.files.tables.profiles import PROFILES_LAYOUT, read_profiles
from derdispatch.files.tables.table import Table, read_table
from derdispatch.files.tables.units import UNITS_LAYOUT, read_units
from derdispatch.files.text import listing, suggestion
from derdispatch.model.case import Case, Units
from derdispatch.model.feeder import Feeder
from derdispatch.model.settings import Settings

OBJECTIVE_COLUMN = {
    "energy_cost": "price",
    "head_tracking": "head_kw",
    "battery_tracking": "fleet_kw",
}
KEY_OBJECTIVE = {"soc_target": "soc_tracking", "throughput_cost_per_kwh": "energy_cost"}


def load_case(path: str | Path) -> Case:
    """Read a case.yaml, or the one in a folder, with its feeder and its two tables.

    Raises one InputError that lists every fault by file, row and column. What was assumed or
    left out on the way is in the case's `notes`.
    """
    findings = Findings()
    file = read_case_file(_case_path(path), findings)
    keys = file.values
    feeder = ders = rows = units = profiles = None
    if "ders" in keys:
        with findings.collecting():
            ders = read_table(keys["ders"], UNITS_LAYOUT, findings)
    if "profiles" in keys:
        with findings.collecting():
            rows = read_table(keys["profiles"], PROFILES_LAYOUT, findings)
    if "feeder" in keys:
        with findings.collecting():
            frozen = "nominal" if keys.get("controls") == "nominal" else "settled"
            feeder = read_feeder(keys["feeder"], frozen, without=keys.get("replaces", ()))

    given = {key: keys[key] for key in Settings.model_fields if key in keys}
    settings = Settings(**{"horizon_steps": 1 if rows is None else len(rows)} | given)
    _check_settings(file, settings, findings)
    if feeder is not None:
        _check_against_feeder(file, settings, feeder, findings)
    if ders is not None:
        units = read_units(ders, feeder)
    if rows is not None:
        names = None if ders is None else ders.text("name")
        profiles = read_profiles(rows, feeder, names, keys.get("timezone"))
        _check_against_profiles(file, settings, rows, findings)
    if units is not None and profiles is not None:
        _check_final_charge(file, settings, units, profiles.step_hours, findings)

    if findings.faults or feeder is None or units is None or profiles is None:
        raise InputError(findings.faults)
    return Case(feeder, units, profiles, settings, file.path, notes=tuple(findings.notes))


def case_files(path: str | Path) -> dict[str, Path]:
    """The files that a case.yaml names, by key: feeder, ders and profiles."""
    findings = Findings()
    keys = read_case_file(_case_path(path), findings).values
    findings.raise_faults()
    return {key: keys[key] for key in FILE_KEYS}


def _case_path(path: str | Path) -> Path:
    path = Path(path).absolute()
    return path / "case.yaml" if path.is_dir() else path


def _check_settings(file: CaseFile, settings: Settings, findings: Findings) -> None:
    low, high = settings.voltage_min_pu, settings.voltage_max_pu
    unread = (file.lines.keys() - file.values.keys()) & {"voltage_min_pu", "voltage_max_pu"}
    if low >= high and not unread:
        findings.faults.append(
            f"{file.place('voltage_min_pu')}: {low:g} is not below voltage_max_pu, {high:g}"
        )
    findings.notes += [
        f"{file.place(key)}: has no effect unless the objective is {objective}"
        for key, objective in KEY_OBJECTIVE.items()
        if file.values.get(key) and settings.objective != objective
    ]


def _check_against_feeder(
    file: CaseFile, settings: Settings, feeder: Feeder, findings: Findings
) -> None:
    lines = {element.name for element in feeder.elements if element.kind == "line"}
    where = file.place("line_limits_kva")
    findings.faults += [
        f"{where}: the feeder has no energised line '{name}'{suggestion(name, lines)}"
        for name in settings.line_limits_kva
        if name not in lines
    ]
    if feeder.size > MAX_NODES:
        findings.faults.append(
            f"{file.place('feeder')}: {feeder.size:,} nodes are above the limit of {MAX_NODES:,}"
        )
    elif feeder.size * settings.horizon_steps > MAX_NODE_STEPS:
        findings.faults.append(
            f"{file.place('horizon_steps')}: {feeder.size:,} nodes times {settings.horizon_steps:,}"
            f" steps is above the limit of {MAX_NODE_STEPS:,}; `simulate` takes a long period"
            " one horizon at a time"
        )


def _check_against_profiles(
    file: CaseFile, settings: Settings, rows: Table, findings: Findings
) -> None:
    steps, where = settings.horizon_steps, file.place("horizon_steps")
    if steps > len(rows):
        findings.faults.append(
            f"{where}: {rows.source} has too few rows ({len(rows)}) for {steps} steps"
        )
    elif steps > MAX_STEPS and "horizon_steps" not in file.lines:
        findings.faults.append(
            f"{where}: is needed, as all {steps:,} rows are above the limit of {MAX_STEPS:,} steps"
        )
    column = OBJECTIVE_COLUMN.get(settings.objective)
    if column is not None and column not in rows.columns:
        findings.faults.append(
            f"{file.place('objective')}: {settings.objective} needs the column '{column}'"
            f" in {rows.source}"
        )


def _check_final_charge(
    file: CaseFile, settings: Settings, units: Units, step_hours: float, findings: Findings
) -> None:
    """A fraction that a battery cannot reach even at full power is bad input, on any feeder."""
    if isinstance(settings.final_soc, str):
        return
    hours = settings.horizon_steps * step_hours
    charged = units.soc_initial * units.battery_kwh + hours * units.eta_charge * units.battery_kw
    most_kwh = np.minimum(charged, units.soc_max * units.battery_kwh)
    short = np.flatnonzero(most_kwh < settings.final_soc * units.battery_kwh - 1e-9)
    if len(short):
        reach = (
            f"{units.name[k]} (at most {most_kwh[k] / units.battery_kwh[k]:.4g})" for k in short
        )
        findings.faults.append(
            f"{file.place('final_soc')}: {settings.final_soc:g} cannot be reached in {hours:.4g} h,"
            f" within battery_kw and soc_max, by {listing(reach)}"
        )
