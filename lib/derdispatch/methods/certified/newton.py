"""The Newton system, solved through its structure in time linear in the horizon.

    (B + E' H E) dx + F' dy = right,      F dx = -imbalance

B is each unit's barrier curvature, E its injection, H each step's dense curvature between units,
and F the state-of-charge equation. Each unit's block goes first, then each step's; the system
left in dy is banded. Square-root factors throughout keep it accurate as the barrier vanishes.
"""

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, lapack

from derdispatch.methods.certified.cones import Scaling
from derdispatch.methods.certified.fleet import BATTERY_Q, CHARGE, DISCHARGE, PV_P, PV_Q, SOC, Fleet


class NewtonSystem:
    """H is  curvature + stiff stiff',  over each step's kW and then kvar.

    `curvature` may be indefinite. `stiff`, (steps, 2 units, rows), grows without limit as rows
    bind, so it is never squared.
    """

    def __init__(
        self,
        fleet: Fleet,
        slack_weights: np.ndarray,
        scaling: Scaling,
        curvature: np.ndarray,
        stiff: np.ndarray | None,
    ) -> None:
        self.fleet, (steps, units) = fleet, fleet.shape
        self.root = _inverse_root(fleet, slack_weights, scaling)
        injection = fleet.injection(self.root)
        # In the root's coordinates a unit moves its kW, kvar and energy along three directions.
        self.basis, lower = _orthonormalise(injection.real, injection.imag, fleet.drain(self.root))
        self.scale = np.stack([lower[0][0], lower[1][0], lower[1][1]])
        self.coupling, self.own = np.concatenate([lower[2][0], lower[2][1]], axis=1), lower[2][2]
        self.inverse = _step_factors(curvature, stiff, self.scale)
        halves = self.inverse.reshape(steps, 2, units, 2 * units)
        self.reach = np.einsum("thuk,thu->tuk", halves, self.coupling.reshape(steps, 2, units))

        self.soc_weight = slack_weights[5] + slack_weights[6]
        give = fleet.soc_range**2 / self.soc_weight
        diagonal = self.own**2 + give
        diagonal[1:] += give[:-1]
        self.band = _banded_factor(self.reach @ self.reach.transpose(0, 2, 1), diagonal, -give)

    def solve(
        self, right: np.ndarray, imbalance: np.ndarray, force: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The moves of x, of the energy prices, and of each step's kW and kvar.

        E' force belongs to `right`, but is kept apart because it may be huge.
        """
        fleet, (steps, units) = self.fleet, self.fleet.shape
        free = np.einsum("vctu,vtu->ctu", self.root, right[:SOC])
        along = np.einsum("bctu,ctu->btu", self.basis, free)
        pushed = np.concatenate([along[0], along[1]], axis=1)
        if force is not None:
            pushed += _scale_rows(force[..., None], self.scale)[..., 0]
        through = (pushed[:, None] @ self.inverse)[:, 0]
        soc = fleet.soc_range * right[SOC] / self.soc_weight
        drift = imbalance + (self.reach @ through[..., None])[..., 0] + self.own * along[2] + soc
        drift[1:] -= soc[:-1]
        prices = cho_solve_banded((self.band, True), drift.ravel(), check_finite=False)
        prices = prices.reshape(steps, units)

        through -= (prices[:, None] @ self.reach)[:, 0]
        moved = (self.inverse @ through[..., None])[..., 0]
        first, second = moved[:, :units], moved[:, units:]
        change = np.stack([first - along[0], second - along[1], -self.own * prices])
        free += np.einsum("bctu,btu->ctu", self.basis, change)
        holding = prices.copy()
        holding[:-1] -= prices[1:]
        move = np.empty_like(right)
        move[:SOC] = np.einsum("vctu,ctu->vtu", self.root, free)
        move[SOC] = (right[SOC] - fleet.soc_range * holding) / self.soc_weight
        pp, qp, qq = self.scale
        return move, prices, np.concatenate([pp * first, qp * first + qq * second], axis=1)


def _inverse_root(fleet: Fleet, weights: np.ndarray, scaling: Scaling) -> np.ndarray:
    """R with R R' = B^-1, as (variable, column, steps, units)."""
    along, across, tilt = scaling.curvature()
    root = np.zeros((5, 5, *fleet.shape))
    root[PV_P, 0] = 1 / np.sqrt(weights[0] + weights[1] + along[0] * fleet.sun**2)
    root[PV_Q, 0] = -tilt[0] * fleet.sun * root[PV_P, 0]
    root[PV_Q, 1], root[BATTERY_Q, 4] = 1 / np.sqrt(across)

    charge, discharge, both = weights[2:5]
    c, d, disc = fleet.charge_limit, fleet.discharge_limit, along[1]
    first, mixed = charge + both + disc * c * c, both + disc * c * d
    determinant = (
        discharge * first + charge * (both + disc * d * d) + both * disc * (c - d) ** 2
    )  # expanded, so that nothing cancels
    root[CHARGE, 2] = 1 / np.sqrt(first)
    root[DISCHARGE, 3] = np.sqrt(first / determinant)
    root[CHARGE, 3] = -mixed / first * root[DISCHARGE, 3]
    root[BATTERY_Q, 2:4] = -tilt[1] * (c * root[CHARGE, 2:4] + d * root[DISCHARGE, 2:4])
    return root


def _orthonormalise(*vectors: np.ndarray) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """Gram-Schmidt along the first axis: vectors[i] is the sum of lower[i][j] * basis[j]."""
    basis: list[np.ndarray] = []
    lower = []
    for vector in vectors:
        row = []
        for direction in basis:
            row.append(np.einsum("ctu,ctu->tu", vector, direction))
            vector = vector - row[-1] * direction
        length = np.sqrt(np.einsum("ctu,ctu->tu", vector, vector))
        basis.append(vector * (1 / np.where(length > 0, length, np.inf)))
        lower.append([*row, length])
    return np.stack(basis), lower


def _scale_rows(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """L' M for each step, where L = [[pp, 0], [qp, qq]] has diagonal blocks."""
    pp, qp, qq = scale
    scaled = matrix * np.concatenate([pp, qq], axis=1)[:, :, None]
    scaled[:, : pp.shape[1]] += qp[:, :, None] * matrix[:, pp.shape[1] :]
    return scaled


def _congruence(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """I + L' M L for each step's symmetric M, block by block."""
    pp, qp, qq = scale[:, :, None]
    p, q = slice(pp.shape[2]), slice(pp.shape[2], None)
    upper = matrix[:, p, p] * pp + matrix[:, p, q] * qp
    lower = matrix[:, q, p] * pp + matrix[:, q, q] * qp
    full = np.empty_like(matrix)
    full[:, p, p] = pp.mT * upper + qp.mT * lower
    full[:, q, p] = lower = qq.mT * lower
    full[:, p, q] = lower.mT
    full[:, q, q] = matrix[:, q, q] * (qq.mT * qq)
    np.einsum("tii->ti", full)[...] += 1
    return full


def _step_factors(curvature: np.ndarray, stiff: np.ndarray | None, scale: np.ndarray) -> np.ndarray:
    """For each step, the X for which X X' is the inverse of I + L' H L."""
    blocks = _congruence(curvature, scale)
    springs = None if stiff is None else _scale_rows(stiff, scale)
    for step, block in enumerate(blocks):
        # LAPACK works in place on the transpose, which is in its own memory order.
        if lapack.dpotrf(block.T, lower=1, overwrite_a=1)[1]:
            convex = _without_negative_curvature(curvature[step])
            block[...] = _congruence(convex[None], scale[:, step : step + 1])[0]
            if lapack.dpotrf(block.T, lower=1, overwrite_a=1)[1]:
                raise np.linalg.LinAlgError("a step's block is not positive definite")
        if springs is not None:
            block[...] = lapack.dtpqrt(0, min(len(block), 8), block, springs[step].T)[0]
        lapack.dtrtri(block.T, lower=1, overwrite_c=1)
    return blocks


def _without_negative_curvature(block: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(block)
    return (vectors * np.maximum(values, 1e-12 * np.abs(values).max())) @ vectors.T


def _banded_factor(blocks: np.ndarray, diagonal: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The Cholesky factor of a block tridiagonal matrix whose off-diagonal blocks are diagonal."""
    steps, units = diagonal.shape
    padded = np.zeros((steps, units * (2 * units + 1)))
    padded[:, : 2 * units * units].reshape(steps, units, 2 * units)[:, :, :units] = blocks
    # Reading the padded rows one entry longer shifts each to begin at its diagonal.
    band = padded.reshape(steps, units, 2 * units + 1)[:, :, : units + 1].copy()
    band[:, :, units] = below
    band[:, :, 0] = (band[:, :, 0] + diagonal) * (1 + 1e-14)
    band[:, :, 0] += band[:, :, 0] == 0  # a unit with no storage has no equation
    columns = band.reshape(steps * units, units + 1).T
    return cholesky_banded(columns, overwrite_ab=True, lower=True, check_finite=False)
