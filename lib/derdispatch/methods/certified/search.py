"""Around the interior-point loop: which limits it must watch, and which way each battery runs."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from derdispatch.errors import SolverError
from derdispatch.methods.certified.elastic import overlooked
from derdispatch.methods.certified.fleet import CHARGE, DISCHARGE, Fleet
from derdispatch.methods.certified.interior import InteriorPoint, Outcome, Point
from derdispatch.methods.certified.problem import Problem
from derdispatch.model.dispatch import Dispatch

FEASIBLE_PU = 2e-7
FIRST_WATCHED = 48, 128  # the least and the most rows to begin with
NEAR_PU = 0.002
MARGIN_PRICE = 300.0  # for each pu and each kVA of the fleet; raised where that proves too low
SOC_TOLERANCE_KWH = 1e-5
REPAIR_GAP = 2e-5  # a repair this close to the relaxation is not worth improving
REPAIR_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Answer:
    outcome: Outcome
    fleet: Fleet
    worst_excess: float  # over all rows, in pu

    @property
    def feasible(self) -> bool:
        return self.outcome.converged and self.worst_excess <= FEASIBLE_PU

    @cached_property
    def dispatch(self) -> Dispatch:
        """The net powers, which store more than the loop's two opposite flows did. What a battery
        then has no room for is curtailed from its own PV, which the network does not notice."""
        case, net = self.fleet.case, self.fleet.dispatch(self.outcome.point.x)
        over_kwh = net.soc_kwh(case) - case.soc_limits_kwh[1]
        shed_kwh = np.diff(np.maximum.accumulate(over_kwh.clip(0)), axis=0, prepend=0)
        shed_kw = shed_kwh / (case.units.eta_charge * case.step_hours)
        shed_kw = np.minimum(shed_kw, np.minimum(net.pv_kw, -net.battery_kw).clip(0))
        return replace(net, pv_kw=net.pv_kw - shed_kw, battery_kw=net.battery_kw + shed_kw)

    @property
    def overfills(self) -> bool:
        """Whether it relies on charging and discharging at once to shed energy."""
        case = self.fleet.case
        over_kwh = self.dispatch.soc_kwh(case) - case.soc_limits_kwh[1]
        return bool((over_kwh > SOC_TOLERANCE_KWH).any())

    def shifted(self, by: int, steps: int) -> tuple[np.ndarray, Point]:
        """The watched rows and a starting point for a later horizon."""
        watched, point = self.outcome.watched, self.outcome.point
        source = np.minimum(np.arange(steps) + by, len(watched) - 1)
        start = point.at_steps(source)
        if watched.size and self.worst_excess < -NEAR_PU:  # nothing binds any longer
            none = np.zeros((steps, 0))
            return none.astype(int), replace(start, row_slack=none, row_dual=none)
        return watched[source], start


class Search:
    def __init__(self, problem: Problem) -> None:
        units = problem.case.units
        self.problem, self.iterations = problem, 0
        self.margin_price = MARGIN_PRICE * max((units.pv_kva + units.battery_kva).sum(), 1.0)

    def solve(
        self, fleet: Fleet, watched: np.ndarray | None = None, start: Point | None = None
    ) -> Answer:
        """Solve, and again with more rows for as long as one that is not watched is the worst."""
        rows = self.problem.rows
        if watched is None:
            watched = np.zeros((fleet.shape[0], 0), int)
        while True:
            outcome = InteriorPoint(self.problem, fleet, watched, self.margin_price).solve(start)
            watched = outcome.watched
            self.iterations += outcome.iterations
            excess = rows.at(outcome.state.voltage).excess
            if overlooked(excess, watched) <= FEASIBLE_PU:
                if outcome.converged or start is None:
                    return Answer(outcome, fleet, excess.max())
            else:
                broken = int((excess > -NEAR_PU).sum(axis=1).max())
                count = max(int(np.clip(broken, *FIRST_WATCHED)), 2 * watched.shape[1])
                np.put_along_axis(excess, watched, np.inf, axis=1)
                watched = np.argsort(-excess, axis=1)[:, :count]
            start = None

    def repair(self, relaxed: Answer) -> Answer:
        """Confine each battery to one direction at each step: the best of a few such choices."""
        charge, discharge = relaxed.fleet.powers(relaxed.outcome.point.x)
        best = self._confined(charge > discharge, relaxed)
        choices = [_alternating(relaxed)] + [None] * REPAIR_ROUNDS
        for choice in choices:
            if best.feasible and _cost(best) - _cost(relaxed) <= REPAIR_GAP * best.outcome.size:
                break
            charging = _flipped(best, relaxed.fleet) if choice is None else choice
            other = self._confined(charging, best)
            if _rank(other) < _rank(best):
                best = other
            elif choice is None:
                break
        if not best.outcome.converged:
            raise SolverError("it did not converge with each battery confined to one direction")
        return best

    def _confined(self, charging: np.ndarray, like: Answer) -> Answer:
        return self.solve(
            Fleet(self.problem.case, self.problem.wear, charging), like.outcome.watched
        )


def _cost(answer: Answer) -> float:
    return answer.outcome.value


def _rank(answer: Answer) -> tuple[bool, float, float]:
    return not answer.outcome.converged, max(answer.worst_excess, FEASIBLE_PU), _cost(answer)


def _alternating(relaxed: Answer) -> np.ndarray:
    """Directions that turn flowing both ways at once into taking turns (sum-up rounding)."""
    fleet, x = relaxed.fleet, relaxed.outcome.point.x
    both = x[CHARGE] + x[DISCHARGE]
    mixed = np.minimum(x[CHARGE], x[DISCHARGE]) > 0.01
    charging, wanted = x[CHARGE] > x[DISCHARGE], fleet.soc_start - fleet.drain(x).cumsum(axis=0)
    soc = fleet.soc_start
    for step in range(len(both)):
        low, high = fleet.soc_low[step], fleet.soc_low[step] + fleet.soc_range[step]
        up, down = soc + fleet.stored[step] * both[step], soc - fleet.spent[step] * both[step]
        miss_up = np.abs(up - wanted[step]) + 2 * np.maximum(up - high, 0)
        miss_down = np.abs(down - wanted[step]) + 2 * np.maximum(low - down, 0)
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
