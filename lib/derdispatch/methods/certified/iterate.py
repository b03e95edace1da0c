"""The interior-point loop's iterate, and the network's exact response to it.

The network is never a variable: each iterate takes its state and its prices from power flows.
"""

from dataclasses import dataclass, replace

import numpy as np

from derdispatch.methods.certified.curvature import position_gradient
from derdispatch.methods.certified.elastic import FIRST_ROOM_PU, Watch, barrier_weight, carry
from derdispatch.methods.certified.fleet import Fleet
from derdispatch.methods.certified.levels import Levels
from derdispatch.methods.certified.problem import Problem, State
from derdispatch.methods.certified.rows import RowValues

ROW_TOLERANCE = 2e-7  # pu
ENERGY_TOLERANCE_KWH, LEVEL_TOLERANCE = 1e-6, 1e-8
SETTLED_GAP, STRAIN = 0.03, 3.0
PENALTY_SHARE = 0.01  # of the breaches' price counts in the size that the gap is relative to


@dataclass(frozen=True, eq=False)
class Point:
    """An iterate, or a move. `slack` and `dual` are flat: the units', the levels', the rows'."""

    x: np.ndarray
    w: np.ndarray
    slack: np.ndarray
    price: np.ndarray  # (steps, levels + units): of the equations that join the steps
    dual: np.ndarray
    disc_head: np.ndarray
    disc_tail: np.ndarray
    watched: np.ndarray  # (steps, rows): the limits that the loop knows of

    @property
    def energy_price(self) -> np.ndarray:
        return self.price[:, self.w.shape[2] :]

    def rows(self, flat: np.ndarray) -> np.ndarray:
        """The rows' part of a flat array, as a view."""
        return flat[len(flat) - 2 * self.watched.size :].reshape(2, *self.watched.shape)

    def moved(self, move: "Point", primal: float, dual: float) -> "Point":
        return Point(
            self.x + primal * move.x,
            self.w + primal * move.w,
            self.slack + primal * move.slack,
            self.price + dual * move.price,
            self.dual + dual * move.dual,
            self.disc_head + dual * move.disc_head,
            self.disc_tail + dual * move.disc_tail,
            self.watched,
        )

    def with_rows(self, watched: np.ndarray, slack: np.ndarray, dual: np.ndarray) -> "Point":
        kept = len(self.slack) - 2 * self.watched.size
        slack, dual = np.append(self.slack[:kept], slack), np.append(self.dual[:kept], dual)
        return replace(self, watched=watched, slack=slack, dual=dual)

    def barrier(self, discs: np.ndarray) -> tuple[float, float]:
        """The mean product of a slack and its dual, and how many there are, by weight."""
        products = self.slack @ self.dual + self.disc_head.sum()
        products += np.vdot(discs, self.disc_tail).real
        lighter = 2 * self.watched.size * (1 - barrier_weight(self.watched.shape[1]))
        count = len(self.slack) + len(discs) - lighter
        return float(products) / count, count


@dataclass(frozen=True, eq=False)
class Outcome:
    point: Point
    problem: Problem  # at the point's positions
    state: State
    values: RowValues
    price: np.ndarray  # at each terminal, beyond the tariff
    unit_price: np.ndarray  # what a unit's kW and kvar earn
    multiplier: np.ndarray  # of every row, zero where not watched
    excess: np.ndarray  # of the watched rows, with the peak taken off
    row_price: np.ndarray  # of their breaches
    gradient: tuple[np.ndarray, np.ndarray]  # of the Lagrangian in x and w, but for their limits
    imbalance: np.ndarray
    row_error: np.ndarray  # (steps,): how far a watched limit is beyond its breach
    stray: np.ndarray  # (steps,): about what that is worth, for any row
    value: float
    penalty: float  # for the breaches
    size: float  # what the gap is relative to
    gap: float  # relative, and an estimate: the bound proves it
    admissible: bool  # meets its equations and rows, in an exact power flow
    strained: bool  # the multipliers pull far harder than the barrier, to no avail
    converged: bool = False
    iterations: int = 0


class Assessor:
    def __init__(self, watch: Watch, fleet: Fleet, levels: Levels) -> None:
        self.watch, self.fleet, self.levels = watch, fleet, levels

    def flow(
        self, x: np.ndarray, w: np.ndarray, start: State | None, tolerance: float
    ) -> tuple[Problem, State]:
        positions, problem = self.levels.positions(w), self.watch.problem
        problem = problem if positions is None else problem.at(positions)
        across = None if start is None else start.across
        return problem, problem.state(self.fleet.injection(x), across, tolerance)

    def assess(self, point: Point, last: Outcome | None, start: State | None = None) -> Outcome:
        fleet, levels, watch, x, w = self.fleet, self.levels, self.watch, point.x, point.w
        # The power flows need be no more exact than the iterate that they serve.
        tolerance = (1e-6 if point.watched.size else 1e-3) * (min(last.gap, 1) if last else 1)
        tolerance = max(tolerance, 1e-12)
        problem, state = self.flow(x, w, last.state if last else start, tolerance)
        rows = problem.rows
        values = rows.at(state.voltage)
        unmet = self.excess(values, w).copy()
        point = self._rewatch(point, unmet, last)

        watched, multiplier = point.watched, np.zeros(values.excess.shape)
        excess = row_price = multiplier[:, :0]
        row_gap, penalty, row_error = 0.0, 0.0, np.zeros(len(watched))
        if watched.size:
            excess = np.take_along_axis(unmet, watched, 1)
            worth = watch.price * np.where(values.excess > 0, values.worth, 1)
            row_price = np.take_along_axis(worth, watched, 1)
            slack, dual = point.rows(point.slack), point.rows(point.dual)
            _absorb(excess, slack)
            np.put_along_axis(multiplier, watched, dual[0], 1)
            beyond, is_limit = excess - slack[1], watched < rows.limit_count
            short = np.where(is_limit, 0, -beyond - slack[0])
            np.put_along_axis(unmet, watched, np.maximum(beyond, short * (slack[1] > slack[0])), 1)
            row_gap = np.vdot(dual[0], np.abs(beyond))
            row_gap += np.vdot(np.abs(row_price - dual[0]), slack[1])
            row_gap += np.vdot(row_price * ~is_limit, beyond.clip(0))
            row_error = (beyond * is_limit).max(axis=1)
            penalty = np.vdot(dual[0] * is_limit, slack[1])
        known = values if watched.size else None
        pull = problem.node_pull(state, known, multiplier)
        price = problem.prices(state, pull, last.price if last else None, tolerance)

        unit_price = (problem.circuit.gather @ price.T).T + problem.tariff
        on_x, on_w, imbalance = (
            fleet.gradient(unit_price, point.energy_price),
            w,
            fleet.imbalance(x),
        )
        gap = np.vdot(on_x, x) - fleet.least(on_x) + row_gap
        balanced = np.abs(imbalance.cumsum(axis=0) * fleet.energy_kwh).max() <= ENERGY_TOLERANCE_KWH
        if w.size:
            slope, count = np.empty(levels.shape), levels.devices
            if count:
                slope[:, :count] = position_gradient(problem, state, price, known, multiplier)
            if levels.has_peak:
                slope[:, -1] = -multiplier[:, rows.peak_row]
            on_w = levels.gradient(slope, point.price[:, : w.shape[2]])
            gap += np.vdot(on_w, w) - levels.least(on_w)
            drift = levels.imbalance(w)
            balanced &= np.abs(drift * levels.range).sum(axis=0).max() <= 100 * LEVEL_TOLERANCE
            imbalance = np.concatenate([drift, imbalance], axis=1)
        gap += np.abs(point.price * imbalance).sum()
        value = problem.value(state) + watch.tariff(values.excess)
        if problem.wear:
            value += problem.wear * float(np.sum(fleet.powers(x)))
        size = max(abs(value), np.abs(problem.weight[:, 0]) @ np.abs(state.losses))
        size = max(size, PENALTY_SHARE * penalty, 1e-9 * fleet.rating.sum() * len(x[0]), 1e-12)
        if not np.isfinite(gap):
            raise np.linalg.LinAlgError("the iterate is not finite")
        admissible = tolerance <= 1e-6 and balanced and row_error.max() <= ROW_TOLERANCE
        return Outcome(
            point,
            problem,
            state,
            values,
            price,
            unit_price,
            multiplier,
            excess,
            row_price,
            (on_x, on_w),
            imbalance,
            row_error,
            watch.stray(unmet),
            value,
            penalty,
            size,
            gap / size,
            bool(admissible),
            bool(row_gap > STRAIN * (point.slack @ point.dual) and row_error.max() > 0),
        )

    def excess(self, values: RowValues, w: np.ndarray) -> np.ndarray:
        if not self.levels.has_peak:
            return values.excess
        excess = values.excess.copy()
        excess[:, self.watch.problem.rows.peak_row] -= self.levels.values(w)[:, -1]
        return excess

    def _rewatch(self, point: Point, excess: np.ndarray, last: Outcome | None) -> Point:
        watched, slack = point.watched, point.rows(point.slack)
        settled = last is not None and last.gap < SETTLED_GAP
        chosen = self.watch.choose(excess, watched, slack, settled)
        if chosen is watched:
            return point
        barrier = point.barrier(self.fleet.discs(point.x))[0]
        room = FIRST_ROOM_PU * min(np.sqrt(last.gap), 1) if last else FIRST_ROOM_PU
        fresh = self.watch.enter(excess, chosen, barrier, room)
        old = slack, point.rows(point.dual)
        return point.with_rows(
            chosen, *(carry(a, watched, chosen, b) for a, b in zip(old, fresh, strict=True))
        )


def _absorb(excess: np.ndarray, slack: np.ndarray) -> None:
    """A row's departure from its linear model goes into its slack or breach, if that is ample."""
    residual, is_slack = excess + slack[0] - slack[1], slack[0] > slack[1]
    change = np.array([-residual * is_slack, residual * ~is_slack])
    slack += change * (np.abs(change) < 0.5 * slack)
