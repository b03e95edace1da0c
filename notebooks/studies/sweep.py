"""The gap of the paper's method as the solar power varies, at base load."""

import pandas as pd

from derdispatch.app.scenario import paper_case
from derdispatch.methods.paper.socp_nlp import SocpNlp
from studies.four_cases import headline, solved
from support.project import Tables, read_params, write_results
from support.runner import run_all


def solve_point(solar_percent: float, horizon_steps: int) -> Tables:
    case = paper_case(solar=solar_percent / 100).with_settings(horizon_steps=horizon_steps)
    _, result = solved(SocpNlp(workers=1), case)
    penetration = 100 * case.pv_available_kw.sum() / (case.load_va.real.sum() / 1e3)
    point = {"solar_percent": solar_percent, "penetration_percent": penetration}
    return {"points": pd.DataFrame([{**point, **headline(result)}])}


def main() -> None:
    levels = read_params("sweep")["solar_percent"]
    tasks = [{"solar_percent": level, **read_params("paper")} for level in levels]
    write_results("sweep", run_all(solve_point, tasks, **read_params("dask")))


if __name__ == "__main__":
    main()
