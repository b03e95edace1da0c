"""Where the interior-point loop begins: at the centre, or near an earlier answer."""

import numpy as np

from derdispatch.methods.certified.elastic import FIRST_ROOM_PU, NEAR_PU
from derdispatch.methods.certified.iterate import Assessor, Outcome, Point


def cold(assessor: Assessor) -> Outcome:
    x, w = assessor.fleet.centre(), assessor.levels.centre()
    _, state = assessor.flow(x, w, None, 1e-3)
    point = _central(assessor, x, w, _worth(assessor, state.losses))
    return assessor.assess(point, None, state)


def warm(assessor: Assessor, old: Outcome, steps: np.ndarray, share: float) -> Outcome:
    """`share` of the way from an earlier iterate to the centre. `steps` are its steps to take."""
    fleet, levels, was = assessor.fleet, assessor.levels, old.point
    barrier = _worth(assessor, old.state.losses[steps])
    centre = _central(assessor, fleet.centre(), levels.centre(), barrier)
    total, units = was.x.shape[1:]
    on_units = fleet.slack_count // len(steps) * total
    dual, price = share * centre.dual, 0 * centre.price
    dual[: fleet.slack_count] += was.dual[:on_units].reshape(-1, total, units)[:, steps].ravel()
    price[:, levels.shape[1] :] = was.energy_price[steps]
    x, w = (1 - share) * was.x[:, steps] + share * centre.x, centre.w
    if w.shape == was.w.shape and np.array_equal(steps, np.arange(total)):
        w, price = (1 - share) * was.w + share * w, was.price
        dual[fleet.slack_count :] += was.dual[on_units : len(dual)]
    head, tail = (
        a.reshape(2, total, units)[:, steps].ravel() for a in (was.disc_head, was.disc_tail)
    )
    point = Point(
        x,
        w,
        np.append(fleet.slacks(x), levels.slacks(w)),
        price,
        dual,
        head + share * centre.disc_head,
        tail + share * centre.disc_tail,
        centre.watched,
    )
    problem, state = assessor.flow(x, w, None, 1e-6)
    if was.watched.size:
        excess = assessor.excess(problem.rows.at(state.voltage), w)
        point = _with_old_rows(assessor, point, excess, old, steps, share)
    return assessor.assess(point, None, state)


def _with_old_rows(
    assessor: Assessor,
    point: Point,
    excess: np.ndarray,
    old: Outcome,
    steps: np.ndarray,
    share: float,
) -> Point:
    """The voltage rows come first, so they keep their multipliers when other limits change."""
    watch, rows = assessor.watch, assessor.watch.problem.rows
    same = rows.size == old.problem.rows.size
    kept = slice(rows.size if same else min((r.limit == 0).sum() for r in (rows, old.problem.rows)))
    pressing, before = excess.copy(), np.zeros(excess.shape)
    pressing[:, kept] = np.maximum(excess[:, kept], old.values.excess[steps, kept])
    before[:, kept] = old.multiplier[steps, kept]
    if (pressing / watch.spread).max() < -NEAR_PU:  # nothing binds any longer
        return point
    watched = watch.foremost(pressing / watch.spread, old.point.watched.shape[1])
    barrier = point.barrier(assessor.fleet.discs(point.x))[0]
    slack, dual = watch.enter(excess, watched, barrier, share * FIRST_ROOM_PU)
    g, before = (np.take_along_axis(a, watched, 1) for a in (excess, before))
    price, products = dual.sum(axis=0), slack * dual
    dual[0] = np.minimum(dual[0] + before, (1 - 1e-3 * share) * price)
    dual[1] = price - dual[0]
    slack[1] = products[1] / dual[1] + np.where(dual[0] > dual[1], g.clip(0), 0)
    return point.with_rows(watched, slack, dual)


def _worth(assessor: Assessor, losses: np.ndarray) -> float:
    """About what moving one unit through its range is worth."""
    problem, rating = assessor.watch.problem, assessor.fleet.rating
    worth = np.abs(problem.weight[:, 0] * losses).mean() / len(rating)
    worth += (np.abs(problem.tariff).mean() + problem.wear) * rating.mean()
    return max(worth, 1e-9 * rating.mean(), 1e-12)


def _central(assessor: Assessor, x: np.ndarray, w: np.ndarray, barrier: float) -> Point:
    fleet, levels = assessor.fleet, assessor.levels
    slack, discs = np.append(fleet.slacks(x), levels.slacks(w)), fleet.discs(x)
    head, steps = barrier / (1 - np.abs(discs) ** 2), fleet.shape[0]
    price = np.zeros((steps, levels.shape[1] + fleet.shape[1]))
    return Point(
        x, w, slack, price, barrier / slack, head, -head * discs, np.zeros((steps, 0), int)
    )
