"""Second derivatives for the Newton system, over each step's unit kW and then kvar.

They only steer the iteration: its residuals are exact, so its limit does not depend on them.
"""

import numpy as np
from scipy import sparse

from derdispatch.methods.certified.circuit import times
from derdispatch.methods.certified.problem import Problem, State, settle
from derdispatch.methods.certified.rows import RowValues

SENSITIVITY_ENTRIES = 2_000_000  # beyond this, neighbouring steps share their sensitivities
SENSITIVITY_TOLERANCE = 1e-3


def gauss_newton(problem: Problem, state: State) -> np.ndarray:
    """The losses' curvature if only the units' currents moved: Re(Z)_ij / (u_i conj(u_j))."""
    circuit, units = problem.circuit, problem.case.units
    turn = np.sqrt(2 * np.maximum(problem.weight, 0)) * units.share
    turn = turn / state.across[:, circuit.unit_terminal]
    form = circuit.unit_impedances[0] * turn[:, :, None] * turn.conj()[:, None, :]
    if len(units.share) > len(units):
        owner = np.eye(len(units))[units.terminal_unit]
        form = owner.T @ form @ owner
    count = len(units)
    hessian = np.empty((len(form), 2 * count, 2 * count))
    hessian[:, :count, :count] = hessian[:, count:, count:] = form.real
    hessian[:, :count, count:], hessian[:, count:, :count] = form.imag, -form.imag
    return hessian


class Sensitivities:
    """How every current and voltage follows each unit's kW and kvar, the loads' response included.

    Arrays are (groups of steps, 2 units, terminals or nodes).
    """

    def __init__(self, problem: Problem, state: State, injection: np.ndarray) -> None:
        circuit, (steps, units) = problem.circuit, injection.shape
        self.problem, self.injection = problem, injection
        count = np.clip(SENSITIVITY_ENTRIES // (2 * units * circuit.feeder.size), 1, steps)
        self.group = np.arange(steps) * count // steps
        share = 1 / np.bincount(self.group)[self.group]
        self._average = sparse.csr_array((share, (self.group, np.arange(steps))))

        across, current = (self._average @ x for x in (state.across, state.current))
        slope = self._average @ problem.demand(state.across, 1)
        by_u = (slope.conj() / (2 * np.abs(across) ** 2))[:, None]
        by_conjugate = by_u * (across / across.conj())[:, None] - (current / across.conj())[:, None]
        direct = -circuit.gather.toarray() / across.conj()[:, None]
        direct = np.concatenate([direct, -1j * direct], axis=1)

        def sweep(moved: np.ndarray) -> np.ndarray:
            drop = circuit.drop(moved)
            return direct - by_u * drop - by_conjugate * drop.conj()

        self.current = settle(sweep, direct, circuit.nominal_kv, SENSITIVITY_TOLERANCE)
        self.voltage = -circuit.node_drop(self.current)
        self.across = np.ascontiguousarray(times(circuit.incidence, self.voltage))
        self.losses = _symmetric(self.voltage, times(circuit.form, self.voltage))
        self._watched: np.ndarray | None = None

    def curvature(self, state: State, price: np.ndarray) -> np.ndarray:
        """The Hessian of the Lagrangian's loss and terminal terms."""
        problem, average = self.problem, self._average
        partner = -(average @ price)[:, None] * self.current
        if len(problem.laws) > 1:
            total, direction = (price + problem.tariff).conj(), average @ state.across
            first, second = (
                (average @ (total * problem.demand(state.across, k)).real)[:, None] for k in (1, 2)
            )
            relative = self.across / direction[:, None]
            bent = second * relative.real + 1j * first * relative.imag
            partner += bent / (2 * direction.conj()[:, None])
        terminals = _symmetric(self.across, partner)
        return problem.weight[:, :, None] * self.losses[self.group] + terminals[self.group]

    def rows(
        self, values: RowValues, watched: np.ndarray, multiplier: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The watched rows' Jacobian (steps, 2 units, rows), and their terms of the Hessian."""
        rows = self.problem.rows
        if watched is not self._watched:
            self._watched = watched
            used, place = np.unique(watched, return_inverse=True)
            pick = self.group[:, None], slice(None), place.reshape(watched.shape)
            a, b = (times(m[used], self.voltage)[pick] for m in (rows.left, rows.right))
            self._probes = a.transpose(0, 2, 1).copy(), b.transpose(0, 2, 1).copy()
        d_left, d_right = self._probes
        left, right, slope, excess = (
            np.take_along_axis(x, watched, axis=1)[:, None]
            for x in (values.left, values.right, values.slope, values.excess)
        )
        product = d_left * right.conj() + left * d_right.conj()
        jacobian = (slope.conj() * product).real.copy()
        curvature = _symmetric(d_left, multiplier[:, None] * slope * d_right)
        if rows.size > rows.first_line:
            on_lines = (multiplier * (watched >= rows.first_line))[:, None]
            curvature += _symmetric(
                product, on_lines * (product - slope * jacobian / 2) / (excess + 2)
            )
        return jacobian, curvature


def _symmetric(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The Hessian of the sum of Re(conj(a) b), where both are linear in the middle axis."""
    real_a, real_b = (np.ascontiguousarray(x).view(float) for x in (a, b))
    half = real_a @ real_b.transpose(0, 2, 1)
    return half + half.transpose(0, 2, 1)
