"""Solver time against the horizon in case HH: the SOCP, the decoupled NLPs and the coupled NLP."""

import pandas as pd

from derdispatch.methods.nlp.coupled import CoupledNlp
from derdispatch.methods.nlp.decoupled import DecoupledNlp
from derdispatch.methods.paper.relaxation import Relaxation
from derdispatch.model.dispatch import Solution
from derdispatch.planning.judge import to_dataset
from studies.four_cases import named_case, solved
from support.project import Tables, read_params, write_results
from support.runner import run_all

MINUTES_BETWEEN_WINDOWS = 10


def time_horizon(horizon_steps: int, repeats: int, coupled_repeats: int) -> Tables:
    """Each repeat is another window of the profiles, and nothing starts from an earlier one."""
    case = named_case("HH", horizon_steps, repeats * MINUTES_BETWEEN_WINDOWS)
    relaxation, decoupled = Relaxation(case), DecoupledNlp(workers=1)
    rows = []
    for repeat in range(repeats):
        window = case.window(repeat * MINUTES_BETWEEN_WINDOWS)
        relaxed = relaxation.solve(window)
        steps = decoupled.solve(window, relaxed.dispatch)
        replayed = to_dataset(window, Solution("decoupled", steps.dispatch))
        runs = {
            "SOCP": (relaxed.solver_seconds, relaxed.status.solved, relaxed.lower_bound),
            "decoupled NLPs": (
                steps.solver_seconds,
                steps.solved.all() and replayed.status == "feasible",
                replayed.objective_value,
            ),
        }
        if repeat < coupled_repeats:
            _, result = solved(CoupledNlp(), window)
            converged = result.status == "feasible" and "not converge" not in result.notes
            runs["coupled NLP"] = result.solver_seconds, converged, result.objective_value
        rows += [(horizon_steps, repeat, problem, *run) for problem, run in runs.items()]
    columns = ["horizon_steps", "repeat", "problem", "solver_seconds", "solved", "objective_kwh"]
    return {"runs": pd.DataFrame(rows, columns=columns)}


def main() -> None:
    params = read_params("timing")
    tasks = [{"horizon_steps": steps} for steps in params.pop("horizons")]
    write_results("timing", run_all(time_horizon, [task | params for task in tasks], workers=1))


if __name__ == "__main__":
    main()
