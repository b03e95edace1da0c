"""The exact baseline for the IEEE-13 study: one binary for each step."""

from derdispatch.app.scenario import scd_case
from derdispatch.methods.paper.scd import misocp
from studies.one_battery import record
from support.project import Tables, read_params, write_results
from support.runner import run_all


def solve_exactly(
    pv_kva: float, horizon_steps: int, time_limit_seconds: float, gap: float
) -> Tables:
    case = scd_case(pv_kva).with_settings(horizon_steps=horizon_steps)
    exact = misocp(case, time_limit_s=time_limit_seconds, gap=gap)
    proof = {"status": str(exact.status), "gap_percent": exact.gap_percent}
    return record(case, exact.relaxed, "MISOCP", **proof)


def main() -> None:
    study = read_params("scd")
    common = {"horizon_steps": study["horizon_steps"], **read_params("misocp")}
    tasks = [{"pv_kva": pv_kva, **common} for pv_kva in study["pv_kva"]]
    write_results("misocp", run_all(solve_exactly, tasks, **read_params("dask")))


if __name__ == "__main__":
    main()
