"""The coupled NLP in the paper's own lifted variables, against the horizon, in case HH."""

from dataclasses import asdict

import pandas as pd

from derdispatch.methods.paper.lifted import solve_lifted
from studies.four_cases import named_case
from support.project import Tables, read_params, write_results
from support.runner import run_all


def try_horizon(horizon_steps: int, time_limit_seconds: float) -> Tables:
    result = solve_lifted(named_case("HH", horizon_steps), time_limit_seconds)
    row = {"horizon_steps": horizon_steps, "solved": result.status.solved, **asdict(result)}
    return {"runs": pd.DataFrame([row])}


def main() -> None:
    params = read_params("lifted")
    tasks = [{"horizon_steps": steps} for steps in params.pop("horizons")]
    write_results("lifted", run_all(try_horizon, [task | params for task in tasks], workers=1))


if __name__ == "__main__":
    main()
