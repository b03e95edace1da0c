"""Limits that hold although the forecast misses: move each inwards by what the corners add."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from derdispatch import progress
from derdispatch.model.breaches import describe_violations, limit_columns, violation
from derdispatch.model.case import MOVING_CONTROLS, Case
from derdispatch.model.dispatch import Solution
from derdispatch.model.limits import TOLERANCE
from derdispatch.model.objectives import objective_value
from derdispatch.model.powerflow import replay
from derdispatch.planning.outcomes import Field, Outcome, corners, draws

MAX_ROUNDS = 12
DRAWS = 200
# A margin that fell short grows by this share more than the shortfall, which ends the rounds soon.
OVERSHOOT = 0.5
CLEARANCE = 5 * TOLERANCE


def hedge(case: Case, nominal: Solution, plan: Callable[[Case], Solution]) -> Solution:
    """From the answer to the forecast alone, one whose limits also hold at the corners.

    The first one's bound stays, as the margins only take dispatches away.
    """
    if nominal.dispatch is None or nominal.infeasible:
        return nominal
    solution, spent = nominal, []
    margins: dict[str, np.ndarray] = {}
    with Field(case) as field:
        for turn in range(MAX_ROUNDS + 1):
            assert solution.dispatch is not None
            held = case.at(solution.positions)
            voltage = replay(held, solution.dispatch, solution.voltage)
            missed = {
                corner: field.run_with_error(held, solution.dispatch, *corner, voltage)
                for corner in corners(case)
            }
            broken = sum(violation(o.case, o.voltage) for o in missed.values()) > 0
            if not np.any(broken) or solution.infeasible or turn == MAX_ROUNDS:
                break
            if progress.time_is_up():
                return replace(nominal, dispatch=None)
            progress.report("allowing for forecast error", f"round {turn + 1}")
            margins = _margins(held, voltage, list(missed.values()), margins)
            spent.append(plan(_narrowed(held, margins)))
            if spent[-1].dispatch is None:
                break
            solution = spent[-1]

    assert solution.dispatch is not None
    breaches = tuple(line for corner, o in missed.items() for line in _breaches(corner, o))
    first = case.at(nominal.positions)
    cost = objective_value(held, solution.dispatch, voltage) - objective_value(
        first, nominal.dispatch, replay(first, nominal.dispatch, nominal.voltage)
    )
    return replace(
        solution,
        infeasible=solution.infeasible or bool(breaches),
        infeasibility_proven=False,
        broken_elsewhere=breaches,
        lower_bound=nominal.lower_bound,
        no_bound_reason=nominal.no_bound_reason,
        bound_at_positions=None,
        forecast_error_cost=cost,
    ).after(*(other for other in (nominal, *spent) if other is not solution))


def share_held(case: Case, solution: Solution) -> float:
    """Of seeded outcomes inside the box, the share in which every step holds every limit."""
    assert solution.dispatch is not None
    case, held = case.at(solution.positions), 0
    with Field(case) as field:
        for k, shares in enumerate(draws(case, DRAWS)):
            if progress.time_is_up():
                return np.nan
            progress.report("trying outcomes of the forecast", f"{k + 1} of {DRAWS}")
            outcome = field.run_with_error(case, solution.dispatch, *shares, solution.voltage)
            held += not violation(outcome.case, outcome.voltage).any()
    return held / DRAWS


def _narrowed(case: Case, margins: dict[str, np.ndarray]) -> Case:
    """Only the first answer's bound is of use, so no effort goes into another."""
    trial = case.is_trial or case.controls in MOVING_CONTROLS
    return replace(case.but(proof="quick"), margins=margins, is_trial=trial)


def _margins(
    case: Case, voltage: np.ndarray, outcomes: list[Outcome], earlier: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """They never shrink, so the rounds cannot cycle."""
    margins = {}
    for k, limit in enumerate(case.limits):
        worst = np.fmax.reduce([o.case.limits[k].excess(o.voltage) for o in outcomes])
        counts = np.isfinite(worst)
        added = np.subtract(worst, limit.excess(voltage), out=np.zeros_like(worst), where=counts)
        if earlier:
            added += OVERSHOOT * np.where(counts, worst, 0).clip(min=0)
        margin = np.where(added > 0, added + CLEARANCE, 0) * limit.scale
        margin = np.maximum(margin, earlier.get(limit.name, 0))
        # Where the corners lie further apart than the limits, the middle is the best place.
        width = np.where(
            np.isfinite(limit.low) | (limit.name == "head"), limit.high - limit.low, limit.high
        )
        margins[limit.name] = margin / np.maximum(margin.sum(axis=0) / (0.99 * width + 1e-12), 1)
    return margins


def _breaches(corner: tuple[float, float], outcome: Outcome) -> list[str]:
    case, voltage = outcome.case, outcome.voltage
    load, sun = (f"{100 * share:g} %" for share in corner)
    where = f"With the load at {load} and the sun at {sun} of their forecasts"
    if (lost := np.isnan(voltage).any(axis=1)).any():
        return [f"{where}, the feeder has no steady state at {case.time[lost][0]}."]
    reached = pd.DataFrame(limit_columns(case, outcome.dispatch, voltage))
    return [f"{where}, t{line[1:]}" for line in describe_violations(reached, case.time)]
