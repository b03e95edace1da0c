"""Whole positions near continuous ones, within each device's limit on moves."""

import numpy as np

from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch
from derdispatch.model.powerflow import replay

SWEEPS = 4
NEARBY = np.arange(-2, 4)  # around the position below the continuous one
NEEDLESS_MOVE = 1e-9  # as a share of the costs' spread: it only breaks ties


def cheapest_path(
    options: np.ndarray, cost: np.ndarray, start: float, moves: float, move_price: float = 0.0
) -> np.ndarray | None:
    """For one device, the cheapest choice among `options` (steps, choices) that travels at most
    `moves` from `start`. Dynamic programming over the choice and the moves made, so it is exact.
    """
    finite = cost[np.isfinite(cost)]
    move_price += NEEDLESS_MOVE * (np.ptp(finite) if finite.size else 0) + 1e-300
    travel = np.abs(options[1:, :, None] - options[:-1, None, :]).round().astype(int)
    first = np.abs(options[0] - start).round().astype(int)
    needed = first.max() + travel.max(axis=(1, 2), initial=0).sum()
    # Where the limit cannot bind, the moves need no counting.
    counted, budget = (1, int(moves)) if moves < needed else (0, 0)
    made, choices = np.arange(budget + 1), np.arange(options.shape[1])
    total = np.where(
        made >= counted * first[:, None], (cost[0] + move_price * first)[:, None], np.inf
    )
    sources = []
    for step_travel, step_cost in zip(travel, cost[1:], strict=True):
        before = made - counted * step_travel[..., None]  # (to, from, made)
        reached = np.where(before >= 0, total[choices[:, None], before.clip(0)], np.inf)
        reached += move_price * step_travel[..., None]
        sources.append(reached.argmin(axis=1))
        total = reached.min(axis=1) + step_cost[:, None]
    path = [int(total[:, budget].argmin())]
    if not np.isfinite(total[path[0], budget]):
        return None
    for step_travel, source in zip(travel[::-1], sources[::-1], strict=True):
        path.append(source[path[-1], budget])
        budget -= counted * step_travel[path[-2], path[-1]]
    return options[np.arange(len(options)), path[::-1]]


class Rounding:
    """The limits' excess as a linear function of the positions, with the units held as they are.

    Distance is measured in the limited voltages, so a regulator makes up for the rounding of
    one in series with it.
    """

    def __init__(self, case: Case, dispatch: Dispatch, voltage: np.ndarray | None) -> None:
        assert case.positions is not None
        self._case, self._centre, devices = case, case.positions, case.feeder.devices
        voltage = replay(case, dispatch, voltage, strict=False)
        self._excess = _excess(case, voltage)
        slopes, volts = [], []
        for k, device in enumerate(devices):
            shift = np.where(self._centre[:, k] + 0.5 > device.highest, -0.5, 0.5)
            moved = case.at(self._centre + shift[:, None] * (np.arange(len(devices)) == k))
            there = replay(moved, dispatch, np.nan_to_num(voltage, nan=1.0), strict=False)
            slopes.append((_excess(moved, there) - self._excess) / shift[:, None])
            limit = case.limits[0]
            volts.append(np.nan_to_num(limit.value(there) - limit.value(voltage)) / shift[:, None])
        self._slopes = np.array(slopes, np.float32)  # (devices, steps, sides)
        by_step = np.transpose(volts, (1, 0, 2))
        metric = by_step @ by_step.transpose(0, 2, 1) / max(by_step.shape[2], 1)
        # Some weight on each position itself keeps two devices from cancelling far from the centre.
        own = np.einsum("tkk->tk", metric)
        own += 0.3 * own + 1e-3 * own.mean() + 1e-12
        self.metric = metric / own.mean()  # (steps, devices, devices)

    def nearest(
        self,
        moves: np.ndarray,
        breach_price: float = 0.0,
        move_price: float = 0.0,
        margin: float = 0.0,
    ) -> np.ndarray:
        """One device at a time, each given the others, until none changes."""
        case, centre = self._case, self._centre
        start, positions = case.initial_positions.round(), centre.copy()
        excess = self._excess + margin
        for _ in range(SWEEPS):
            before = positions.copy()
            for k in np.argsort(-np.einsum("tkk->k", self.metric), kind="stable"):
                device = case.feeder.devices[k]
                options = np.c_[
                    np.floor(centre[:, k, None]) + NEARBY, np.full(len(centre), start[k])
                ]
                options = options.clip(device.lowest, device.highest)
                change = options - positions[:, k, None]
                pull = np.einsum("tj,tj->t", self.metric[:, k], positions - centre)
                cost = change * (2 * pull[:, None] + change * self.metric[:, k, k, None])
                if breach_price:
                    after = excess[:, None] + change[..., None] * self._slopes[k][:, None]
                    cost += breach_price * after.clip(0).sum(axis=2)
                path = cheapest_path(options, cost, start[k], moves[k], move_price)
                path = options[:, -1] if path is None else path
                excess += (path - positions[:, k])[:, None] * self._slopes[k]
                positions[:, k] = path
            if (positions == before).all():
                break
        return positions + 0.0


def _excess(case: Case, voltage: np.ndarray) -> np.ndarray:
    """(steps, sides of all limits). A side that is absent, or has no power flow, is far inside."""
    sides = np.concatenate([side for limit in case.limits for side in limit.excess(voltage)], 1)
    return np.nan_to_num(sides, nan=-1e3, neginf=-1e3)
