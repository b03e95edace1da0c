"""What the paper does not ask: physical losses, the SDP, and other fleets."""

import pandas as pd

from derdispatch.app.scenario import FLEET_SEED, paper_fleet, with_tables
from derdispatch.methods.nlp.coupled import CoupledNlp
from derdispatch.methods.paper.relaxation import Relaxation
from derdispatch.methods.paper.relaxed import Unsolved
from derdispatch.methods.paper.socp_nlp import SocpNlp
from studies.four_cases import headline, named_case, solved
from support.project import Tables, read_params, write_results
from support.runner import run_all

RATINGS = ["pv_kva", "battery_kva", "battery_kw", "battery_kwh"]


def compare_bounds(name: str, horizon_steps: int) -> Tables:
    """On each loss objective: the two relaxations' bounds, and Ipopt's dispatch."""
    paper = named_case(name, horizon_steps)
    rows = []
    for objective in ("paper_losses", "losses"):
        case = paper.with_settings(objective=objective)
        _, best = solved(CoupledNlp(), case)
        row = {"case": name, "objective": objective, "nlp_status": best.status}
        row |= {"nlp_kwh": best.objective_value}
        for cones in ("socp", "sdp"):
            try:
                row[f"{cones}_bound_kwh"] = Relaxation(case, cones).solve(alpha=0).lower_bound
            except Unsolved:
                row[f"{cones}_bound_kwh"] = None
        rows.append(row)
    _, result = solved(SocpNlp(workers=1), paper)
    dispatch = pd.DataFrame([{"case": name, **headline(result)}])
    return {"bounds": pd.DataFrame(rows), "paper_dispatch": dispatch}


def try_fleet(name: str, horizon_steps: int, seed: int, ratings_for_each: str) -> Tables:
    """The paper's method with the units elsewhere, or with a bus's phases sharing one rating."""
    case = named_case(name, horizon_steps)
    fleet = paper_fleet(case.feeder, seed)
    if ratings_for_each == "bus":
        fleet[RATINGS] = fleet[RATINGS].div(fleet.groupby("bus").bus.transform("size"), axis=0)
    _, result = solved(SocpNlp(workers=1), with_tables(case, fleet))
    row = {"case": name, "seed": seed, "ratings_for_each": ratings_for_each, "units": len(fleet)}
    row |= {"infeasibility_proven": bool(result.infeasibility_proven)}
    return {"fleets": pd.DataFrame([{**row, **headline(result)}])}


def main() -> None:
    params, cluster = read_params("beyond"), read_params("dask")
    short = {"horizon_steps": params["horizon_steps"]}
    fleets = [(name, FLEET_SEED, "bus") for name in params["cases"]]
    fleets += [
        (name, seed, "phase") for seed in range(params["placements"]) for name in params["cases"]
    ]
    tasks = [{"study": compare_bounds, "name": name} for name in params["cases"]]
    tasks += [
        {"study": try_fleet, "name": name, "seed": seed, "ratings_for_each": owner}
        for name, seed, owner in fleets
    ]
    parts = run_all(lambda study, **task: study(**task, **short), tasks, **cluster)
    write_results("beyond", parts)


if __name__ == "__main__":
    main()
