"""One primal-dual interior-point loop, with Mehrotra's and Gondzio's correctors."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from derdispatch import progress
from derdispatch.errors import SolverError
from derdispatch.methods.certified.curvature import derivatives, gauss_newton
from derdispatch.methods.certified.directions import Direction, Model
from derdispatch.methods.certified.elastic import barrier_weight
from derdispatch.methods.certified.iterate import ROW_TOLERANCE, Assessor, Outcome, Point

GAP_TOLERANCE, STALLED_GAP = 3e-6, 3e-4  # relative
CONCAVE_GAP = 2e-5
MAX_ITERATIONS, REPORT_EVERY = 150, 5
TO_BOUNDARY = 0.9, 0.995
FUNNEL, GAP_FUNNEL, STRAY_STEP, DAMPING, DAMPING_DECAY = 1.0, 0.0, 1.0, 10.0, 3.0
LEAST_PRODUCT, SHORT_DUAL = 0.01, 1
MAX_HALVINGS, JAMMED, PATIENCE = 6, 0.1, 3
GAUSS_NEWTON_PRICE = 0.25  # above this marginal loss, Gauss-Newton curvature is too rough
GAUSS_NEWTON_ITERATIONS = 20
SETTLED_GAP = 0.3  # from here on the voltages, and so the Gauss-Newton term, hardly move
BLOCKED, RETRIES, CANCELLED, CULPRIT = 0.3, 1, 1.2, 3.0


class InteriorPoint:
    def __init__(self, assessor: Assessor, stage: str) -> None:
        self.stage = stage
        self.assessor, self.fleet, self.levels = assessor, assessor.fleet, assessor.levels
        self.trail: list[tuple[np.ndarray, np.ndarray, float]] = []  # x, w and value
        self._gauss_newton: np.ndarray | None = None
        self._damping = np.zeros(self.fleet.shape[0])
        self._is_concave = False

    def solve(
        self, now: Outcome, tolerance: float = GAP_TOLERANCE, iterations: int = MAX_ITERATIONS
    ) -> Outcome:
        stalls, best, converged = 0, np.inf, False
        self._damping[:] = 0
        now = replace(now, point=self._centred(now.point))
        self.tolerance = tolerance
        for iteration in range(iterations + 1):
            # Rounding in the prices can hold the gap above the tolerance, which then gives way.
            stalls, best = (0, now.gap) if now.gap < 0.7 * best else (stalls + 1, best)
            enough = max(tolerance, CONCAVE_GAP * self._is_concave) * 2.0 ** max(stalls - 1, 0)
            enough = max(min(enough, STALLED_GAP), tolerance)
            if now.gap <= enough:  # only the rows are left to settle
                unsettled = now.row_error > ROW_TOLERANCE
                least = DAMPING * now.gap * now.size / now.point.slack.size
                self._damping[unsettled] = 10 * np.maximum(self._damping[unsettled], least)
            converged = now.admissible and now.gap <= enough
            self.trail.append((now.point.x, now.point.w, now.value))
            if converged or iteration == iterations or progress.time_is_up():
                break
            if iteration % REPORT_EVERY == REPORT_EVERY - 1:
                progress.report(self.stage, f"iteration {iteration + 1}, gap {100 * now.gap:.2g} %")
            try:
                way = self._step(now, iteration)
                if way.primal < JAMMED and now.strained and iteration >= PATIENCE:
                    break
                now = self._advance(now, way)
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
            return self._gauss_newton, now.excess
        values, multiplier = now.values if point.watched.size else None, point.rows(point.dual)[0]
        hessian, jacobian = derivatives(
            problem, now.state, now.price, values, point.watched, multiplier
        )
        if self.levels.has_peak:
            by_peak = -1.0 * (point.watched == problem.rows.peak_row)[:, None]
            hessian = np.pad(hessian, ((0, 0), (0, 1), (0, 1)))
            jacobian = np.concatenate([jacobian, by_peak], axis=1)
        return hessian, jacobian

    def _advance(self, now: Outcome, way: Direction) -> Outcome:
        """Take the step, or a shorter one where the network strays from its linear model.

        What the limits' violation is worth must fall, or stay within a multiple of the barrier.
        A time step that strays is damped in the next iterations, as by a trust region.
        """
        share = TO_BOUNDARY[0] + (TO_BOUNDARY[1] - TO_BOUNDARY[0]) * way.length
        primal, dual = (min(share * length, 1) for length in (way.primal, way.dual))
        barrier, count = now.point.barrier(self.fleet.discs(now.point.x))
        allowed = FUNNEL * max(barrier * count, GAP_FUNNEL * now.gap * now.size)
        self._damping /= DAMPING_DECAY
        for halving in range(MAX_HALVINGS + 1):
            with suppress(SolverError):
                point = self._centred(now.point.moved(way.move, primal, dual))
                reached = self.assessor.assess(point, now)
                strays = reached.stray - now.stray > STRAY_STEP * allowed / len(now.stray)
                self._damping[strays] = np.maximum(4 * self._damping[strays], DAMPING * barrier)
                if reached.stray.sum() <= max(now.stray.sum() + allowed / 4, allowed) or halving == MAX_HALVINGS:
                    return reached
            primal = primal / 2
            dual = min(dual, primal) if SHORT_DUAL else dual
        raise np.linalg.LinAlgError("no step is short enough")

    def _centred(self, point: Point) -> Point:
        """A dual far behind its slack would let the next step run into the limit."""
        discs = self.fleet.discs(point.x)
        least = LEAST_PRODUCT * point.barrier(discs)[0]
        lacking = np.maximum(least / point.slack - point.dual, 0)
        point.rows(lacking)[...] *= barrier_weight(point.watched.shape[1])
        point.dual[:] += lacking
        room = 1 - (discs.real**2 + discs.imag**2)
        spare = point.disc_head**2 - (point.disc_tail.real**2 + point.disc_tail.imag**2)
        mean = point.disc_head + (discs.conj() * point.disc_tail).real
        lacking = np.maximum(least - room * spare / (2 * mean), 0) / room
        point.disc_head[:] += lacking
        point.disc_tail[:] -= lacking * discs
        return point

    def _step(self, now: Outcome, iteration: int) -> Direction:
        """Where negative curvature nearly cancels the barriers', Newton's step is far too long,
        and one time step would hold up all. Such steps are damped by about that curvature."""
        hessian, jacobian = self._derivatives(now, iteration)
        model = Model(self.fleet, self.levels, now, hessian, jacobian)
        for retry in range(RETRIES + 1):
            way = model.step(self._damping, self.tolerance)
            self.reversed = len(model.system.reversed[0]), retry
            self._is_concave = len(model.system.reversed[0]) > 0
            if way.length > BLOCKED:
                break
            concave = -(way.moved[:, None] @ hessian @ way.moved[..., None])[:, 0, 0]
            needed = CANCELLED * concave / (way.moved**2 @ model.system.metric + 1e-300)
            culprits = (concave > CULPRIT * model.barrier) & (needed > self._damping)
            if not culprits.any():
                break
            self._damping[culprits] = needed[culprits]
        return way
