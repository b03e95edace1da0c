"""The certified method: solve on the units' set-points, then prove a bound from the prices."""

from dataclasses import replace
from time import perf_counter

import numpy as np
from threadpoolctl import ThreadpoolController

from derdispatch import __version__
from derdispatch.errors import SolverError
from derdispatch.methods.certified.circuit import Circuit
from derdispatch.methods.certified.fleet import Fleet
from derdispatch.methods.certified.interior import Outcome
from derdispatch.methods.certified.problem import Problem
from derdispatch.methods.certified.search import REPAIR_GAP, SOC_TOLERANCE_KWH, Answer, Search
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Method, Solution

NAME = "certified"
FAST_OBJECTIVES = ("losses", "paper_losses", "energy_cost")
PROOF_MARGIN_PU = 1e-7  # keeps rounding from proving a feasible case infeasible
_THREAD_POOLS = ThreadpoolController()  # of the BLAS libraries that the imports above loaded


class Certified:
    """Keeps the factorised network and its last answer for the next window of the same case."""

    def __init__(self) -> None:
        self._circuit: Circuit | None = None
        self._last: Answer | None = None
        self._nlp: Method | None = None

    def solve(self, case: Case) -> Solution:
        objective = case.settings.objective
        if objective not in FAST_OBJECTIVES:
            return self._fall_back(case, f"it does not serve the objective {objective}")
        if not len(case.units):
            return self._fall_back(case, "the case has no units")
        started = perf_counter()
        self._bound: tuple[float | None, str | None] = None, None
        try:
            # The matrices are small: more threads only slow them, and fight other workers.
            with _THREAD_POOLS.limit(limits=1, user_api="blas"), np.errstate(all="ignore"):
                problem = self._problem(case)
                built = perf_counter()
                solution = self._solve(problem)
        except (SolverError, np.linalg.LinAlgError) as error:
            spent, self._last = perf_counter() - started, None
            solution = self._fall_back(case, str(error))
            solution = replace(solution, solver_seconds=solution.solver_seconds + spent)
            if solution.infeasible:
                return replace(solution, infeasibility_proven=_final_charge_is_out_of_reach(case))
            bound = self._bound[0]
            return solution if bound is None else replace(solution, lower_bound=bound)
        return replace(
            solution, build_seconds=built - started, solver_seconds=perf_counter() - built
        )

    def _problem(self, case: Case) -> Problem:
        if self._circuit is None or not self._circuit.serves(case):
            self._circuit = Circuit(case)
        self._last = None
        return Problem(case, self._circuit)

    def _solve(self, problem: Problem) -> Solution:
        case, search, notes = problem.case, Search(problem), []
        fleet, last = Fleet(case, problem.wear), self._last
        shift = case.start - last.fleet.case.start if last else -1
        relaxed = search.solve(
            fleet, *(last.shifted(shift, case.steps) if last and shift >= 0 else ())
        )

        proven = False
        if relaxed.outcome.converged and not relaxed.feasible:
            proven = self._proves_infeasible(problem, relaxed.outcome)
            if not proven:  # perhaps breaking a limit was only too cheap
                search.margin_price *= 100
                stricter = search.solve(fleet, relaxed.outcome.watched)
                relaxed = stricter if stricter.outcome.converged else relaxed
                proven = not relaxed.feasible and self._proves_infeasible(problem, relaxed.outcome)
        if relaxed.feasible or not relaxed.outcome.converged:
            self._bound = self._prove(problem, relaxed.outcome)
        if not relaxed.outcome.converged:
            raise SolverError(f"it did not converge in {search.iterations} iterations")
        self._last = answer = relaxed

        if relaxed.overfills:
            answer = search.repair(relaxed)
            if relaxed.feasible and not answer.feasible:
                raise SolverError("it met the limits only by charging and discharging at once")
            cost = (answer.outcome.value - relaxed.outcome.value) / answer.outcome.size
            price = "no cost" if cost <= REPAIR_GAP else f"a cost of {100 * cost:.2g} %, in the gap"
            notes.append(
                "The relaxation charged and discharged a battery at once. Giving each battery one "
                f"direction at each step repaired that, at {price}."
            )
        outcome = answer.outcome
        pull = problem.node_pull(outcome.state, outcome.values, outcome.multiplier)
        prices = problem.nodal_prices(outcome.state, pull, outcome.price)
        return Solution(
            NAME,
            answer.dispatch,
            infeasible=not answer.feasible,
            infeasibility_proven=proven,
            lower_bound=self._bound[0],
            no_bound_reason=self._bound[1],
            solvers={"derdispatch": __version__},
            notes=tuple(notes),
            voltage=outcome.state.voltage * 1e3,
            nodal_price=prices if answer.feasible else None,
            extras={"iterations": ((), search.iterations, {"units": "1"})},
        )

    def _prove(self, problem: Problem, outcome: Outcome) -> tuple[float | None, str | None]:
        return None, "none was sought"

    def _proves_infeasible(self, problem: Problem, outcome: Outcome) -> bool:
        return False

    def _fall_back(self, case: Case, reason: str) -> Solution:
        from derdispatch.methods.nlp.coupled import CoupledNlp

        self._nlp = self._nlp or CoupledNlp()
        solution = self._nlp.solve(case)
        note = f"The coupled NLP ran in place of the certified method: {reason}."
        return replace(solution, notes=(note, *solution.notes))


def _final_charge_is_out_of_reach(case: Case) -> bool:
    units = case.units
    most_kw = np.minimum(units.battery_kw, units.battery_kva) * units.eta_charge
    reach_kwh = case.soc_initial_kwh + most_kw * case.steps * case.step_hours
    return bool((reach_kwh + SOC_TOLERANCE_KWH < case.soc_limits_kwh[0][-1]).any())
