"""Mixed-integer second-order cone programs on SCIP."""

from time import perf_counter
from typing import Any

import numpy as np
from pyscipopt import Model, quicksum

from derdispatch.solvers.conic import Cone, ConicProgram, ConicSolution, Search
from derdispatch.solvers.status import Status

STATUS = {
    "optimal": Status.OPTIMAL,
    "gaplimit": Status.OPTIMAL,
    "timelimit": Status.LIMIT,
    "infeasible": Status.INFEASIBLE,
}


def solve(program: ConicProgram, search: Search, start: np.ndarray | None = None) -> ConicSolution:
    """`start`, a feasible point, is the first incumbent: SCIP finds its own slowly on cones."""
    model = Model()
    model.hideOutput()
    model.setParams({"limits/time": search.time_limit_s, "limits/gap": search.gap})
    model.setParam("nlp/disable", True)  # its heuristics spend most of the time in Ipopt
    structure, point = program.structure, np.zeros_like(program.cost) if start is None else start
    first_values = []

    def variable(low: float, high: float, value: float, kind: str = "C") -> Any:
        new = model.addVar(
            vtype=kind, lb=None if low == -np.inf else low, ub=None if high == np.inf else high
        )
        first_values.append((new, value))
        return new

    x = list(map(variable, program.lower, program.upper, point))
    matrix, slack_values = structure.matrix, program.rhs - structure.matrix @ point

    def slack(row: int) -> Any:
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        terms = zip(matrix.data[span].tolist(), matrix.indices[span], strict=True)
        return float(program.rhs[row]) - quicksum(a * x[j] for a, j in terms)

    for cone, block in structure.blocks:
        entries = []
        for row in range(block.start, block.stop):
            if cone is Cone.SECOND_ORDER:
                entries.append(variable(-np.inf if entries else 0, np.inf, slack_values[row]))
                model.addCons(slack(row) == entries[-1])
            else:
                model.addCons(slack(row) == 0 if cone is Cone.ZERO else slack(row) >= 0)
        if entries:
            model.addCons(quicksum(e * e for e in entries[1:]) <= entries[0] * entries[0])
    for first, second in search.pairs:
        choice = variable(0, 1, float(point[first] > point[second]), "B")
        model.addCons(x[first] <= program.upper[first] * choice)
        model.addCons(x[second] <= program.upper[second] * (1 - choice))
    cost = quicksum(program.cost[j] * x[j] for j in np.flatnonzero(program.cost))
    for j in np.flatnonzero(structure.curvature):  # SCIP's objective must be linear
        square = variable(0, np.inf, structure.curvature[j] * point[j] ** 2)
        model.addCons(structure.curvature[j] * x[j] * x[j] <= square)
        cost += square
    model.setObjective(cost)
    if start is not None:
        incumbent = model.createSol()
        for new, value in first_values:
            model.setSolVal(incumbent, new, value)
        model.addSol(incumbent)

    started = perf_counter()
    model.optimize()
    found = model.getNSols() > 0
    bound = model.getDualbound()
    return ConicSolution(
        STATUS.get(model.getStatus(), Status.FAILED),
        model.getStatus(),
        "SCIP",
        f"{model.getMajorVersion()}.{model.getMinorVersion()}.{model.getTechVersion()}",
        perf_counter() - started,
        x=np.array([model.getVal(v) for v in x]) if found else None,
        search_bound=None if model.isInfinity(abs(bound)) else bound,
    )
