"""The theorem's conditions for each objective, and cases where C3 and A1 fail."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from derdispatch.app.scenario import scd_case
from derdispatch.methods.paper.conditions import check_conditions
from derdispatch.methods.paper.relaxation import Relaxation
from derdispatch.methods.paper.relaxed import Relaxed
from derdispatch.methods.paper.scd import large_alpha, second_run
from derdispatch.model.case import Case
from support.project import Tables, read_params, write_results
from support.runner import run_all

OBJECTIVES = (
    "paper_losses",
    "voltage_deviation",
    "head_tracking",
    "degradation",
    "battery_tracking",
    "soc_tracking",
)
SWING_KW = 30.0
SMALL_INVERTER_KVA = 40.0


def study_case(objective: str, horizon_steps: int) -> Case:
    """The IEEE-13 study. Both references ask the battery to absorb power, and later to give it."""
    case = scd_case(pv_kva=100).with_settings(objective=objective, horizon_steps=horizon_steps)
    rows = case.profiles
    swing_kw = -SWING_KW * np.cos(np.pi * np.arange(len(rows.time)) / horizon_steps)
    net_kw = rows.load * case.feeder.loads.power_va.real.sum() / 1e3
    net_kw -= rows.solar * case.units.pv_kva.sum()
    return replace(case, profiles=replace(rows, fleet_kw=swing_kw, head_kw=net_kw - swing_kw))


def check_objective(objective: str, horizon_steps: int, soc_initial: list[float]) -> Tables:
    case = study_case(objective, horizon_steps)
    relaxation, tables = Relaxation(case), []
    for soc in soc_initial:
        window = case.window(0, soc * case.units.battery_kwh)
        table = _conditions(window, relaxation.solve(window))
        tables.append(table.assign(objective=objective, soc_initial=soc))
    return {"conditions": pd.concat(tables)}


def drain(horizon_steps: int) -> Tables:
    """A full battery that is asked to empty, through an inverter below its power rating."""
    case = study_case("soc_tracking", horizon_steps)
    units = replace(case.units, battery_kva=np.array([SMALL_INVERTER_KVA]))
    case = replace(case, units=units).window(0, units.battery_kwh * units.soc_max)
    table = _conditions(case, Relaxation(case).solve())
    return {"drain": table.assign(inverter_kva=SMALL_INVERTER_KVA, rating_kw=units.battery_kw[0])}


def overfill(horizon_steps: int, alphas: list[float]) -> Tables:
    """A full battery that is asked to absorb power."""
    case = study_case("battery_tracking", horizon_steps)
    case = case.window(0, case.units.battery_kwh * case.units.soc_max)
    relaxation = Relaxation(case)
    # The horizon is short enough to try every choice of directions, which is the exact MISOCP.
    choices = product([False, True], repeat=case.steps)
    one_way = [relaxation.solve(alpha=0, discharging=np.array(c)[:, None]) for c in choices]
    exact_bound = np.array([relaxed.model_bound for relaxed in one_way], dtype=float).min()
    default = relaxation.solve()
    runs = [
        ("penalty", default),
        ("large penalty", large_alpha(case)),
        ("two-step", second_run(relaxation, case, default)),
        ("exact", min(one_way, key=lambda relaxed: relaxed.objective)),
        *(("sweep", relaxation.solve(alpha=alpha)) for alpha in alphas),
    ]
    tables = []
    for treatment, relaxed in runs:
        values = {
            "treatment": treatment,
            "alpha": relaxed.alpha,
            "reference_kw": case.column("fleet_kw"),
            "objective": relaxed.objective,
            "exact_bound": exact_bound,
        }
        tables.append(_conditions(case, relaxed).assign(**values))
    return {"overfill": pd.concat(tables)}


def _conditions(case: Case, relaxed: Relaxed) -> pd.DataFrame:
    table = check_conditions(case, relaxed).to_dataframe().reset_index(drop=True)
    powers = {"charge_kw": relaxed.charge_kw[:, 0], "discharge_kw": relaxed.discharge_kw[:, 0]}
    return table.assign(minute=np.arange(case.steps), **powers)


def main() -> None:
    params = read_params("theorem")
    tasks = [{"study": overfill, **params.pop("overfill")}]
    tasks += [{"study": drain, "horizon_steps": params["horizon_steps"]}]
    tasks += [{"study": check_objective, "objective": name, **params} for name in OBJECTIVES]
    parts = run_all(lambda study, **task: study(**task), tasks, **read_params("dask"))
    write_results("theorem", parts)


if __name__ == "__main__":
    main()
