"""The Newton system, solved through its structure in time linear in the horizon.

    (B + E' H E) dx + F' dy = right,      F dx = -imbalance

B is the barriers' curvature, E picks each step's kW, kvar and levels, H is each step's dense
curvature between those, and F holds the equations that join the steps. Each unit's block goes
first, then each step's. The system left in dy is banded, with a border for the limits on travel.
"""

import numpy as np
from scipy.linalg import lapack

from derdispatch.methods.certified import elimination
from derdispatch.methods.certified.cones import Scaling
from derdispatch.methods.certified.fleet import SOC, Fleet
from derdispatch.methods.certified.levels import DOWN, LEVEL, UP, Levels

SHIFT_GROWTH, SHIFT_TRIALS = 3.0, 60
SHIFT_MARGIN = 1.5  # a block that is barely definite would give a boundless step


class NewtonSystem:
    """`hessian` is H. It may be indefinite: a step's block then gets the least `shift` that mends
    it, on each variable as a share of its rating. The search for that begins at `first_shift`."""

    def __init__(
        self,
        fleet: Fleet,
        levels: Levels,
        weights: tuple[np.ndarray, np.ndarray],
        scaling: Scaling,
        hessian: np.ndarray,
        first_shift: np.ndarray,
    ) -> None:
        self.fleet, self.levels = fleet, levels
        (steps, units), count = fleet.shape, levels.shape[1]
        on_units = weights[0].reshape(-1, steps * units)
        self.units = elimination.factor(fleet.table, on_units, scaling.tail, scaling.stiffness)
        pp, qq, tilt, by_kw, by_kvar, self.own = self.units[2].reshape(-1, steps, units)
        on_levels, above, left = levels.split(weights[1])

        kw, kvar, rest = slice(units), slice(units, 2 * units), slice(2 * units, None)
        on_kvar, diagonal = qq**-2, _diagonal(hessian)
        diagonal[:, kw] += pp**-2 + tilt**2 * on_kvar
        diagonal[:, kvar] += on_kvar
        diagonal[:, rest] += (on_levels[LEVEL] + above) / levels.range**2
        _diagonal(hessian[:, kw, kvar])[...] -= tilt * on_kvar
        _diagonal(hessian[:, kvar, kw])[...] -= tilt * on_kvar
        rating = np.maximum(fleet.rating, 1e-6 * fleet.rating.max() + 1e-9)
        metric = np.concatenate([rating, rating, levels.range]) ** -2.0
        self.inverse, self.shift = _inverse_roots(hessian, metric, first_shift)

        # A step's variables reach its levels' equations, its units', and the next step's levels'.
        self.reach = np.empty((steps, units + 2 * count, hessian.shape[1]))
        own, ahead = slice(count, count + units), slice(count + units, None)
        np.multiply(self.inverse[:, kw], by_kw[..., None], out=self.reach[:, own])
        self.reach[:, own] += self.inverse[:, kvar] * by_kvar[..., None]
        self.reach[:, :count] = self.inverse[:, rest] / levels.range[:, None]
        self.reach[:, ahead] = -self.reach[:, :count]
        self.reach[-1, ahead] = 0

        self.soc_give = 1 / (on_units[5] + on_units[6]).reshape(steps, units)
        self.move_give, give = 1 / on_levels[UP:], fleet.soc_range**2 * self.soc_give
        band = _band(self.reach, count)
        band[:, :count, 0] += levels.travel**2 * self.move_give.sum(axis=0)
        band[:, count:, 0] += self.own**2 + give
        band[1:, count:, 0] += fleet.retention**2 * give[:-1]
        band[:, count:, count + units] -= fleet.retention * give
        self.band = _banded_factor(band)
        if count:
            self.border = levels.travel * (self.move_give[0] - self.move_give[1])
            columns = np.zeros((count, steps, count + units))
            columns[np.arange(count), :, np.arange(count)] = self.border.T
            self.bent = self._along_band(columns.reshape(count, -1).T).reshape(steps, -1, count)
            corner = np.diag((1 + 1e-13) * self.move_give.sum(axis=(0, 1)) + 1 / left)
            corner -= np.einsum("td,tde->de", self.border, self.bent[:, :count])
            self.corner = np.linalg.inv(corner)

    def solve(
        self, on_x: np.ndarray, on_w: np.ndarray, force: np.ndarray | float, imbalance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The moves of x, of w, of the equations' prices, and of each step's kW, kvar and levels.

        `force` acts on the last of these. Equations are those of the levels, and then the units'.
        """
        fleet, levels = self.fleet, self.levels
        (steps, units), count = fleet.shape, levels.shape[1]
        free, reduced = elimination.reduce(*self.units, on_x.reshape(len(on_x), -1))
        on_kw, on_kvar, energy = reduced.reshape(3, steps, units)
        pushed = np.concatenate([on_kw, on_kvar, on_w[LEVEL] / levels.range], axis=1) + force
        through = pushed[:, None] @ self.inverse
        reached = (self.reach @ through.mT)[..., 0]
        soc = fleet.soc_range * on_x[SOC] * self.soc_give
        drift = imbalance + reached[:, : count + units]
        drift[:, count:] += energy + soc
        drift[1:, count:] -= fleet.retention * soc[:-1]
        dw = np.empty_like(on_w)
        if count:
            moves = self.move_give * on_w[UP:]
            drift[1:, :count] += reached[:-1, count + units :]
            drift[:, :count] -= levels.travel * (moves[0] - moves[1])
        prices = self._along_band(drift.ravel()).reshape(steps, -1)
        if count:
            spent = moves.sum(axis=(0, 1)) + (self.border * prices[:, :count]).sum(axis=0)
            toll = self.corner @ spent
            prices += self.bent @ toll
            moving = levels.travel * prices[:, :count]
            dw[UP] = moves[0] + self.move_give[0] * (moving - toll)
            dw[DOWN] = moves[1] - self.move_give[1] * (moving + toll)
            reached[:-1, count + units :] = prices[1:, :count]
        reached[:, : count + units] = prices

        through -= reached[:, None] @ self.reach
        moved = (self.inverse @ through.mT)[..., 0]
        kw, kvar, energy_price = moved[:, :units], moved[:, units : 2 * units], prices[:, count:]
        dx = elimination.expand(*self.units, free, kw.ravel(), kvar.ravel(), energy_price.ravel())
        dx = dx.reshape(on_x.shape)
        dx[SOC] = (on_x[SOC] - fleet.holding(energy_price)) * self.soc_give
        dw[LEVEL] = moved[:, 2 * units :] / levels.range
        return dx, dw, prices, moved

    def _along_band(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpbtrs(self.band, right, lower=1)[0]


def _diagonal(blocks: np.ndarray) -> np.ndarray:
    return np.einsum("tii->ti", blocks)


def _inverse_roots(
    blocks: np.ndarray, metric: np.ndarray, first_shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each step, X and the shift for which X X' is the inverse of  block + shift * metric."""
    roots, shifts = blocks.copy(), np.zeros(len(blocks))

    def factors(step: int, shift: float) -> bool:
        if shift:
            roots[step] = blocks[step]
            roots[step].ravel()[:: len(metric) + 1] += shift * metric
        # LAPACK works in place on the transpose, which is in its own memory order.
        return not lapack.dpotrf(roots[step].T, 1, 1, 1)[1]

    for step in range(len(blocks)):
        if not factors(step, 0):
            trials = (first_shift[step] * SHIFT_GROWTH**k for k in range(SHIFT_TRIALS))
            shifts[step] = next((shift for shift in trials if factors(step, shift)), np.nan)
            if np.isnan(shifts[step]) or not factors(step, SHIFT_MARGIN * shifts[step]):
                raise np.linalg.LinAlgError("a step's block is not positive definite")
        lapack.dtrtri(roots[step].T, 1, 0, 1)
    return roots, shifts


def _band(reach: np.ndarray, shared: int) -> np.ndarray:
    """The sum of each step's  reach reach',  whose last `shared` rows are the next step's first.
    It is (steps, equations, distance from the diagonal)."""
    steps, size, _ = reach.shape
    width = max(size, size - shared + 1)
    padded = np.zeros((steps, size * (size + width + 1)))
    square = padded[:, : size * (size + width)].reshape(steps, size, -1)
    np.matmul(reach, reach.mT, out=square[:, :, :size])
    # Reading the padded rows one entry longer shifts each to begin at its diagonal.
    skewed = padded.reshape(steps, size, -1)[:, :, :width]
    band = skewed[:, : size - shared].copy()
    band[1:, :shared] += skewed[:-1, size - shared :]
    return band


def _banded_factor(band: np.ndarray) -> np.ndarray:
    band[:, :, 0] += band[:, :, 0] == 0  # a unit with no storage has no equation
    for rounding in (1e-14, 1e-11, 1e-8):
        band[:, :, 0] *= 1 + rounding
        factor, failed = lapack.dpbtrf(band.reshape(-1, band.shape[2]).T, lower=1)
        if not failed:
            return factor
    raise np.linalg.LinAlgError("the equations between the steps are singular")
