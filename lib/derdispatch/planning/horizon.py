"""The receding horizon: solve, apply the first step to a plant, carry the charge, repeat."""

import math
import os
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import xarray as xr

from derdispatch.errors import InputError, SolverError
from derdispatch.files.results.journal import Journal, journal_path
from derdispatch.interrupts import interruptible
from derdispatch.model.breaches import limits_reached
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch, Method, Solution
from derdispatch.model.powerflow import replay
from derdispatch.model.result import voltage_of
from derdispatch.model.steps import StepRecord, one_step, stacked
from derdispatch.planning.closed_loop import closed_loop_dataset
from derdispatch.planning.judge import to_dataset
from derdispatch.plants.plant import Plant, make_plant
from derdispatch.plants.validate import voltage_error_pu

LAST_PLAN = "the last feasible plan"
NETWORK_LIMITS = ("lower voltage limit", "upper voltage limit", "line limit")


def simulate(
    case: Case,
    steps: int,
    method: str | Method = "certified",
    plant: str = "opendss",
    *,
    journal: str | os.PathLike[str] | None = None,
    progress: Callable[[StepRecord], None] | None = None,
) -> xr.Dataset:
    """Run `steps` steps in closed loop, and return what was applied.

    Each step solves `horizon_steps` rows, or fewer where the profiles end, with `final_soc` held
    at the end of that horizon. A step with no feasible answer holds a safe set-point and is
    flagged in `held`. `plant` is `opendss`, `gridlabd` or `pandapower`.

    With a folder as `journal`, each step is kept there, and a later call with the same case,
    method and plant goes on from it. `progress` is called with each step's record.
    """
    rows = len(case.profiles.time) - case.start
    if not 1 <= steps <= rows:
        raise InputError(f"steps is {steps}; it must be from 1 to the {rows} rows of the profiles")
    path = None
    if journal is not None:
        name = method if isinstance(method, str) else type(method).__qualname__
        path = journal_path(Path(journal), case, name, plant)
    if isinstance(method, str):
        from derdispatch.planning.solve import make_method

        method = make_method(method)

    with ExitStack() as stack:
        kept = stack.enter_context(closing(Journal(path)))
        records, plan = kept.read(steps)
        simulator = stack.enter_context(make_plant(plant, case))
        soc_kwh = case.soc_initial_kwh
        for step in range(steps):
            window = case.window(case.start + step, soc_kwh)
            if step == len(records):
                with interruptible():
                    record, plan = _run_step(step, window, method, simulator, plan)
                kept.append(record, plan)
                records.append(record)
            soc_kwh = Dispatch(*records[step].applied[:, None]).soc_kwh(window)[0]
            if progress is not None:
                progress(records[step])
    return closed_loop_dataset(case, records, plant)


def _run_step(
    step: int, window: Case, method: Method, plant: Plant, plan: np.ndarray | None
) -> tuple[StepRecord, np.ndarray | None]:
    """The step's record, and what is left after it of the last feasible plan, (4, steps, units)."""
    started = perf_counter()
    solution = _attempt(method, window)
    result = to_dataset(window, solution)
    seconds, attrs = perf_counter() - started, result.attrs

    solved = attrs["status"] in ("optimal", "feasible")
    messages = [*attrs["violations"].splitlines(), *solution.notes]
    voltage: np.ndarray | None
    if solved and solution.dispatch is not None:
        plan, held = stacked(solution.dispatch), ""
        now, applied = _first_step(window, plan)
        voltage = (voltage_of(result) if solution.voltage is None else solution.voltage)[:1]
    else:
        held, now, applied, voltage = _safe_set_point(window, solution, plan)
        if held != LAST_PLAN:
            plan = None  # the charge has left that plan's path
        messages = messages or [attrs["notes"].rpartition("\n")[2] or "The method gave no answer."]

    notes, plant_losses_kw, error_pu = list(solution.notes), math.nan, math.nan
    if voltage is not None:
        try:
            observed = plant.replay(now, applied)
            plant_losses_kw = observed.losses_kw[0]
            error_pu = voltage_error_pu(now, voltage, observed.voltage)[0]
        except SolverError as error:
            messages.append(str(error))
            notes.append("The plant gave no answer.")
    measures = {
        "horizon_objective": attrs["objective_value"],
        "horizon_lower_bound": attrs["lower_bound"],
        "horizon_gap_percent": attrs["gap_percent"],
        "horizon_losses_kwh": attrs["losses_kwh"],
        "step_solve_seconds": seconds,
        "step_solver_seconds": solution.solver_seconds,
        "step_build_seconds": solution.build_seconds,
        "plant_losses_kw": plant_losses_kw,
        "plant_voltage_error_pu": error_pu,
    }
    record = StepRecord(
        step=step,
        status=attrs["status"],
        method=solution.method,
        held_set_point=held,
        message=" ".join(messages),
        applied=stacked(applied)[:, 0],
        has_power_flow=voltage is not None,
        measures={name: float(value) for name, value in measures.items()},
        notes=notes,
        solvers=dict(solution.solvers),
        extras=_extras(result, solution) if solved else {},
    )
    return record, plan[:, 1:] if plan is not None and plan.shape[1] > 1 else None


def _attempt(method: Method, window: Case) -> Solution:
    """Whatever goes wrong in one solve, the run goes on. Bad input would fail every step."""
    try:
        return method.solve(window)
    except InputError:
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, SolverError) else f"{type(error).__name__}: {error}"
        return Solution("", None, notes=(cause,))


def _first_step(window: Case, set_points: np.ndarray) -> tuple[Case, Dispatch]:
    """The first step alone, with each battery stopped at the end of its range.

    A solver may overshoot by its tolerance, and the next horizon would then start out of range.
    """
    now, dispatch = one_step(window, Dispatch(*set_points), 0)
    units, soc_kwh, hours = window.units, window.soc_initial_kwh, window.step_hours
    stored_kwh = (soc_kwh - units.soc_min * units.battery_kwh).clip(0)
    room_kwh = (units.soc_max * units.battery_kwh - soc_kwh).clip(0)
    least, most = -room_kwh / units.eta_charge / hours, stored_kwh * units.eta_discharge / hours
    return now, replace(dispatch, battery_kw=dispatch.battery_kw.clip(least, most))


def _safe_set_point(
    window: Case, solution: Solution, plan: np.ndarray | None
) -> tuple[str, Case, Dispatch, np.ndarray | None]:
    """The first candidate that meets every limit in a power flow, or else the closest to it.

    None that exceeds a unit's rating is taken, and switching off never exceeds one.
    """
    nearest = solution.dispatch if solution.infeasible else None
    candidates = {
        "the least-violating dispatch": None if nearest is None else stacked(nearest),
        LAST_PLAN: plan,
        "PV at unity power factor": stacked(Dispatch.unity_power_factor(window)),
        "every unit off": stacked(Dispatch.idle(window)),
    }
    best, least_excess = None, math.inf
    for name, set_points in candidates.items():
        if set_points is None:
            continue
        now, dispatch = _first_step(window, set_points)
        try:
            voltage = replay(now, dispatch)
        except SolverError:
            continue
        broken = limits_reached(now, dispatch, voltage).query("broken")
        # The charge is within its range by now, so what is left of that kind is the final rule.
        if not (broken["kind"].isin(NETWORK_LIMITS) | (broken["units"] == "kWh")).all():
            continue
        network = broken[broken["kind"].isin(NETWORK_LIMITS)]
        excess = (network["excess"] / network["bound"]).to_numpy().max(initial=0)
        if excess < least_excess:
            best, least_excess = (name, now, dispatch, voltage), excess
    return best or ("every unit off", now, dispatch, None)


def _extras(result: xr.Dataset, solution: Solution) -> dict[str, tuple[Any, ...]]:
    """The method's scalars as `step_<name>`, and the first step of its series."""
    extras: dict[str, tuple[Any, ...]] = {}
    for name in (*solution.extras, "nodal_price_p", "nodal_price_q"):
        if name not in result.variables or result[name].dtype.kind not in "biuf":
            continue
        variable = result[name]
        if not variable.dims:
            extras[f"step_{name}"] = (), variable.item(), variable.attrs
        elif variable.dims[0] == "time":
            extras[name] = variable.dims[1:], variable.to_numpy()[0].copy(), variable.attrs
    return extras
