"""Replay a method's answer in the power flow, judge it, and lay it out as a Dataset."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from derdispatch import __version__
from derdispatch.errors import SolverError
from derdispatch.model.breaches import describe_violations, limits_reached
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch, Solution
from derdispatch.model.objectives import head_kw, losses_kw, objective_value
from derdispatch.model.powerflow import replay
from derdispatch.model.result import FORMAT_VERSION, SET_POINTS
from derdispatch.model.settings import OBJECTIVE_UNITS

OPTIMAL_GAP_PERCENT = 0.1
# A dispatch meets its limits only to a tolerance, so it may undercut a true bound by this much.
BOUND_TOLERANCE = 1e-5


def to_dataset(case: Case, solution: Solution, seconds: float = 0.0) -> xr.Dataset:
    """The finished result. A failed one has attributes and no variables."""
    attrs: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "status": "infeasible" if solution.infeasibility_proven else "failed",
        "method": solution.method,
        "objective": case.settings.objective,
        "objective_units": OBJECTIVE_UNITS[case.settings.objective],
        "objective_value": math.nan,
        "lower_bound": math.nan,
        "gap_percent": math.nan,
        "no_bound_reason": solution.no_bound_reason or "",
        "losses_kwh": math.nan,
        "infeasibility_proven": int(solution.infeasibility_proven),
        "violations": "",
        "solve_seconds": seconds,
        "solver_seconds": solution.solver_seconds,
        "build_seconds": solution.build_seconds,
        "solvers": json.dumps(dict(solution.solvers)),
        "derdispatch_version": __version__,
        "feeder": case.feeder.name,
        "step_hours": case.step_hours,
        "settings": json.dumps(case.settings.as_dict() | {"controls": case.controls}),
        "notes": "\n".join(dict.fromkeys((*case.feeder.notes, *case.notes, *solution.notes))),
    }
    if solution.dispatch is None:
        return xr.Dataset(attrs=attrs)
    try:
        voltage = replay(case, solution.dispatch, solution.voltage)
    except SolverError as error:
        return xr.Dataset(attrs=attrs | {"notes": f"{attrs['notes']}\n{error}".strip()})

    reached = limits_reached(case, solution.dispatch, voltage)
    value = objective_value(case, solution.dispatch, voltage)
    attrs["objective_value"] = value
    attrs["losses_kwh"] = float(
        losses_kw(case.feeder, voltage, case.positions).sum() * case.step_hours
    )
    if reached.broken.any():
        attrs["status"] = "infeasible" if solution.infeasible else "failed"
        attrs["violations"] = "\n".join(describe_violations(reached, case.time))
        attrs["no_bound_reason"] = "the dispatch breaks a limit"
    else:
        attrs |= {"infeasibility_proven": 0} | _judge(case, value, solution)

    variables = _state(case, solution.dispatch, voltage) | _limit_variables(reached)
    if solution.nodal_price is not None:
        unit = attrs["objective_units"]
        for name, part, drawn in (("p", np.real, "kWh"), ("q", np.imag, "kvarh")):
            price = part(solution.nodal_price) / case.step_hours
            variables[f"nodal_price_{name}"] = ("time", "node"), price, {"units": f"{unit}/{drawn}"}
    return xr.Dataset(variables | dict(solution.extras), _coordinates(case), attrs)


def _judge(case: Case, value: float, solution: Solution) -> dict[str, Any]:
    bound = solution.lower_bound
    if bound is None or not math.isfinite(bound):
        reason = solution.no_bound_reason or f"the method {solution.method} proves none"
        return {"status": "feasible", "no_bound_reason": reason}
    if bound > value + BOUND_TOLERANCE * max(abs(value), 1.0):
        reason = "the method's bound exceeds the replayed objective, so it cannot be trusted"
        return {"status": "feasible", "no_bound_reason": reason}
    if bound < 0 < value and case.settings.objective in ("losses", "paper_losses"):
        return {"status": "feasible", "no_bound_reason": "the bound found is below zero losses"}
    bound = min(bound, value)
    gap = 0.0 if bound == value else 100 * (value - bound) / max(abs(value), 1e-9)
    status = "optimal" if gap <= OPTIMAL_GAP_PERCENT else "feasible"
    return {"status": status, "lower_bound": bound, "gap_percent": gap, "no_bound_reason": ""}


def _state(case: Case, dispatch: Dispatch, voltage: np.ndarray) -> dict[str, Any]:
    feeder, loads, limited = case.feeder, case.feeder.loads, case.limited
    ratio = np.abs(loads.terminals.across(voltage)) / loads.rated_v
    load_kw = (case.load_va.real * ratio**loads.exponent)[:, loads.is_load].sum(axis=1) / 1e3
    pu = np.abs(limited.across(voltage)) / limited.nominal_v
    if not len(limited):
        pu = np.full((case.steps, 1), np.nan)
    by_unit, by_node, by_time = ("time", "unit"), ("time", "node"), ("time",)
    table: dict[str, tuple[tuple[str, ...], np.ndarray, str]]
    table = {name: (by_unit, getattr(dispatch, name), unit) for name, unit in SET_POINTS.items()}
    table |= {
        "soc_kwh": (by_unit, dispatch.soc_kwh(case), "kWh"),
        "pv_available_kw": (by_unit, case.pv_available_kw, "kW"),
        "magnitude_v": (by_node, np.abs(voltage), "V"),
        "magnitude_pu": (by_node, np.abs(voltage) / feeder.base_v, "pu"),
        "angle_deg": (by_node, np.angle(voltage, deg=True), "degree"),
        "lowest_voltage_pu": (by_time, pu.min(axis=1), "pu"),
        "highest_voltage_pu": (by_time, pu.max(axis=1), "pu"),
        "losses_kw": (by_time, losses_kw(feeder, voltage, case.positions), "kW"),
        "head_kw": (by_time, head_kw(feeder, voltage), "kW"),
        "load_kw": (by_time, load_kw, "kW"),
    }
    return {name: (dims, values, {"units": unit}) for name, (dims, values, unit) in table.items()}


def _limit_variables(reached: pd.DataFrame) -> dict[str, Any]:
    """The table of binding and broken limits. Each row's numbers are in its `limit_units`."""
    columns = {name: reached[name].to_numpy() for name in reached}
    return {
        f"limit_{name}": ("limit", values.astype(str) if values.dtype == object else values)
        for name, values in columns.items()
    }


def _coordinates(case: Case) -> dict[str, Any]:
    units, feeder = case.units, case.feeder
    return {
        "time": case.time,
        "unit": np.array(units.name, dtype=str),
        "unit_bus": ("unit", np.array(units.bus, dtype=str)),
        "unit_phase": ("unit", np.array(units.phase, dtype=str)),
        "node": np.array([f"{bus}.{number}" for bus, number in feeder.node_index], dtype=str),
        "bus": ("node", np.array(feeder.node_bus, dtype=str)),
        "node_number": ("node", feeder.node_number),
    }
