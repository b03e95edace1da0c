"""One primal-dual interior-point loop, with Mehrotra's and Gondzio's correctors."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from derdispatch import progress
from derdispatch.errors import SolverError
from derdispatch.methods.certified import cones
from derdispatch.methods.certified.curvature import derivatives, gauss_newton
from derdispatch.methods.certified.elastic import ElasticRows, barrier_weight
from derdispatch.methods.certified.iterate import Assessor, Outcome, Point
from derdispatch.methods.certified.newton import NewtonSystem

GAP_TOLERANCE, STALLED_GAP = 3e-6, 3e-4  # relative
MAX_ITERATIONS, REPORT_EVERY = 150, 5
TO_BOUNDARY = 0.99
TRUSTED_PU, MAX_HALVINGS = 0.02, 8
GAUSS_NEWTON_PRICE = 0.25  # above this marginal loss, Gauss-Newton curvature is too rough
GAUSS_NEWTON_ITERATIONS = 20
SETTLED_GAP = 0.3  # from here on the voltages, and so the Gauss-Newton term, hardly move
CORRECTORS = 2
ERROR_SHARE = 0.1
LONG_ENOUGH = 0.8
TRUST_IN_PREDICTOR = 3.0


@dataclass(frozen=True, eq=False)
class _Direction:
    move: Point
    discs: np.ndarray
    primal: float  # the longest steps that stay inside
    dual: float

    @property
    def length(self) -> float:
        return min(self.primal, self.dual, 1.0)


class InteriorPoint:
    def __init__(self, assessor: Assessor, stage: str) -> None:
        self.stage = stage
        self.assessor, self.fleet, self.levels = assessor, assessor.fleet, assessor.levels
        self.trail: list[tuple[np.ndarray, np.ndarray, float]] = []  # x, w and value
        self._gauss_newton: np.ndarray | None = None
        self._shift = np.zeros(self.fleet.shape[0])

    def solve(
        self, now: Outcome, tolerance: float = GAP_TOLERANCE, iterations: int = MAX_ITERATIONS
    ) -> Outcome:
        stalls, best, converged = 0, np.inf, False
        self.tolerance = tolerance
        for iteration in range(iterations + 1):
            # Rounding in the prices can hold the gap above the tolerance, which then gives way.
            stalls, best = (0, now.gap) if now.gap < 0.7 * best else (stalls + 1, best)
            enough = min(tolerance * 2.0 ** max(stalls - 1, 0), STALLED_GAP)
            converged = now.admissible and now.gap <= enough
            self.trail.append((now.point.x, now.point.w, now.value))
            if converged or iteration == iterations or progress.time_is_up():
                break
            if iteration % REPORT_EVERY == REPORT_EVERY - 1:
                progress.report(self.stage, f"iteration {iteration + 1}, gap {100 * now.gap:.2g} %")
            try:
                now = self._advance(now, self._step(now, iteration))
            except (np.linalg.LinAlgError, SolverError):
                break
        return replace(now, converged=converged, iterations=iteration)

    def _derivatives(self, now: Outcome, iteration: int) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian and the watched rows' Jacobian, by each step's kW, kvar and levels."""
        problem, point = now.problem, now.point
        exact = point.watched.size or point.w.size or iteration >= GAUSS_NEWTON_ITERATIONS
        if not (exact or (np.abs(now.price) > GAUSS_NEWTON_PRICE * problem.weight + 1e-9).any()):
            if self._gauss_newton is None or now.gap > SETTLED_GAP:
                self._gauss_newton = gauss_newton(problem, now.state)
            return self._gauss_newton.copy(), now.excess
        values, multiplier = now.values if point.watched.size else None, point.rows(point.dual)[0]
        hessian, jacobian = derivatives(
            problem, now.state, now.price, values, point.watched, multiplier
        )
        if self.levels.has_peak:
            by_peak = -1.0 * (point.watched == problem.rows.peak_row)[:, None]
            hessian = np.pad(hessian, ((0, 0), (0, 1), (0, 1)))
            jacobian = np.concatenate([jacobian, by_peak], axis=1)
        return hessian, jacobian

    def _advance(self, now: Outcome, way: _Direction) -> Outcome:
        """Take the step, or a shorter one where the network strays from its linear model."""
        primal, dual = (min(TO_BOUNDARY * length, 1) for length in (way.primal, way.dual))
        for _ in range(MAX_HALVINGS):
            with suppress(SolverError):
                reached = self.assessor.assess(now.point.moved(way.move, primal, dual), now)
                changed = reached.point.watched is not now.point.watched
                if changed or (reached.row_error <= now.row_error.clip(0) + TRUSTED_PU).all():
                    return reached
            primal, dual = primal / 2, dual / 2
        raise np.linalg.LinAlgError("no step is short enough")

    def _step(self, now: Outcome, iteration: int) -> _Direction:
        fleet, levels, point = self.fleet, self.levels, now.point
        slack, dual, discs = point.slack, point.dual, fleet.discs(point.x)
        scaling, weights = cones.Scaling(discs, (point.disc_head, point.disc_tail)), dual / slack
        on_units, own = slice(fleet.slack_count), slice(len(slack) - 2 * point.watched.size)
        on_levels = slice(on_units.stop, own.stop)
        barrier, count = point.barrier(discs)

        hessian, jacobian = self._derivatives(now, iteration)
        rows = None
        if point.watched.size:
            rows = ElasticRows(
                now.excess, jacobian, point.rows(slack), point.rows(dual), now.row_price
            )
            hessian += rows.stiffness()
        first_shift = np.maximum(self._shift / 3, barrier)
        system = NewtonSystem(
            fleet, levels, (weights[on_units], weights[on_levels]), scaling, hessian, first_shift
        )
        self._shift = np.where(system.shift > 0, system.shift, self._shift / 3)

        def direction(aim: np.ndarray, disc_aim: cones.Cone) -> _Direction:
            """The move to these duals."""
            on_x = fleet.push(aim[on_units], disc_aim[1]) - now.gradient[0]
            on_w = levels.push(aim[on_levels]) - now.gradient[1] if point.w.size else point.w
            resting = rows.resting(point.rows(aim)) if rows else now.excess
            force = rows.force(resting) if rows else 0.0
            dx, dw, price, moved = system.solve(on_x, on_w, force, now.imbalance)
            d_slack, d_discs = np.zeros(len(slack)), fleet.discs(dx)
            d_slack[on_units] = fleet.slacks(dx, moved=True)
            if point.w.size:
                d_slack[on_levels] = levels.slacks(dw, moved=True)
            d_dual = aim - dual - weights * d_slack
            if rows:
                moves = rows.moves(point.rows(aim), resting, moved)
                point.rows(d_slack)[...], point.rows(d_dual)[...] = moves
            disc_move, near_primal, near_dual = scaling.follow(disc_aim, d_discs)
            return _Direction(
                Point(dx, dw, d_slack, price, d_dual, *disc_move, point.watched),
                d_discs,
                1 / max(near_primal, -(d_slack / slack).min(), 1e-9),
                1 / max(near_dual, -(d_dual / dual).min(), 1e-9),
            )

        way = direction(0 * slack, (0 * point.disc_head, 0 * discs))
        move, primal = way.move, min(way.primal, 1)
        reached = point.moved(move, primal, min(way.dual, 1)).barrier(discs + primal * way.discs)[0]
        target = barrier * min(max(reached / barrier, 0), 1) ** 3
        # A barrier below what the tolerance needs, or below the iterate's error, only jams it.
        error = max(now.gap * now.size / count - barrier, 0)
        floor = 0.1 * self.tolerance * now.size / count + ERROR_SHARE * error
        target = max(target, min(barrier, floor))
        aims = np.full(len(slack), target)
        aims[own.stop :] *= barrier_weight(point.watched.shape[1])
        weight = min(1.0, TRUST_IN_PREDICTOR * way.length)
        aim = (aims - weight * move.slack * move.dual) / slack
        disc_aim = scaling.aim(target, way.discs, (move.disc_head, move.disc_tail), weight)
        way = direction(aim, disc_aim)
        for _ in range(CORRECTORS):
            if way.length > LONG_ENOUGH:
                break
            move, length = way.move, min(1.0, 1.5 * way.length + 0.2)
            products = (slack + length * move.slack) * (dual + length * move.dual)
            low, high = (bound * aims for bound in cones.CENTRAL)
            aim = aim + np.maximum(products.clip(low, high) - products, -high) / slack
            extra = scaling.centring(target, way.discs, (move.disc_head, move.disc_tail), length)
            disc_aim = disc_aim[0] + extra[0], disc_aim[1] + extra[1]
            better = direction(aim, disc_aim)
            if better.length < 1.02 * way.length:
                break
            way = better
        return way
