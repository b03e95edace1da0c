"""A first case for the user's own feeder, which solves as it is written."""

import json
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from derdispatch.app.init.survey import LETTER, survey_feeder
from derdispatch.errors import SolverError
from derdispatch.files.feeders.opendss import read_feeder
from derdispatch.files.folder import write_new_files
from derdispatch.files.tables.profiles import build_profiles
from derdispatch.files.tables.units import PHASES, RATINGS, UNITS_LAYOUT, build_units
from derdispatch.files.text import listing
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch
from derdispatch.model.feeder import GROUND, Feeder
from derdispatch.model.grounding import Grounding
from derdispatch.model.powerflow import replay
from derdispatch.model.settings import OBJECTIVE_UNITS, Settings

MOST_STEPS = 96
VOLTAGE_MARGIN_PU = 0.002
NO_BATTERY = {"soc_initial": 0, "soc_min": 0, "soc_max": 1, "eta_charge": 1, "eta_discharge": 1}

TEMPLATE = """\
# A dispatch case. Paths are relative to this file.
feeder: {feeder}
controls: settled  # taps and capacitors stay as in the file's base case; `nominal` sets taps to 1

# One row for each site with PV, a battery or both. `phase` is a, b, c, ab, bc, ca or abc.
ders: ders.csv
# Elements of the feeder file that ders.csv stands for. They are taken out, so as to count once.
replaces:{replaces}

# Evenly spaced rows. `load` multiplies every load; `solar` times pv_kva is the PV power at hand.
profiles: profiles.csv
horizon_steps: {steps}  # rows in one solve

# The limits hold across every load and unit.
# {voltage_range}
voltage_min_pu: {low:g}
voltage_max_pu: {high:g}

# One of: {objectives}.
# energy_cost needs a `price` column in the profiles.
objective: losses
final_soc: free  # or `initial`, or a fraction: the least charge at the end of the horizon

# Limits on named lines, in kVA for each phase:
# line_limits_kva:
#   name_of_a_line: 1500
"""


@dataclass(frozen=True)
class Starter:
    path: Path  # the case.yaml
    notes: tuple[str, ...]  # what was found and assumed, for the user to read


def init_case(feeder_path: str | Path, folder: str | Path) -> Starter:
    """Write case.yaml, ders.csv and profiles.csv for a feeder. No file is ever overwritten."""
    feeder = read_feeder(feeder_path)
    survey, profiles = survey_feeder(feeder)
    if survey.replaces:
        feeder = read_feeder(feeder_path, without=survey.replaces)
        found = f"ders.csv has the file's units, with their ratings: {listing(survey.replaces)}."
    else:
        survey.units = _placeholder(feeder)
        found = "The file has no PV system or storage to dispatch. Put your units in ders.csv"
        found += ", in place of the made-up `example`." if survey.units else "."
    empty = dict.fromkeys(RATINGS, 0) | NO_BATTERY
    ders = pd.DataFrame([empty | row for row in survey.units], columns=list(UNITS_LAYOUT.units))

    units = build_units(ders, feeder)
    series = build_profiles(profiles, feeder, units)
    steps = min(len(profiles), MOST_STEPS, max(2, round(24 / series.step_hours)))
    voltage_notes, low, high = _voltage_limits(Case(feeder, units, series, Settings(steps)))
    folder = Path(folder)
    names = list(OBJECTIVE_UNITS)
    text = TEMPLATE.format(
        feeder=_quoted(_path_from(folder, feeder.path)),
        replaces="".join(f"\n  - {_quoted(name)}" for name in survey.replaces) or " []",
        steps=steps,
        voltage_range="\n# ".join(voltage_notes),
        low=low,
        high=high,
        objectives=f"{', '.join(names[:5])},\n# {', '.join(names[5:])}",
    )
    tables = {"ders.csv": _csv(ders), "profiles.csv": _csv(profiles)}
    write_new_files(folder, tables | {"case.yaml": text})
    return Starter(folder / "case.yaml", (*feeder.notes, found, *survey.notes, *voltage_notes))


def _placeholder(feeder: Feeder) -> list[dict[str, Any]]:
    """A unit beside the load with the lowest voltage, of about that load's size."""
    loads = feeder.loads
    ends, grounding = loads.terminals, Grounding(feeder)
    pu = np.abs(ends.across(feeder.base_case_voltage)) / ends.nominal_v
    for row in filter(loads.is_load.__getitem__, np.argsort(pu, kind="stable")):
        nodes = [n for n in (ends.plus[row], ends.minus[row]) if n != GROUND and feeder.is_phase[n]]
        if phase := PHASES.get(frozenset(LETTER.get(feeder.node_number[n], "?") for n in nodes)):
            kva = max(1.0, float(f"{abs(loads.power_va[row]) / 2e3:.1g}"))
            if len(nodes) == 1 and not grounding.carries(nodes[0], 3 * kva):
                continue
            return [
                {"name": "example", "bus": feeder.node_bus[nodes[0]], "phase": phase}
                | {"pv_kva": 2 * kva, "battery_kva": kva, "battery_kw": kva, "battery_kwh": 2 * kva}
                | {"soc_initial": 0.5, "soc_min": 0.1, "eta_charge": 0.95, "eta_discharge": 0.95}
            ]
    return []


def _voltage_limits(case: Case) -> tuple[list[str], float, float]:
    """The usual limits, widened where the feeder breaks them with every unit switched off."""
    try:
        voltage, when = replay(case, Dispatch.idle(case)), "With the units off"
    except SolverError:
        voltage = case.feeder.base_case_voltage[None]
        when = "The power flow fails under these profiles, so lower them. At the file's own load"
    limited, usual = case.limited, case.settings
    if not len(limited):
        return ["The feeder has no loads or units."], usual.voltage_min_pu, usual.voltage_max_pu
    pu = np.abs(limited.across(voltage)) / limited.nominal_v
    lowest, highest = (
        case.feeder.terminal_label(limited.plus[k], limited.minus[k])
        for k in (pu.min(axis=0).argmin(), pu.max(axis=0).argmax())
    )
    notes = [
        f"{when}, voltages range from {pu.min():.3f} pu (at {lowest})"
        f" to {pu.max():.3f} pu (at {highest})."
    ]
    low = min(usual.voltage_min_pu, max(0, math.floor(100 * (pu.min() - VOLTAGE_MARGIN_PU)) / 100))
    high = max(usual.voltage_max_pu, math.ceil(100 * (pu.max() + VOLTAGE_MARGIN_PU)) / 100)
    if (low, high) != (usual.voltage_min_pu, usual.voltage_max_pu):
        notes.append(
            f"The limits are therefore {low:g} to {high:g} pu. The usual"
            f" {usual.voltage_min_pu:g} to {usual.voltage_max_pu:g} may be infeasible."
        )
    return notes, low, high


def _path_from(folder: Path, path: Path) -> str:
    """Relative where the two lie close enough to be moved together."""
    folder, path = folder.resolve(), path.parent.resolve() / path.name
    is_near = any(path.is_relative_to(p) for p in (folder, *folder.parents[:2]) if p != p.parent)
    return (Path(os.path.relpath(path, folder)) if is_near else path).as_posix()


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)


def _csv(table: pd.DataFrame) -> str:
    """A space in front keeps a spreadsheet from running a name such as =1+1."""
    guarded = {
        column: [f" {cell}" if cell[0] in "=+-@" else cell for cell in table[column]]
        for column in ("name", "bus")
        if column in table
    }
    return table.assign(**guarded).to_csv(index=False, lineterminator="\n", float_format="%.10g")
