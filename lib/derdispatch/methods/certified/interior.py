"""One primal-dual interior-point loop (Mehrotra's) on the units' set-points.

The network is never a variable: each iteration takes its state and prices from sweeps.
"""

from contextlib import suppress
from dataclasses import dataclass, fields, replace

import numpy as np

from derdispatch.errors import SolverError
from derdispatch.methods.certified import cones
from derdispatch.methods.certified.curvature import derivatives, gauss_newton
from derdispatch.methods.certified.elastic import ElasticRows, barrier_weights, exchange, overlooked
from derdispatch.methods.certified.fleet import SLACK_OFFSET, Fleet
from derdispatch.methods.certified.newton import NewtonSystem
from derdispatch.methods.certified.problem import Problem, State
from derdispatch.methods.certified.rows import RowValues

GAP_TOLERANCE, STALLED_GAP = 3e-6, 3e-4  # relative
ROW_TOLERANCE = 2e-8  # pu
ENERGY_TOLERANCE_KWH = 1e-6
MAX_ITERATIONS = 100
RECENTRE = 0.04  # a warm start is this share of the way from the last answer to the centre
# (gap, pu): with no row watched, one broken by this much ends the loop, as it would stay broken.
LOOK_AROUND = (0.3, 0.02), (0.01, 0.002)
TO_BOUNDARY = 0.99
EXCHANGE_GAP = 3e-4  # below this gap the watched rows stay as they are
TRUSTED_PU, MAX_HALVINGS = 0.02, 8
GAUSS_NEWTON_PRICE = 0.25  # above this marginal loss, Gauss-Newton curvature is too rough
GAUSS_NEWTON_ITERATIONS = 30
SETTLED_GAP = 0.3  # from here on the voltages, and so the Gauss-Newton term, hardly move


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate, or a move. Time is every array's second axis from the end."""

    x: np.ndarray
    energy_price: np.ndarray
    slack_dual: np.ndarray
    disc_head: np.ndarray
    disc_tail: np.ndarray
    row_slack: np.ndarray  # the last column is the margin, where any row is watched
    row_dual: np.ndarray

    def moved(self, move: "Point", length: float) -> "Point":
        return Point(
            *(getattr(self, f.name) + length * getattr(move, f.name) for f in fields(self))
        )

    def at_steps(self, steps: np.ndarray) -> "Point":
        return Point(*(getattr(self, f.name)[..., steps, :] for f in fields(self)))


@dataclass(frozen=True, eq=False)
class Outcome:
    """An iterate with the network's exact response to it."""

    point: Point
    watched: np.ndarray
    state: State
    price: np.ndarray  # at each terminal, beyond the tariff
    unit_price: np.ndarray  # what a unit's kW and kvar earn
    multiplier: np.ndarray  # of every row, zero where not watched
    values: RowValues | None
    gradient: np.ndarray  # of the Lagrangian, but for the units' limits
    imbalance: np.ndarray
    row_error: float  # how far a watched row is beyond its margin
    value: float
    size: float  # what the gap is relative to
    gap: float  # relative, and an estimate: the bound proves it
    admissible: bool  # meets its equations and rows, in an exact power flow
    converged: bool = False
    iterations: int = 0


class InteriorPoint:
    """`watched` is (steps, rows): the limits that the loop knows of. A step's margin costs
    `margin_price` for each pu."""

    def __init__(
        self, problem: Problem, fleet: Fleet, watched: np.ndarray, margin_price: float
    ) -> None:
        self.problem, self.fleet = problem, fleet
        self.watched, self.margin_price = watched, margin_price
        self.rating = fleet.pv_kva + fleet.battery_kva
        self.row_weight = barrier_weights(watched.shape[1])
        self._gauss_newton: np.ndarray | None = None

    def solve(self, start: Point | None = None, iterations: int = MAX_ITERATIONS) -> Outcome:
        centre = self._centre()
        now = self._assess(
            start.moved(centre.moved(start, -1), RECENTRE) if start else centre, None
        )
        stalls, best, converged = 0, np.inf, False
        looks = [] if self.watched.size else list(LOOK_AROUND)
        for iteration in range(iterations):
            # Rounding in the prices can hold the gap above the tolerance, which then gives way.
            stalls, best = (0, now.gap) if now.gap < 0.7 * best else (stalls + 1, best)
            tolerance = min(GAP_TOLERANCE * 2.0 ** max(stalls - 1, 0), STALLED_GAP)
            converged = now.admissible and now.gap <= tolerance
            if converged:
                break
            if looks and now.gap < looks[0][0]:
                excess = self.problem.rows.at(now.state.voltage).excess
                if overlooked(excess, now.watched) > looks.pop(0)[1]:
                    break
            try:
                now = self._advance(now, *self._step(now, iteration))
            except np.linalg.LinAlgError:
                break
        else:
            iteration = iterations
        return replace(now, converged=converged, iterations=iteration)

    def _centre(self) -> Point:
        problem, fleet, x = self.problem, self.fleet, self.fleet.centre()
        steps, count = self.watched.shape
        state = problem.state(fleet.injection(x), None, 1e-2)
        # About what moving one unit through its range is worth.
        worth = np.abs(problem.weight[:, 0] * state.losses).mean() / max(fleet.shape[1], 1)
        barrier = worth + (np.abs(problem.tariff).mean() + problem.wear) * self.rating.mean()
        barrier = max(barrier, 1e-9 * self.rating.mean(), 1e-12)
        row_slack = np.zeros((steps, 0))
        if count:
            excess = np.take_along_axis(problem.rows.at(state.voltage).excess, self.watched, 1)
            margin = np.maximum(excess.max(axis=1, keepdims=True), 0) + 0.01
            row_slack = np.c_[margin - excess, margin]
        discs, slacks = fleet.discs(x), fleet.slacks(x) + SLACK_OFFSET
        head = barrier / cones.determinant(1.0, discs)
        row_dual = barrier * self.row_weight / row_slack
        if count:
            row_dual[:, -1] = self.margin_price
        duals = barrier / slacks, head, -head * discs
        return Point(x, np.zeros(fleet.shape), *duals, row_slack, row_dual)

    def _assess(self, point: Point, last: Outcome | None) -> Outcome:
        problem, fleet, x = self.problem, self.fleet, point.x
        # The sweeps need be no more exact than the iterate that they serve.
        tolerance = (1e-6 if self.watched.size else 1e-3) * (min(last.gap, 1) if last else 1)
        tolerance = max(tolerance, 1e-13)
        state = problem.state(fleet.injection(x), last.state.across if last else None, tolerance)
        multiplier, values = np.zeros((len(x[0]), problem.rows.size)), None
        row_gap = row_error = penalty = 0.0
        watched = last.watched if last else self.watched
        if watched.size:
            values = problem.rows.at(state.voltage)
            if last and last.gap > EXCHANGE_GAP:
                watched, slack, dual = exchange(
                    values.excess, watched, point.row_slack, point.row_dual
                )
                point = replace(point, row_slack=slack, row_dual=dual)
            dual, margin = point.row_dual[:, :-1], point.row_slack[:, -1:]
            np.put_along_axis(multiplier, watched, dual, axis=1)
            excess = np.take_along_axis(values.excess, watched, axis=1)
            unpriced = np.abs(self.margin_price - dual.sum(axis=1, keepdims=True))
            row_gap = (dual * np.abs(excess - margin)).sum() + (unpriced * margin).sum()
            row_error, penalty = (excess - margin).max(), self.margin_price * margin.sum()
        pull = problem.node_pull(state, values, multiplier)
        price = problem.prices(state, pull, last.price if last else None, tolerance)

        unit_price = (problem.circuit.gather @ price.T).T + problem.tariff
        gradient = fleet.gradient(unit_price, point.energy_price)
        imbalance = fleet.imbalance(x)
        gap = np.vdot(gradient, x) - fleet.least(gradient) + row_gap
        gap += np.abs(point.energy_price * imbalance).sum()
        value = problem.value(state) + problem.wear * float(np.sum(fleet.powers(x)))
        size = max(abs(value), np.abs(problem.weight[:, 0]) @ np.abs(state.losses), penalty)
        size = max(size, 1e-9 * self.rating.sum() * len(x[0]), 1e-12)
        gap /= size
        admissible = (
            tolerance <= 1e-6
            and row_error <= ROW_TOLERANCE
            and np.abs(imbalance.cumsum(axis=0) * fleet.energy_kwh).max() <= ENERGY_TOLERANCE_KWH
        )
        if not np.isfinite(gap):
            raise np.linalg.LinAlgError("the iterate is not finite")
        return Outcome(
            point,
            watched,
            state,
            price,
            unit_price,
            multiplier,
            values,
            gradient,
            imbalance,
            row_error,
            value,
            size,
            gap,
            bool(admissible),
        )

    def _derivatives(self, now: Outcome, iteration: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The Hessian, and the watched rows' Jacobian."""
        problem = self.problem
        rough = iteration >= GAUSS_NEWTON_ITERATIONS or (problem.weight < 0).any()
        rough = rough or (np.abs(now.price) > GAUSS_NEWTON_PRICE * problem.weight + 1e-9).any()
        if now.values is None and not rough:
            if self._gauss_newton is None or now.gap > SETTLED_GAP:
                self._gauss_newton = gauss_newton(problem, now.state)
            return self._gauss_newton, None
        watched = now.values, now.watched, now.point.row_dual[:, :-1]
        curvature, jacobian = derivatives(problem, now.state, now.price, *watched)
        assert curvature is not None
        return curvature, None if now.values is None else jacobian

    def _advance(self, now: Outcome, move: Point, length: float) -> Outcome:
        """Take the step, or a shorter one where the network strays from its linear model."""
        for _ in range(MAX_HALVINGS):
            with suppress(SolverError):
                reached = self._assess(now.point.moved(move, length), now)
                if reached.row_error <= max(now.row_error, 0) + TRUSTED_PU:
                    return reached
            length /= 2
        raise np.linalg.LinAlgError("no step is short enough")

    def _step(self, now: Outcome, iteration: int) -> tuple[Point, float]:
        fleet, point = self.fleet, now.point
        slacks, discs = fleet.slacks(point.x) + SLACK_OFFSET, fleet.discs(point.x)
        disc_dual = point.disc_head, point.disc_tail
        scaling, weights = cones.Scaling(discs, disc_dual), point.slack_dual / slacks
        curvature, jacobian = self._derivatives(now, iteration)
        rows = None
        if jacobian is not None and now.values is not None:
            excess = np.take_along_axis(now.values.excess, now.watched, axis=1)
            rows = ElasticRows(excess, jacobian, point.row_slack, point.row_dual, self.margin_price)
        system = NewtonSystem(
            fleet, weights, scaling, curvature, rows.stiffness() if rows else None
        )

        def direction(
            on_slacks: np.ndarray, on_discs: cones.Cone, on_rows: np.ndarray
        ) -> tuple[Point, np.ndarray, np.ndarray, float]:
            """The move to the given duals, its slacks and discs, and its nearness to a limit."""
            right = fleet.push(on_slacks, on_discs[1]) - now.gradient
            dx, energy_price, fed = system.solve(
                right, now.imbalance, rows.force(on_rows) if rows else None
            )
            d_slacks, d_discs = fleet.slacks(dx), fleet.discs(dx)
            response = scaling.response(d_discs)
            move = Point(
                dx,
                energy_price,
                on_slacks - point.slack_dual - weights * d_slacks,
                on_discs[0] - point.disc_head - response[0],
                on_discs[1] - point.disc_tail - response[1],
                *(rows.moves(on_rows, fed) if rows else (on_rows, on_rows)),
            )
            nearness = max(
                -(d_slacks / slacks).min(),
                -(move.slack_dual / point.slack_dual).min(),
                -(move.row_slack / point.row_slack).min(initial=0),
                -(move.row_dual / point.row_dual).min(initial=0),
                cones.nearness(1.0, discs, (0.0, d_discs)),
                cones.nearness(*disc_dual, (move.disc_head, move.disc_tail)),
            )
            return move, d_slacks, d_discs, nearness

        nothing = np.zeros(discs.shape)
        move, d_slacks, d_discs, nearness = direction(
            0 * slacks, (nothing, nothing), 0 * point.row_dual
        )
        length = 1 / max(nearness, 1)
        barrier = _barrier(point, slacks, discs)
        reached = _barrier(
            point.moved(move, length), slacks + length * d_slacks, discs + length * d_discs
        )
        target = barrier * min(max(reached / barrier, 0), 1) ** 3
        # A barrier below what the tolerance needs, or below the rows' error, only costs accuracy.
        floor = 0.1 * GAP_TOLERANCE * now.size + (0.1 * rows.error() if rows else 0)
        target = max(target, min(barrier, floor / (slacks.size + discs.size + point.row_dual.size)))
        move, _, _, nearness = direction(
            (target - d_slacks * move.slack_dual) / slacks,
            scaling.target(target, d_discs, (move.disc_head, move.disc_tail)),
            (target * self.row_weight - move.row_slack * move.row_dual) / point.row_slack,
        )
        length = TO_BOUNDARY / max(nearness, TO_BOUNDARY)
        return move, length


def _barrier(point: Point, slacks: np.ndarray, discs: np.ndarray) -> float:
    """The mean product of a slack and its dual."""
    products = np.vdot(slacks, point.slack_dual) + np.vdot(point.row_slack, point.row_dual)
    products += point.disc_head.sum() + np.vdot(discs, point.disc_tail).real
    return float(products) / (slacks.size + discs.size + point.row_slack.size)
