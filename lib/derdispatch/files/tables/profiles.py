"""The table of profiles, checked in itself and against the loads and units that it names."""

import re
from collections.abc import Iterable
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from derdispatch.errors import InputError
from derdispatch.files.findings import Findings
from derdispatch.files.sizes import MAX_ROWS
from derdispatch.files.tables.table import Layout, Table, frame_table
from derdispatch.files.tables.times import read_timeline
from derdispatch.files.text import nearest, suggestion
from derdispatch.model.case import Profiles, Units
from derdispatch.model.feeder import Feeder
from derdispatch.spelling.numbers import FRACTION, MONEY

NUMBERS = {
    "load": FRACTION,
    "solar": FRACTION,
    "price": MONEY,
    "export_price": MONEY,
    "head_kw": "kW",
    "fleet_kw": "kW",
}
PROFILES_LAYOUT = Layout(
    title="profiles",
    units={"time": "", "date": ""} | NUMBERS,
    required=("time", "load", "solar"),
    max_rows=MAX_ROWS,
    aliases={"timestamp": "time", "datetime": "time", "date/time": "time"},
)
NIGHT_OFFSET = -0.05  # a pyranometer reads a little below zero in the dark
MOST_SOLAR = 2.0  # above these, a column is in percent, W/m2 or kW, and no multiplier
MOST_LOAD = 10.0


def build_profiles(frame: pd.DataFrame, feeder: Feeder, units: Units) -> Profiles:
    """Profiles from a DataFrame with the columns of profiles.csv, checked as the file would be."""
    findings = Findings()
    profiles = read_profiles(frame_table(frame, PROFILES_LAYOUT, findings), feeder, units.name)
    if profiles is None:
        raise InputError(findings.faults)
    findings.raise_faults()
    return profiles


def read_profiles(
    table: Table,
    feeder: Feeder | None,
    unit_names: Iterable[str] | None,
    zone: ZoneInfo | None = None,
) -> Profiles | None:
    """The profiles, or None after recording their faults. Absent names are not checked."""
    before = len(table.findings.faults)
    if len(table) < 2:
        table.findings.faults.append(
            f"{table.source}: has too few rows ({len(table)}); it takes two to tell the step"
        )
    timeline = read_timeline(table, zone) if "time" in table.columns else None
    owners = _own_columns(table, feeder, unit_names)
    common = {key: unit for key, unit in NUMBERS.items() if key in table.columns}
    values = table.numbers(common | dict.fromkeys(owners, FRACTION))
    for key, column in values.items():
        table.refuse(key, table.is_empty(key), lambda _: "has no value")
        kind = owners[key][0] if key in owners else key
        if kind == "solar":
            _settle_solar(table, key, column)
        elif kind == "load":
            _check_load(table, key, column)
    if "export_price" in values and "price" in values:
        paid, price = values["export_price"], values["price"]
        table.refuse(
            "export_price", paid > price, lambda k: f"{paid[k]:g} is above the price, {price[k]:g}"
        )
    incomplete = any(key not in table.columns for key in PROFILES_LAYOUT.required)
    if timeline is None or incomplete or len(table.findings.faults) > before:
        return None

    values = {key: column[timeline.order] for key, column in values.items()}
    return Profiles(
        time=timeline.time,
        step_hours=timeline.step_hours,
        load=values["load"],
        solar=values["solar"],
        own_load={name: values[k] for k, (kind, name) in owners.items() if kind == "load"},
        own_solar={name: values[k] for k, (kind, name) in owners.items() if kind == "solar"},
        price=values.get("price"),
        export_price=values.get("export_price"),
        head_kw=values.get("head_kw"),
        fleet_kw=values.get("fleet_kw"),
    )


def _own_columns(
    table: Table, feeder: Feeder | None, unit_names: Iterable[str] | None
) -> dict[str, tuple[str, str]]:
    """For each column `load:NAME`, `solar:NAME` or plain NAME: its kind and its owner."""
    if feeder is None or unit_names is None:
        return {}
    loads = feeder.loads
    names = {
        "load": {
            n.lower(): n for n, is_load in zip(loads.name, loads.is_load, strict=True) if is_load
        },
        "solar": {name.lower(): name for name in unit_names},
    }
    fixed = {n for n, scalable in zip(loads.name, loads.scalable, strict=True) if not scalable}
    owners: dict[str, tuple[str, str]] = {}
    unknown = []
    for key in (key for key in table.columns if key not in PROFILES_LAYOUT.units):
        where = f"{table.source}, column {table.headers[key]}"
        prefixed = re.fullmatch(r"(load|solar) ?[:._ ] ?(.+)", key)
        if prefixed and prefixed[2] in names[prefixed[1]]:
            matches = [(prefixed[1], names[prefixed[1]][prefixed[2]])]
        else:
            matches = [(kind, known[key]) for kind, known in names.items() if key in known]
        fault = None
        if len(matches) > 1:
            fault = f"is both a load and a unit; write load:{key} or solar:{key}"
        elif matches and matches[0] in owners.values():
            fault = f"is the second profile of {matches[0][1]}"
        elif matches and matches[0][0] == "load" and matches[0][1] in fixed:
            fault = "the feeder file holds this load fixed, so it cannot follow a profile"
        elif matches:
            owners[key] = matches[0]
        elif prefixed and (":" in key or nearest(prefixed[2], names[prefixed[1]])):
            kind, name = prefixed.groups()
            owner = "load" if kind == "load" else "unit"
            fault = f"there is no {owner} '{name}'{suggestion(name, names[kind])}"
        else:
            unknown.append(key)
        if fault:
            table.findings.faults.append(f"{where}: {fault}")
    table.report_unknown(unknown, ["time", *NUMBERS, *names["load"], *names["solar"]])
    return owners


def _settle_solar(table: Table, key: str, solar: np.ndarray) -> None:
    table.refuse(
        key,
        (solar < NIGHT_OFFSET) | (solar > MOST_SOLAR),
        lambda row: (
            f"{solar[row]:g} is outside 0 to {MOST_SOLAR:g};"
            " solar is a fraction of pv_kva, not percent, W/m2 or kW"
        ),
    )
    at_night = (solar < 0) & (solar >= NIGHT_OFFSET)
    table.note(key, at_night, "slightly negative readings were taken as zero")
    solar[solar <= 0] = 0.0


def _check_load(table: Table, key: str, load: np.ndarray) -> None:
    unlikely = (load < 0) | (load > MOST_LOAD)
    cause = f"is outside 0 to {MOST_LOAD:g}; it multiplies the feeder file's kW and kvar"
    if key == "load":
        table.refuse(key, unlikely, lambda row: f"{load[row]:g} {cause}, and is not percent or kW")
    else:  # one customer may export, or be rated at a nominal 1 kW
        table.note(key, unlikely, cause)
