"""A solution of the IEEE-13 study, which has one battery, as tables."""

from typing import Any

import numpy as np
import pandas as pd

from derdispatch.methods.paper.relaxed import Relaxed
from derdispatch.model.case import Case
from derdispatch.model.objectives import objective_value
from derdispatch.model.powerflow import replay
from support.project import Tables


def record(case: Case, relaxed: Relaxed, treatment: str, **more: Any) -> Tables:
    key = {"pv_kva": case.units.pv_kva[0], "treatment": treatment, "alpha": relaxed.alpha}
    true_soc_kwh = relaxed.dispatch.soc_kwh(case)
    steps = {
        "minute": np.arange(case.steps),
        "charge_kw": relaxed.charge_kw[:, 0],
        "discharge_kw": relaxed.discharge_kw[:, 0],
        "soc_kwh": relaxed.soc_kwh[:, 0],
        "true_soc_kwh": true_soc_kwh[:, 0],
        "losses_kw": relaxed.step_objective / case.step_hours,
    }
    run = {
        "scd_kw": relaxed.scd_kw.max(),
        "soc_error_kwh": np.abs(relaxed.soc_kwh - true_soc_kwh).max(),
        "objective_kwh": relaxed.objective,
        "bound_kwh": relaxed.lower_bound,
        "replayed_kwh": objective_value(case, relaxed.dispatch, replay(case, relaxed.dispatch)),
        "solver": relaxed.solver,
        "solver_seconds": relaxed.solver_seconds,
    }
    return {"steps": pd.DataFrame(key | steps), "runs": pd.DataFrame([key | run | more])}
