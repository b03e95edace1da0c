"""One horizon of the paper's method in each of the four cases, replayed in every simulator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from derdispatch.errors import SolverError
from derdispatch.methods.paper.socp_nlp import SocpNlp
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch
from derdispatch.model.objectives import losses_kw
from derdispatch.model.powerflow import replay
from derdispatch.model.result import SET_POINTS
from derdispatch.plants.plant import PLANTS, make_plant
from derdispatch.plants.validate import validate
from studies.four_cases import CASE_NAMES, headline, named_case, solved
from support.project import Tables, read_params, write_results
from support.runner import run_all

CORRUPTION_KVAR = 5.0


def solve_case(name: str, horizon_steps: int) -> Tables:
    case = named_case(name, horizon_steps)
    solution, result = solved(SocpNlp(workers=1), case)
    if solution.dispatch is None or solution.voltage is None or result.violations:
        raise SolverError(f"case {name} is {result.status}: {result.violations or result.notes}")
    result = result.assign_coords(time=np.arange(case.steps)).rename(time="minute")
    unmanaged = replay(case, Dispatch.unity_power_factor(case))

    by_unit = [*SET_POINTS, *(f"socp_{name}" for name in SET_POINTS), "soc_kwh", "pv_available_kw"]
    totals = _table(result[["load_kw", "losses_kw", "lowest_voltage_pu", "highest_voltage_pu"]])
    totals["solar_kw"] = case.pv_available_kw.sum(axis=1)
    totals["unmanaged_losses_kw"] = losses_kw(case.feeder, unmanaged)
    unmanaged_pu = np.abs(unmanaged) / case.feeder.base_v
    totals["unmanaged_lowest_voltage_pu"] = unmanaged_pu.min(axis=1)
    worst = int(totals.unmanaged_lowest_voltage_pu.argmin())
    voltages = _table(result[["magnitude_pu"]].isel(minute=worst))
    tables = {
        "summary": pd.DataFrame([headline(result)]),
        "set_points": _table(result[by_unit].reset_coords(drop=True)).round(3),
        "totals": totals,
        "voltages": voltages.assign(unmanaged_pu=unmanaged_pu[worst]).round(6),
        "validation": _validation(case, solution.dispatch, solution.voltage),
    }
    return {key: table.assign(case=name) for key, table in tables.items()}


def _validation(case: Case, dispatch: Dispatch, voltage: np.ndarray) -> pd.DataFrame:
    """The NLP's own voltages against each simulator's, also with one set-point made wrong."""
    wrong_kvar = dispatch.pv_kvar.copy()
    wrong_kvar[:, -1] += CORRUPTION_KVAR
    trials = {0.0: dispatch, CORRUPTION_KVAR: replace(dispatch, pv_kvar=wrong_kvar)}
    tables = []
    for name in PLANTS:
        with make_plant(name, case) as plant:
            for corruption, trial in trials.items():
                check = validate(case, trial, voltage, plant)
                pu = np.abs(case.limited.across(check.voltage)) / case.limited.nominal_v
                columns = {
                    "plant": name,
                    "corruption_kvar": corruption,
                    "minute": np.arange(case.steps),
                    "voltage_error_pu": check.voltage_error_pu,
                    "tolerance_pu": check.tolerance_pu,
                    "losses_error_kw": check.losses_kw - check.expected_losses_kw,
                    "beyond_limits_pu": np.maximum(
                        case.settings.voltage_min_pu - pu, pu - case.settings.voltage_max_pu
                    ).max(axis=1, initial=0),
                }
                tables.append(pd.DataFrame(columns))
    return pd.concat(tables)


def _table(variables: xr.Dataset) -> pd.DataFrame:
    return variables.to_dataframe().reset_index()


def main() -> None:
    tasks = [{"name": name, **read_params("paper")} for name in CASE_NAMES]
    write_results("open_loop", run_all(solve_case, tasks, **read_params("dask")))


if __name__ == "__main__":
    main()
