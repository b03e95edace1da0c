"""Conic programs on Clarabel, which keeps its ordering and scaling while the structure stays."""

from math import isqrt
from time import perf_counter
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from derdispatch.solvers.conic import Cone, ConicProgram, ConicSolution, Structure
from derdispatch.solvers.status import Status

STATUS = {
    "Solved": Status.OPTIMAL,
    "AlmostSolved": Status.INACCURATE,
    "PrimalInfeasible": Status.INFEASIBLE,
    "AlmostPrimalInfeasible": Status.INFEASIBLE,
    "MaxIterations": Status.LIMIT,
    "MaxTime": Status.LIMIT,
}
SETTINGS = {
    "verbose": False,
    "max_threads": 1,
    "direct_solve_method": "qdldl",
    # Clarabel takes new data only with these two off.
    "presolve_enable": False,
    "chordal_decomposition_enable": False,
}


class Clarabel:
    def __init__(self) -> None:
        self._structure: Structure | None = None
        self._solver: Any = None

    def solve(self, program: ConicProgram) -> ConicSolution:
        started = perf_counter()
        above, below = np.isfinite(program.upper), np.isfinite(program.lower)
        rhs = np.r_[program.rhs, program.upper[above], -program.lower[below]]
        if program.structure is self._structure:
            self._solver.update(q=program.cost, b=rhs)
        else:
            self._structure = structure = program.structure
            identity = sparse.eye_array(len(program.cost), format="csr")
            matrix = sparse.vstack([structure.matrix, identity[above], -identity[below]], "csc")
            cones = [_cone(*cone) for cone in structure.cones]
            cones.append(_cone(Cone.NONNEGATIVE, len(rhs) - len(program.rhs)))
            hessian = sparse.csc_array(identity * (2 * structure.curvature))
            hessian.eliminate_zeros()
            settings = clarabel.DefaultSettings()
            for name, value in SETTINGS.items():
                setattr(settings, name, value)
            self._solver = clarabel.DefaultSolver(
                hessian, program.cost, matrix, rhs, cones, settings
            )
        answer = self._solver.solve()
        status = STATUS.get(str(answer.status), Status.FAILED)
        return ConicSolution(
            status,
            str(answer.status),
            "Clarabel",
            clarabel.__version__,
            perf_counter() - started,
            x=np.array(answer.x) if status.solved else None,
            multipliers=np.array(answer.z)[: len(program.rhs)],
            iterations=answer.iterations,
        )


def _cone(cone: Cone, rows: int) -> Any:
    match cone:
        case Cone.ZERO:
            return clarabel.ZeroConeT(rows)
        case Cone.NONNEGATIVE:
            return clarabel.NonnegativeConeT(rows)
        case Cone.SECOND_ORDER:
            return clarabel.SecondOrderConeT(rows)
        case Cone.SEMIDEFINITE:
            return clarabel.PSDTriangleConeT(isqrt(2 * rows))
