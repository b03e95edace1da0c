"""The paper's Table II as cases, and one checked solve of a case."""

from collections.abc import Mapping
from time import perf_counter
from typing import Any

import xarray as xr

from derdispatch.app.scenario import PAPER_CASES, paper_case
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Method, Solution
from derdispatch.planning.judge import to_dataset

CASE_NAMES = tuple(name.upper() for name in PAPER_CASES)
_HEADLINE = (
    "method",
    "status",
    "objective_value",
    "lower_bound",
    "gap_percent",
    "losses_kwh",
    "solve_seconds",
    "solver_seconds",
    "build_seconds",
)


def named_case(name: str, horizon_steps: int, receding_steps: int = 1, **settings: Any) -> Case:
    """Case LL, HL, LH or HH, with profiles that leave each receding step a full horizon."""
    load, solar = PAPER_CASES[name.lower()]
    case = paper_case(load, solar, minutes=horizon_steps + receding_steps)
    return case.with_settings(horizon_steps=horizon_steps, **settings)


def solved(method: Method, case: Case) -> tuple[Solution, xr.Dataset]:
    """A method's own answer, and the result of replaying it."""
    started = perf_counter()
    solution = method.solve(case)
    result = to_dataset(case, solution)
    result.attrs["solve_seconds"] = perf_counter() - started
    return solution, result


def headline(result: xr.Dataset) -> Mapping[str, Any]:
    """A result as one row of a table, with the single numbers that its method added."""
    added = {str(name): value.item() for name, value in result.items() if value.ndim == 0}
    return {name: result.attrs[name] for name in _HEADLINE} | added
