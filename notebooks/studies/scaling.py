"""Time of the three methods as the horizon, the fleet and the feeder grow."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from derdispatch.app.scenario import paper_fleet, with_tables
from derdispatch.files.feeders.opendss import read_feeder
from derdispatch.methods.certified.method import Certified
from derdispatch.methods.nlp.coupled import CoupledNlp
from derdispatch.methods.paper.socp_nlp import SocpNlp
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Method
from derdispatch.model.feeder import Feeder
from studies.four_cases import headline, named_case, solved
from support.project import Tables, read_params, write_results
from support.runner import run_all

METHODS: dict[str, tuple[Callable[[], Method], str]] = {
    "socp-nlp": (partial(SocpNlp, workers=1), "paper_losses"),
    "nlp": (CoupledNlp, "losses"),
    "certified": (Certified, "losses"),
}
# A small fleet cannot hold 0.95 pu, and the sizes must differ in nothing but size.
WIDE_LIMITS = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1}
TOTAL_LOAD_KW = 3500
LONGEST_PATH_KM = 6


def synthetic_feeder(buses: int, seed: int = 0) -> Feeder:
    """A random three-phase tree at 12.47 kV with the same total load and reach at every size."""
    rng = np.random.RandomState(seed)
    parents = [rng.randint(k // 2, k) for k in range(1, buses + 1)]
    depth = [0]
    for parent in parents:
        depth.append(depth[parent] + 1)
    names = [0, *(1 + rng.permutation(buses))]
    kw = rng.uniform(0.2, 1, (buses, 3)) * [1.2, 0.8, 1]
    kw *= TOTAL_LOAD_KW / kw.sum()
    script = [
        "new circuit.synthetic bus1=head basekv=12.47 pu=1 r1=0 x1=1e-4 r0=0 x0=1e-4",
        "new linecode.overhead nphases=3 units=km r1=0.19 x1=0.39 r0=0.48 x0=1.2 c1=0 c0=0",
    ]
    for parent, bus, powers in zip(parents, names[1:], kw, strict=True):
        script.append(
            f"new line.{bus} bus1={names[parent] or 'head'} bus2={bus} linecode=overhead"
            f" length={LONGEST_PATH_KM / max(depth):.4f} units=km"
        )
        script += [
            f"new load.{bus}_{phase} bus1={bus}.{phase} phases=1 kv=7.2 kw={power:.4f} pf=0.9"
            for phase, power in enumerate(powers, start=1)
        ]
    with TemporaryDirectory() as folder:
        path = Path(folder) / "synthetic.dss"
        path.write_text("\n".join([*script, "set voltagebases=[12.47]", "calcvoltagebases", ""]))
        return read_feeder(path, "nominal")


def sized_case(axis: str, size: int, steps: int) -> Case:
    """Case HH with one of its sizes changed."""
    if axis == "horizon_steps":
        return named_case("HH", size)
    case = named_case("HH", steps, 1, **WIDE_LIMITS)
    if axis == "der_buses":
        return with_tables(case, paper_fleet(case.feeder, nodes=size))
    feeder = synthetic_feeder(size)
    return with_tables(replace(case, feeder=feeder), paper_fleet(feeder))


def time_size(axis: str, size: int, methods: list[str], steps: int, repeats: int) -> Tables:
    """Every run is a cold start, and the methods take turns."""
    case = sized_case(axis, size, steps)
    sizes = {"steps": case.steps, "units": len(case.units), "nodes": case.feeder.size}
    rows = []
    for repeat in range(repeats):
        for name in methods:
            method, objective = METHODS[name]
            _, result = solved(method(), case.with_settings(objective=objective))
            rows.append(
                {"axis": axis, **sizes, "repeat": repeat, "asked": name, **headline(result)}
            )
    return {"runs": pd.DataFrame(rows).filter(regex="^(?!socp_|nlp_|scd_)")}


def main() -> None:
    params = read_params("scaling")
    common = {"steps": params["steps"], "repeats": params["repeats"]}
    tasks = [
        {
            "axis": axis,
            "size": size,
            "methods": [
                *(name for name, most in params["largest"].items() if size <= most[axis]),
                "certified",
            ],
            **common,
        }
        for axis, sizes in params["sizes"].items()
        for size in sizes
    ]
    # The first call of a method also loads its solvers, so one untimed run comes first.
    warm_up = {"axis": "horizon_steps", "size": 1, "methods": [*METHODS], "steps": 1}
    parts = run_all(time_size, [warm_up | {"repeats": 1}, *tasks], workers=1)
    write_results("scaling", parts[1:])


if __name__ == "__main__":
    main()
