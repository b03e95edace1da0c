"""The exact derivatives of each step's Lagrangian and rows, with the power flow holding throughout.

A step's variables are the units' kW, their kvar, and under `free_moves` the devices' positions.
"""

from collections.abc import Iterator

import numpy as np

from derdispatch.methods.certified import tracing
from derdispatch.methods.certified.compiling import over_steps
from derdispatch.methods.certified.matrix import Entries, Matrix, dense, entries
from derdispatch.methods.certified.problem import Problem, State
from derdispatch.methods.certified.rows import RowValues
from derdispatch.model.feeder import GROUND
from derdispatch.model.network import term_weights


def derivatives(
    problem: Problem,
    state: State,
    price: np.ndarray,
    values: RowValues | None,
    watched: np.ndarray,
    multiplier: np.ndarray,
    with_hessian: bool = True,
) -> tuple[np.ndarray | None, np.ndarray]:
    """The Hessian (steps, variables, variables) and the rows' Jacobian (steps, variables, watched).

    `watched` and its `multiplier` are (steps, watched); `price` is the one that they give.
    """
    fed = [_unit_currents(problem, state)]
    crossed = [_unit_currents(problem, state, price)]
    first = count = 2 * len(problem.case.units)
    moves = None
    if problem.case.free_moves is not None:
        every = np.zeros((len(watched), problem.rows.size))
        np.add.at(every, (np.arange(len(watched))[:, None], watched), multiplier)
        moves = _Moves(problem, state, price, values, every)
        fed.append(moves.currents(first))
        crossed.extend(moves.crossed(first))
        count += len(problem.case.feeder.devices)

    chosen = _Watched(problem, watched)
    hessian, traced = _trace(
        problem, state, price, _join(fed), _join(crossed), chosen.probes, count, with_hessian
    )
    if moves is not None:
        moves.add_to_probes(chosen.probes, traced[..., first:])
        if hessian is not None:
            np.einsum("tii->ti", hessian)[:, first:] += moves.derivative(2)
    if values is None or not watched.size:
        return hessian, np.zeros((len(watched), count, 0))
    return hessian, chosen.derive(values, multiplier, traced, hessian).mT


def position_gradient(
    problem: Problem,
    state: State,
    price: np.ndarray,
    values: RowValues | None,
    multiplier: np.ndarray,
) -> np.ndarray:
    """The Lagrangian's derivative by each position, (steps, devices). `multiplier` has all rows."""
    return _Moves(problem, state, price, values, multiplier).derivative(1)


def gauss_newton(problem: Problem, state: State) -> np.ndarray:
    """The losses' curvature if the voltages followed the units' kW and kvar linearly."""
    fed, nothing = _unit_currents(problem, state), entries([], [], np.zeros((0, 0)))
    convex, none = (
        problem.priced(problem.weight[:, 0].clip(0) * problem.typical_price),
        0 * state.across,
    )
    convex.tariff = 0 * convex.tariff
    wanted, count = np.zeros((len(none), 0), int), 2 * len(problem.case.units)
    hessian, _ = _trace(convex, state, none, fed, nothing, wanted, count, True)
    assert hessian is not None
    return hessian


def _trace(
    problem: Problem,
    state: State,
    price: np.ndarray,
    fed: Entries,
    crossed: Entries,
    wanted: np.ndarray,
    count: int,
    with_hessian: bool,
) -> tuple[np.ndarray | None, np.ndarray]:
    circuit, steps, moved = problem.circuit, len(price), problem.form.moved
    lagrangian = tracing.Lagrangian(
        circuit.reduced_form,
        circuit.form_slot[: len(moved.row)],
        moved.value,
        problem.weight.flatten(),
        problem.tariff.flatten(),
        dense(price),
        crossed,
    )
    matrix, rank = problem.rows.probes, circuit.ordering.ranks(np.arange(circuit.feeder.size))
    probes = tracing.Probes(matrix.base, matrix.moved, rank, dense(wanted, np.int64))
    hessian = np.empty((steps if with_hessian else 0, count, count))
    traced = np.empty((*wanted.shape, 2, count))
    given = problem.grid, state.terminals, fed, lagrangian, probes
    over_steps(tracing.trace, steps, 4 * state.voltage.size, *given, hessian, traced)
    return hessian if with_hessian else None, traced


def _unit_currents(problem: Problem, state: State, price: np.ndarray | None = None) -> Entries:
    """What a kW and a kvar of each unit feed into the nodes, times the terminal's price if any."""
    circuit, units = problem.circuit, problem.case.units
    current = units.share / state.across[:, circuit.unit_terminal].conj()
    if price is not None:
        current *= price[:, circuit.unit_terminal]
    ends = circuit.terminals[circuit.unit_terminal]
    floating = ends.minus != GROUND
    rank = circuit.ordering.rank[np.concatenate([ends.plus, ends.minus[floating]])]
    unit = np.concatenate([units.terminal_unit, units.terminal_unit[floating]])
    current = np.concatenate([current, -current[:, floating]], axis=1)
    return _join([entries(rank, unit, current), entries(rank, unit + len(units), -1j * current)])


def _join(parts: list[Entries]) -> Entries:
    row, column, value = (np.concatenate(field, axis=-1) for field in zip(*parts, strict=True))
    return Entries(row, column, value)


class _Moves:
    """The terms of the Lagrangian that hold a position. Each is  Re(y^H M v)  to first order, for
    the loss form, the admittance and the probes."""

    def __init__(
        self,
        problem: Problem,
        state: State,
        price: np.ndarray,
        values: RowValues | None,
        multiplier: np.ndarray,
    ) -> None:
        circuit, self.problem, self.voltage = problem.circuit, problem, state.voltage
        at_nodes = problem.current_prices(
            state, problem.node_pull(state, values, multiplier), price
        )
        # The matrix, y at its moving entries, and how often v is in the term.
        self.terms: list[tuple[Matrix, np.ndarray, int]] = [
            (circuit.form, problem.weight * state.voltage[:, circuit.form.row], 2),
            (circuit.admittance, -at_nodes[:, circuit.admittance.row], 1),
        ]
        if values is not None:
            probes = problem.rows.probes
            self.terms.append(
                (probes, problem.rows.probe_pull(values, multiplier)[:, probes.row], 1)
            )
        self.slope = self._weights(1)

    def derivative(self, order: int) -> np.ndarray:
        """By each position, with the voltages held."""
        weights = self.slope if order == 1 else self._weights(order)
        parts = [
            (y.conj() * matrix.change(weights) * self.voltage[:, matrix.column]).real
            @ self._owner(matrix)
            for matrix, y, _ in self.terms
        ]
        return np.sum(parts, axis=0)

    def currents(self, first: int) -> Entries:
        """What a move of each device feeds into the nodes. Its variables begin at `first`."""
        circuit = self.problem.circuit
        matrix = circuit.admittance
        current = -matrix.change(self.slope) * self.voltage[:, matrix.column]
        return entries(circuit.ordering.rank[matrix.row], first + matrix.device, current)

    def crossed(self, first: int) -> Iterator[Entries]:
        for matrix, y, count in self.terms:
            rank = self.problem.circuit.ordering.rank[matrix.column]
            yield entries(rank, first + matrix.device, count * matrix.change(self.slope).conj() * y)

    def add_to_probes(self, wanted: np.ndarray, traced: np.ndarray) -> None:
        """A probe of a device's current also moves with the voltages held."""
        matrix = self.problem.rows.probes
        direct = matrix.change(self.slope) * self.voltage[:, matrix.column]
        step, place, entry = (wanted[..., None] == matrix.row).nonzero()
        for part, value in enumerate((direct.real, direct.imag)):
            np.add.at(traced, (step, place, part, matrix.device[entry]), value[step, entry])

    def _weights(self, order: int) -> np.ndarray:
        assert self.problem.positions is not None
        return term_weights(self.problem.case.feeder, self.problem.positions, order)

    def _owner(self, matrix: Matrix) -> np.ndarray:
        return np.eye(len(self.problem.case.feeder.devices))[matrix.device]


class _Watched:
    """The probes of the watched rows: each row's first, the flows' currents, the source's."""

    def __init__(self, problem: Problem, watched: np.ndarray) -> None:
        rows = self.rows = problem.rows
        self.watched, self.step = watched, np.arange(len(watched))[:, None]
        self.is_head = watched >= rows.first_head
        self.quantity = np.where(self.is_head, -1, rows.quantity[watched])
        is_line = (watched >= rows.first_line) & ~self.is_head
        # Each step's flows, filled up with other rows to the same number.
        self.lines = np.argsort(~is_line, axis=1)[:, : is_line.sum(axis=1).max()]
        self.is_line = is_line[self.step, self.lines]
        shift = rows.line_current.start - rows.line_voltage.start
        currents = np.where(self.is_line, self.quantity[self.step, self.lines] + shift, -1)
        source = np.arange(rows.source_voltage.start, rows.source_current.stop)
        source = np.tile(source if self.is_head.any() else source[:0], (len(watched), 1))
        self.probes = np.concatenate([self.quantity, currents, source], axis=1)

    def derive(
        self,
        values: RowValues,
        multiplier: np.ndarray,
        traced: np.ndarray,
        hessian: np.ndarray | None,
    ) -> np.ndarray:
        """The Jacobian, (steps, watched, variables). The rows' curvature is added to `hessian`."""
        rows, step, count = self.rows, self.step, self.watched.shape[1]
        factor = rows.factor[step, self.watched]
        quantity, weight = values.quantity[step, self.quantity], multiplier * factor
        moved, currents, source = np.split(traced, [count, count + self.lines.shape[1]], axis=1)
        if self.lines.size:
            place, probed = (step, self.lines), values.probed[step, self.probes]
            voltage = probed[place]
            current = np.where(self.is_line, probed[:, count : count + self.lines.shape[1]], 1)
            priced = 2 * weight[place] * quantity[place]
            moved[place] = _power(voltage, current, moved[place], currents, priced, hessian)

        slope = dense(2 * factor * quantity).view(float).reshape(*factor.shape, 1, 2)
        jacobian = (slope @ moved)[:, :, 0]
        if hessian is not None:
            flat = moved.reshape(len(moved), 2 * count, -1)
            hessian += flat.mT @ (np.repeat(2 * weight, 2, axis=1)[..., None] * flat)
        if source.size:
            ends = values.probed[:, rows.source_voltage], values.probed[:, rows.source_current]
            priced = (weight * self.is_head).sum(axis=1, keepdims=True)
            head = _power(*ends, *np.split(source, 2, axis=1), priced, hessian)[:, :, 0].sum(axis=1)
            at, place = self.is_head.nonzero()
            jacobian[at, place] = factor[at, place, None] * head[at]
        return jacobian


def _power(
    voltage: np.ndarray,
    current: np.ndarray,
    traced_voltage: np.ndarray,
    traced_current: np.ndarray,
    price: np.ndarray,
    hessian: np.ndarray | None,
) -> np.ndarray:
    """Traces s = voltage * conj(current), and adds the curvature of Re(conj(price) s)."""
    dv, di = (x[:, :, 0] + 1j * x[:, :, 1] for x in (traced_voltage, traced_current))
    if hessian is not None:
        half = (dv.conj().mT @ (price[..., None] * di)).real
        hessian += half + half.mT
    ds = dv * current.conj()[..., None] + voltage[..., None] * di.conj()
    return np.stack([ds.real, ds.imag], axis=2)
