"""What a result is judged against: two baselines, and its replay in OpenDSS."""

from typing import Any

import numpy as np
import xarray as xr

from derdispatch.errors import DerdispatchError, InputError, SolverError
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch
from derdispatch.model.objectives import head_kw, losses_kw
from derdispatch.model.powerflow import replay
from derdispatch.model.result import dispatch_of, voltage_of
from derdispatch.model.steps import one_step
from derdispatch.plants.validate import validate

BASELINES = {
    "doing nothing": Dispatch.idle,
    "PV at unity power factor": Dispatch.unity_power_factor,
}
BASELINE_UNITS = {
    "losses_kw": "kW",
    "head_kw": "kW",
    "lowest_voltage_pu": "pu",
    "highest_voltage_pu": "pu",
}


def with_context(result: xr.Dataset, case: Case) -> xr.Dataset:
    """The result with the baselines, the price and the OpenDSS replay added, once."""
    if "pv_kw" not in result or "baseline" in result.coords:
        return result
    case = covering(case, result)
    measures = np.array([_measure(case, baseline(case)) for baseline in BASELINES.values()])
    variables: dict[str, Any] = {
        f"baseline_{name}": (("baseline", "time"), measures[:, k], {"units": units})
        for k, (name, units) in enumerate(BASELINE_UNITS.items())
    }
    if case.profiles.price is not None:
        variables["price"] = "time", case.column("price"), {"units": "currency/kWh"}
    result = result.assign_coords(baseline=list(BASELINES)).assign(variables)
    return result.assign_attrs(_opendss_replay(result, case))


def covering(case: Case, result: xr.Dataset) -> Case:
    """The case with the result's steps as its horizon; a closed-loop run has its own count."""
    case = case.with_settings(horizon_steps=result.sizes["time"])
    same = (
        case.time.equals(result.indexes["time"])
        and list(case.units.name) == result["unit"].to_numpy().tolist()
        and case.feeder.size == result.sizes["node"]
    )
    if not same:
        raise InputError("the result is not of this case: their times, units or nodes differ")
    return case


def _measure(case: Case, dispatch: Dispatch) -> np.ndarray:
    """The rows of BASELINE_UNITS over time; NaN at a step with no power flow."""
    try:
        voltage = replay(case, dispatch)
    except SolverError:
        voltage = np.full((case.steps, case.feeder.size), np.nan, dtype=complex)
        for step in range(case.steps):
            try:
                voltage[step] = replay(*one_step(case, dispatch, step))[0]
            except SolverError:
                continue
    pu = np.abs(case.limited.across(voltage)) / case.limited.nominal_v
    span = [pu.min(axis=1), pu.max(axis=1)] if pu.size else [np.full(case.steps, np.nan)] * 2
    return np.array([losses_kw(case.feeder, voltage), head_kw(case.feeder, voltage), *span])


def _opendss_replay(result: xr.Dataset, case: Case) -> dict[str, Any]:
    """A replay that cannot run is reported, and does not cost the user the result."""
    try:
        check = validate(case, dispatch_of(result), voltage_of(result), "opendss")
    except DerdispatchError as error:
        return {"opendss_replay": "not run", "opendss_message": str(error)}
    return {
        "opendss_replay": "agrees" if check.passed else "disagrees",
        "opendss_message": "" if check.passed else f"The worst place is {check.worst_at}.",
        "opendss_voltage_error_pu": float(check.worst_error_pu),
        "opendss_losses_kwh": float(check.losses_kw.sum() * case.step_hours),
    }
