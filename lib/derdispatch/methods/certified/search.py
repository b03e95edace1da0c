"""Around the interior-point loop: where it starts, and which way each battery runs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from derdispatch import progress
from derdispatch.errors import SolverError
from derdispatch.methods.certified import start
from derdispatch.methods.certified.elastic import Watch
from derdispatch.methods.certified.fleet import CHARGE, DISCHARGE, Fleet
from derdispatch.methods.certified.interior import GAP_TOLERANCE, InteriorPoint
from derdispatch.methods.certified.iterate import Assessor, Outcome
from derdispatch.methods.certified.levels import Levels
from derdispatch.methods.certified.problem import Problem
from derdispatch.model.breaches import limit_columns
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch
from derdispatch.model.limits import TOLERANCE

# A warm start is this share of the way from the last answer to the centre.
NEXT_SHARE, REPAIR_SHARE = 0.01, 0.0005
WARM_ITERATIONS = 60
REPAIR_TOLERANCE = 1e-5
REPAIR_GAP = 5e-5  # a repair this close to the relaxation is not worth improving
REPAIR_ROUNDS = 3
SALVAGE_TRIALS = 12


@dataclass(frozen=True, eq=False)
class Answer:
    outcome: Outcome
    fleet: Fleet

    @cached_property
    def breach(self) -> float:
        """The sum of the limits' breaches: zero where the judge would find none."""
        rows = self.outcome.problem.rows
        excess = rows.breach(self.outcome.values.excess)[:, : rows.limit_count]
        return float(excess[excess > TOLERANCE].sum())

    @property
    def feasible(self) -> bool:
        return self.outcome.converged and not self.breach

    @cached_property
    def dispatch(self) -> Dispatch:
        return self.fleet.dispatch(self.outcome.point.x)

    @property
    def overfills(self) -> bool:
        """Whether it relies on charging and discharging at once to shed energy."""
        return bool(self.fleet.overfilled(self.dispatch).any())


class Search:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.watch, self.levels = problem, Watch(problem), Levels(problem)
        self.iterations = 0
        self._visited: list[tuple[Fleet, np.ndarray, np.ndarray, float]] = []

    def solve(self, fleet: Fleet, last: Answer | None = None) -> Answer:
        """`last` is the answer to a variant of the case, which may be for other rows."""
        if last:
            case, before = fleet.case, last.fleet.case
            steps = np.arange(case.steps) + case.start - before.start
            if last.breach or not 0 <= steps[0] <= before.steps:
                last = None
            else:
                steps = steps.clip(max=before.steps - 1)
                return self._solve(fleet, "optimising", GAP_TOLERANCE, last, steps, NEXT_SHARE)
        return self._solve(fleet, "optimising", GAP_TOLERANCE)

    def _solve(
        self,
        fleet: Fleet,
        stage: str,
        tolerance: float,
        like: Answer | None = None,
        steps: np.ndarray | None = None,
        share: float = 0.0,
    ) -> Answer:
        assessor, outcome = Assessor(self.watch, fleet, self.levels), None
        loop = InteriorPoint(assessor, stage)
        if like and steps is not None:
            try:
                first = start.warm(assessor, like.outcome, steps, share)
                outcome = loop.solve(first, tolerance, WARM_ITERATIONS)
                self.iterations += outcome.iterations
            except SolverError:  # the old set-points may have no power flow here
                pass
        if outcome is None or not (outcome.converged or progress.time_is_up()):
            outcome = loop.solve(start.cold(assessor), tolerance)
            self.iterations += outcome.iterations
        self._visited += [(fleet, *entry) for entry in loop.trail]
        return Answer(outcome, fleet)

    def repair(self, relaxed: Answer) -> Answer:
        """Confine each battery to one direction at each step: the best of a few such choices."""
        charge, discharge = relaxed.fleet.powers(relaxed.outcome.point.x)
        best = self._confined(_alternating(relaxed), relaxed)
        choices = [charge > discharge] + [None] * REPAIR_ROUNDS
        for choice in choices:
            if best.feasible and _cost(best) - _cost(relaxed) <= REPAIR_GAP * best.outcome.size:
                break
            if progress.time_is_up():
                break
            charging = _flipped(best, relaxed.fleet) if choice is None else choice
            other = self._confined(charging, best if choice is None else relaxed)
            if _rank(other) < _rank(best):
                best = other
            elif choice is None:
                break
        return best

    def _confined(self, charging: np.ndarray, like: Answer) -> Answer:
        fleet, steps = Fleet(self.problem.case, self.problem.wear, charging), len(charging)
        stage = "giving each battery one direction"
        return self._solve(fleet, stage, REPAIR_TOLERANCE, like, np.arange(steps), REPAIR_SHARE)

    def salvage(self) -> tuple[Dispatch, np.ndarray | None, np.ndarray] | None:
        """The cheapest iterate that holds every limit, with its positions and volts."""
        visited = sorted(self._visited, key=lambda entry: entry[-1])
        case = self.problem.case
        for fleet, x, w, _ in visited[:: max(len(visited) // SALVAGE_TRIALS, 1)]:
            dispatch, positions = _storable(case, fleet.dispatch(x)), self.levels.positions(w)
            there = case if positions is None else case.at(positions)
            problem = self.problem if positions is None else self.problem.at(positions)
            try:
                volts = 1e3 * problem.state(dispatch.injection_kva, None, 1e-10).voltage
            except SolverError:
                continue
            if not limit_columns(there.but(controls="settled"), dispatch, volts)["broken"].any():
                return dispatch, positions, volts
        return None


def _storable(case: Case, dispatch: Dispatch) -> Dispatch:
    """The nearest battery powers that keep the charge within its limits, as far as they can."""
    units, (low, high), hours = case.units, case.soc_limits_kwh, case.step_hours
    low, gain = low.copy(), units.most_charge_kw * units.eta_charge * hours
    for step in range(case.steps - 2, -1, -1):
        low[step] = np.maximum(low[step], (low[step + 1] - gain) / case.retention)
    kw, soc = dispatch.battery_kw.copy(), case.soc_initial_kwh
    for step, row in enumerate(kw):
        kept = case.retention * soc
        soc = kept - hours * np.where(row > 0, row / units.eta_discharge, row * units.eta_charge)
        soc = np.clip(soc, low[step], high[step])
        row[:] = (
            (kept - soc) / hours * np.where(kept > soc, units.eta_discharge, 1 / units.eta_charge)
        )
    room = np.sqrt(np.maximum(units.battery_kva**2 - kw**2, 0))
    return Dispatch(dispatch.pv_kw, dispatch.pv_kvar, kw, dispatch.battery_kvar.clip(-room, room))


def _cost(answer: Answer) -> float:
    return answer.outcome.value


def _rank(answer: Answer) -> tuple[bool, float, float]:
    return not answer.outcome.converged, answer.breach, _cost(answer)


def _alternating(relaxed: Answer) -> np.ndarray:
    """Directions that turn flowing both ways at once into taking turns (sum-up rounding)."""
    fleet, x = relaxed.fleet, relaxed.outcome.point.x
    both, drain = x[CHARGE] + x[DISCHARGE], fleet.drain(x)
    mixed = np.minimum(x[CHARGE], x[DISCHARGE]) > 0.01
    charging, soc, wanted = drain < 0, fleet.soc_start, fleet.soc_start
    for step in range(len(both)):
        low, high = fleet.soc_low[step], fleet.soc_low[step] + fleet.soc_range[step]
        soc, wanted = fleet.retention * soc, fleet.retention * wanted - drain[step]
        up, down = soc + fleet.stored[step] * both[step], soc - fleet.spent[step] * both[step]
        miss_up = np.abs(up - wanted) + 2 * np.maximum(up - high, 0)
        miss_down = np.abs(down - wanted) + 2 * np.maximum(low - down, 0)
        charging[step] = np.where(mixed[step], miss_up < miss_down, charging[step])
        soc = np.clip(np.where(charging[step], up, down), low, high)
    return charging


def _flipped(answer: Answer, free: Fleet) -> np.ndarray:
    """The same directions, but reversed where a battery rests and would gain by the other one."""
    price, point = answer.outcome.unit_price, answer.outcome.point
    gradient = free.gradient(price, point.energy_price)
    charging = answer.fleet.charge_limit > 0
    resting = np.where(charging, point.x[CHARGE], point.x[DISCHARGE]) < 1e-3
    return charging ^ (resting & (np.where(charging, gradient[DISCHARGE], gradient[CHARGE]) < 0))
