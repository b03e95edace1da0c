"""Each convex treatment of simultaneous charging and discharging (SCD), on IEEE-13."""

from derdispatch.app.scenario import scd_case
from derdispatch.methods.paper import scd
from derdispatch.methods.paper.relaxation import Relaxation
from studies.one_battery import record
from support.project import Tables, read_params, write_results
from support.runner import run_all


def treat(pv_kva: float, horizon_steps: int, alphas: list[float]) -> list[Tables]:
    case = scd_case(pv_kva).with_settings(horizon_steps=horizon_steps)
    first, second = scd.two_step(case)
    simplified = scd.simplified_battery(case)
    relaxation = Relaxation(case)
    sweep = [record(case, relaxation.solve(alpha=alpha), "sweep")["runs"] for alpha in alphas]
    return [
        record(case, scd.plain(case), "no penalty"),
        record(case, scd.penalty(case), "penalty"),
        record(case, scd.large_alpha(case), "large penalty"),
        record(case, first, "two-step, run 1"),
        record(case, second, "two-step, run 2"),
        record(case, simplified.relaxed, "simplified battery"),
        *({"alphas": run} for run in sweep),
    ]


def main() -> None:
    params = read_params("scd")
    tasks = [params | {"pv_kva": pv_kva} for pv_kva in params["pv_kva"]]
    results = run_all(treat, tasks, **read_params("dask"))
    write_results("scd", (tables for result in results for tables in result))


if __name__ == "__main__":
    main()
