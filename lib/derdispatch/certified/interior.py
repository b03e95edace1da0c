"""One primal-dual interior-point loop (Mehrotra's) on the units' set-points.

The network is never a variable: each iteration takes its state and prices from sweeps. The watched
limits are elastic. Each step may break them by one margin, at a high price, so the loop has an
answer where no dispatch is feasible: the least-violating one.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from derdispatch.certified import cones
from derdispatch.certified.curvature import Sensitivities, gauss_newton
from derdispatch.certified.fleet import SLACK_OFFSET, Fleet
from derdispatch.certified.newton import NewtonSystem
from derdispatch.certified.problem import Problem, State
from derdispatch.certified.rows import RowValues

GAP_TOLERANCE = 3e-6  # relative
ROW_TOLERANCE = 2e-8  # pu
ENERGY_TOLERANCE_KWH = 1e-6
MAX_ITERATIONS = 100
RESTART_GAP = 3e-2  # later solves start from the iterate at this gap, which is still well centred
# At this gap, an unwatched row broken by this much ends the loop: it would stay broken.
LOOK_AROUND_GAP, CLEAR_EXCESS = 1e-2, 2e-3
TO_BOUNDARY = 0.99
GAUSS_NEWTON_PRICE = 0.25  # above this marginal loss, Gauss-Newton curvature is too rough
GAUSS_NEWTON_ITERATIONS = 20
STALE_MOVE = 0.03  # of the fleet's rating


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
    state: State
    price: np.ndarray  # at each terminal, beyond the tariff
    unit_price: np.ndarray  # what a unit's kW and kvar earn
    multiplier: np.ndarray  # of every row, zero where not watched
    values: RowValues | None
    gradient: np.ndarray  # of the Lagrangian, but for the units' limits
    imbalance: np.ndarray
    value: float
    size: float  # what the gap is relative to
    gap: float  # relative, and an estimate: the bound proves it
    converged: bool
    iterations: int = 0
    restart: Point | None = None


class InteriorPoint:
    """`watched` is (steps, rows): the limits that the loop knows of. A step's margin costs
    `margin_price` for each pu."""

    def __init__(
        self, problem: Problem, fleet: Fleet, watched: np.ndarray, margin_price: float
    ) -> None:
        self.problem, self.fleet = problem, fleet
        self.watched, self.margin_price = watched, margin_price
        self.rating = fleet.pv_kva + fleet.battery_kva
        self._sensitivities: Sensitivities | None = None

    def solve(self, start: Point | None = None, iterations: int = MAX_ITERATIONS) -> Outcome:
        now = self._assess(start or self._centre(), None)
        restart, unchecked = None, True
        for iteration in range(iterations):
            if restart is None and now.gap < RESTART_GAP:
                restart = now.point
            if now.converged:
                break
            if unchecked and now.gap < LOOK_AROUND_GAP:
                unchecked = False
                if self.overlooked(self.problem.rows.at(now.state.voltage).excess) > CLEAR_EXCESS:
                    break
            try:
                now = self._assess(self._step(now, iteration), now)
            except np.linalg.LinAlgError:
                break
        else:
            iteration = iterations
        return replace(now, iterations=iteration, restart=restart)

    def overlooked(self, excess: np.ndarray) -> float:
        """How far a row that is not watched is broken, beyond its step's margin."""
        margin = np.take_along_axis(excess, self.watched, axis=1).max(axis=1, initial=0)
        return float((excess.max(axis=1) - margin).max())

    def _centre(self) -> Point:
        problem, fleet, x = self.problem, self.fleet, self.fleet.centre()
        steps, count = self.watched.shape
        state = problem.state(fleet.injection(x), None, 1e-2)
        # A tenth of what moving one unit through its range is worth.
        worth = np.abs(problem.weight[:, 0] * state.losses).mean() / max(fleet.shape[1], 1)
        barrier = 0.1 * (
            worth + (np.abs(problem.tariff).mean() + problem.wear) * self.rating.mean()
        )
        barrier = max(barrier, 1e-9 * self.rating.mean(), 1e-12)
        row_slack = np.zeros((steps, 0))
        if count:
            excess = np.take_along_axis(problem.rows.at(state.voltage).excess, self.watched, 1)
            margin = np.maximum(excess.max(axis=1, keepdims=True), 0) + 0.01
            row_slack = np.c_[margin - excess, margin]
            barrier = max(barrier, 10 * barrier)
        discs, slacks = fleet.discs(x), fleet.slacks(x) + SLACK_OFFSET
        head = barrier / cones.determinant(1.0, discs)
        row_dual = barrier / row_slack
        if count:
            row_dual[:, -1] = self.margin_price
        duals = barrier / slacks, head, -head * discs
        return Point(x, np.zeros(fleet.shape), *duals, row_slack, row_dual)

    def _assess(self, point: Point, last: Outcome | None) -> Outcome:
        problem, fleet, x = self.problem, self.fleet, point.x
        # The sweeps need be no more exact than the iterate that they serve.
        tolerance = 1e-4 if last is None else min(max(1e-4 * last.gap, 1e-11), 1e-4)
        if self.watched.size:
            tolerance /= 100
        state = problem.state(fleet.injection(x), last and last.state.across, tolerance)
        multiplier, values = np.zeros((len(x[0]), problem.rows.size)), None
        row_gap = row_error = penalty = 0.0
        if self.watched.size:
            values = problem.rows.at(state.voltage)
            dual, margin = point.row_dual[:, :-1], point.row_slack[:, -1:]
            np.put_along_axis(multiplier, self.watched, dual, axis=1)
            excess = np.take_along_axis(values.excess, self.watched, axis=1)
            unpriced = np.abs(self.margin_price - dual.sum(axis=1, keepdims=True))
            row_gap = (dual * np.abs(excess - margin)).sum() + (unpriced * margin).sum()
            row_error, penalty = (excess - margin).max(), self.margin_price * margin.sum()
        pull = problem.node_pull(state, values, multiplier)
        price = problem.prices(state, pull, last and last.price, tolerance)

        unit_price = (problem.circuit.gather @ price.T).T + problem.tariff
        gradient = fleet.gradient(unit_price, point.energy_price)
        imbalance = fleet.imbalance(x)
        gap = np.vdot(gradient, x) - fleet.least(gradient) + row_gap
        gap += np.abs(point.energy_price * imbalance).sum()
        value = problem.value(state) + problem.wear * float(np.sum(fleet.powers(x)))
        size = max(abs(value), np.abs(problem.weight[:, 0]) @ np.abs(state.losses), penalty)
        size = max(size, 1e-9 * self.rating.sum() * len(x[0]), 1e-12)
        gap /= size
        converged = (
            gap <= GAP_TOLERANCE
            and tolerance <= 1e-6
            and row_error <= ROW_TOLERANCE
            and np.abs(imbalance.cumsum(axis=0) * fleet.energy_kwh).max() <= ENERGY_TOLERANCE_KWH
        )
        if not np.isfinite(gap):
            raise np.linalg.LinAlgError("the iterate is not finite")
        return Outcome(
            point,
            state,
            price,
            unit_price,
            multiplier,
            values,
            gradient,
            imbalance,
            value,
            size,
            gap,
            bool(converged),
        )

    def _derivatives(self, now: Outcome, iteration: int) -> tuple[np.ndarray, np.ndarray | None]:
        """The Hessian, and the watched rows' Jacobian."""
        problem = self.problem
        rough = iteration >= GAUSS_NEWTON_ITERATIONS or (problem.weight < 0).any()
        rough = rough or (np.abs(now.price) > GAUSS_NEWTON_PRICE * problem.weight + 1e-9).any()
        if now.values is None and not rough:
            return gauss_newton(problem, now.state), None
        injection, known = self.fleet.injection(now.point.x), self._sensitivities
        if known is None or (
            np.abs(injection - known.injection).sum(axis=1).max() > STALE_MOVE * self.rating.sum()
        ):
            known = self._sensitivities = Sensitivities(problem, now.state, injection)
        curvature = known.curvature(now.state, now.price)
        if now.values is None:
            return curvature, None
        jacobian, of_rows = known.rows(now.values, self.watched, now.point.row_dual[:, :-1])
        return curvature + of_rows, jacobian

    def _step(self, now: Outcome, iteration: int) -> Point:
        fleet, point = self.fleet, now.point
        slacks, discs = fleet.slacks(point.x) + SLACK_OFFSET, fleet.discs(point.x)
        disc_dual = point.disc_head, point.disc_tail
        scaling, weights = cones.Scaling(discs, disc_dual), point.slack_dual / slacks
        curvature, jacobian = self._derivatives(now, iteration)
        rows = None if jacobian is None else _ElasticRows(self, now, jacobian)
        system = NewtonSystem(fleet, weights, scaling, curvature, rows and rows.stiffness())

        def direction(
            on_slacks: np.ndarray, on_discs: cones.Cone, on_rows: np.ndarray
        ) -> tuple[Point, np.ndarray, np.ndarray, float]:
            """The move to the given duals, its slacks and discs, and how near it runs to a limit."""
            right = fleet.push(on_slacks, on_discs[1]) - now.gradient
            dx, energy_price, fed = system.solve(right, now.imbalance, rows and rows.force(on_rows))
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
            (target - move.row_slack * move.row_dual) / point.row_slack,
        )
        length = TO_BOUNDARY / max(nearness, TO_BOUNDARY)
        if __import__("os").environ.get("IPDEBUG"):
            print(
                f"{iteration:3d} f={now.value:.8f} gap={now.gap:.1e} mu={barrier:.1e} tgt={target:.1e} a={length:.3f} imb={np.abs(now.imbalance).max():.0e}",
                f"eps={point.row_slack[:, -1].max():.1e} res={np.abs(rows.residual).max():.1e} z={point.row_dual[:, :-1].max():.1e}"
                if rows
                else "",
                self._sensitivities is not None,
            )
        return point.moved(move, length)


class _ElasticRows:
    """The rows  g - margin + slack = 0  and each step's margin, eliminated from the system."""

    def __init__(self, loop: InteriorPoint, now: Outcome, jacobian: np.ndarray) -> None:
        assert now.values is not None
        slack, self.dual = now.point.row_slack, now.point.row_dual
        self.jacobian, self.margin_price = jacobian, loop.margin_price
        excess = np.take_along_axis(now.values.excess, loop.watched, axis=1)
        self.residual = excess - slack[:, -1:] + slack[:, :-1]
        self.weight = self.dual / slack
        self.total = self.weight.sum(axis=1, keepdims=True)

    def error(self) -> float:
        """What the rows' departure from their linear model is worth."""
        return float(np.abs(self.residual * self.dual[:, :-1]).sum())

    def stiffness(self) -> np.ndarray:
        """The root of a weighted covariance of the rows' gradients, with zero as the margin's."""
        gradients = np.concatenate([self.jacobian, 0 * self.jacobian[:, :, :1]], axis=2)
        mean = gradients @ (self.weight / self.total)[:, :, None]
        spread = (gradients - mean) * np.sqrt(self.weight)[:, None]
        return spread

    def force(self, target: np.ndarray) -> np.ndarray:
        """How the change of the rows' duals would push the units if none moved."""
        return -(self.jacobian @ self._moves(target, 0.0)[1][:, :-1, None])[..., 0]

    def moves(self, target: np.ndarray, fed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._moves(target, (fed[:, None] @ self.jacobian)[:, 0])

    def _moves(self, target: np.ndarray, rise: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        rise = np.c_[self.residual + rise, np.zeros(len(target))]
        wanted = (target + self.weight * rise).sum(axis=1, keepdims=True) - self.margin_price
        slack = wanted / self.total - rise
        return slack, target - self.dual - self.weight * slack


def _barrier(point: Point, slacks: np.ndarray, discs: np.ndarray) -> float:
    """The mean product of a slack and its dual."""
    products = np.vdot(slacks, point.slack_dual) + np.vdot(point.row_slack, point.row_dual)
    products += point.disc_head.sum() + np.vdot(discs, point.disc_tail).real
    return float(products) / (slacks.size + discs.size + point.row_slack.size)
