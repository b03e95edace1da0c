"""The network's side of one horizon: its exact AC state, and its exact prices.

The objective is  sum over steps of  weight * v^H G v + tariff * (power drawn at the terminals),
which `to_objective` converts to the case's own unit.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from derdispatch.errors import SolverError
from derdispatch.methods.certified.circuit import Circuit, times
from derdispatch.methods.certified.rows import Rows, RowValues
from derdispatch.model.case import Case

MAX_SWEEPS = 300
ROUNDING_FLOOR = 1e-8


@dataclass(frozen=True, eq=False)
class State:
    """Currents and the voltages that they cause, which obey Kirchhoff's laws exactly."""

    current: np.ndarray  # (steps, terminals)
    across: np.ndarray  # (steps, terminals)
    voltage: np.ndarray  # (steps, nodes)
    form_voltage: np.ndarray  # G v
    losses: np.ndarray  # v^H G v, (steps,)


class Problem:
    def __init__(self, case: Case, circuit: Circuit, rows: Rows) -> None:
        self.case, self.circuit, self.rows = case, circuit, rows
        self.weight, self.tariff = np.ones((case.steps, 1)), np.zeros((case.steps, 1))
        self.wear, typical = 0.0, 1.0
        if case.settings.objective == "energy_cost":
            price, wear = case.column("price"), case.settings.throughput_cost_per_kwh
            typical = float(np.abs(price).mean()) or wear or 1.0
            self.weight = self.tariff = price[:, None] / typical
            self.wear = wear / typical
        self.to_objective = typical * case.step_hours

        # The loads at a terminal draw the sum of  coefficient * |u| ** exponent.
        loads = case.feeder.loads
        coefficient = case.load_va / 1e3 / (loads.rated_v / 1e3) ** loads.exponent
        self.laws: dict[float, np.ndarray] = {0.0: np.zeros((case.steps, circuit.size), complex)}
        for exponent in np.unique(loads.exponent).tolist():
            terms = np.flatnonzero(loads.exponent == exponent)
            places = circuit.load_terminal[terms], terms
            add_up = sparse.csr_array((np.ones(len(terms)), places), (circuit.size, len(loads)))
            self.laws[exponent] = np.ascontiguousarray(times(add_up, coefficient))

    def without_objective(self) -> "Problem":
        """The same limits, with nothing to minimise."""
        aimless = copy(self)
        aimless.weight = aimless.tariff = np.zeros_like(self.weight)
        aimless.wear, aimless.to_objective = 0.0, 1.0
        return aimless

    def demand(self, across: np.ndarray, order: int = 0) -> np.ndarray:
        """The loads' power s(x) at x = |u|, or for order 1 and 2, x s'(x) and x^2 s''(x)."""
        total = self.laws[0.0] if order == 0 else np.zeros_like(self.laws[0.0])
        if len(self.laws) > 1:
            size = np.abs(across)
            for exponent, coefficient in self.laws.items():
                factor = (1, exponent, exponent * (exponent - 1))[order]
                if exponent and factor:
                    total = total + coefficient * (factor * size**exponent)
        return total

    def state(self, injection: np.ndarray, start: np.ndarray | None, tolerance: float) -> State:
        """The power flow for the units' kVA, (steps, units), from terminal voltages `start`."""
        circuit = self.circuit
        fed = times(circuit.spread, injection)
        current = fed

        def sweep(across: np.ndarray) -> np.ndarray:
            nonlocal current
            current = ((self.demand(across) - fed) / across).conj()
            return circuit.open_terminals - circuit.drop(current)

        if start is None:
            base_case = circuit.terminals.across(circuit.feeder.base_case_voltage) / 1e3
            start = np.tile(base_case, (len(injection), 1))
        across = settle(sweep, start, 1 / circuit.nominal_kv, tolerance)
        voltage = circuit.open_circuit - circuit.node_drop(current)
        form_voltage = times(circuit.form, voltage)
        losses = (voltage.conj() * form_voltage).real.sum(axis=1)
        return State(current, across, voltage, form_voltage, losses)

    def value(self, state: State) -> float:
        """The objective, but for the batteries' wear."""
        drawn = (state.across * state.current.conj()).real
        return float(self.weight[:, 0] @ state.losses + (self.tariff * drawn).sum())

    def node_pull(
        self, state: State, values: RowValues | None, multiplier: np.ndarray
    ) -> np.ndarray:
        """Twice the derivative by conj(v) of the losses and the rows' terms in the Lagrangian."""
        pull = 2 * self.weight * state.form_voltage
        return pull if values is None else pull + self.rows.pull(values, multiplier)

    def terminal_pull(self, state: State) -> Callable[[np.ndarray], np.ndarray]:
        """Twice the derivative by conj(u) of the terminals' terms, as a function of their price."""
        if len(self.laws) == 1:
            return lambda price: -price * state.current
        slope, turn = self.demand(state.across, 1), 1 / state.across.conj()
        return lambda p: ((p + self.tariff).conj() * slope).real * turn - p * state.current

    def prices(
        self, state: State, node_pull: np.ndarray, start: np.ndarray | None, tolerance: float
    ) -> np.ndarray:
        """What one more kVA drawn at each terminal costs beyond the tariff: the adjoint sweeps."""
        fixed, pull = self.circuit.node_adjoint(node_pull), self.terminal_pull(state)
        turn = -1 / state.across

        def sweep(price: np.ndarray) -> np.ndarray:
            return ((fixed + self.circuit.adjoint(pull(price))) * turn).conj()

        direct = (fixed * turn).conj()
        size = np.abs(direct).max(initial=0) + 1e-3 * np.abs(self.tariff).max() + 1e-12
        return settle(sweep, direct if start is None else start, 1 / size, 10 * tolerance)

    def nodal_prices(self, state: State, node_pull: np.ndarray, price: np.ndarray) -> np.ndarray:
        """The objective's rise for a kW and a kvar drawn from each phase node to ground."""
        circuit, live = self.circuit, self.circuit.feeder.is_phase
        pull = node_pull + times(circuit.to_nodes, self.terminal_pull(state)(price))
        prices = np.full(pull.shape, complex(np.nan, np.nan))
        marginal = -circuit.adjoint_at_nodes(pull)[:, live] / state.voltage[:, live]
        prices[:, live] = (marginal.conj() + self.tariff) * self.to_objective
        return prices


def settle(
    sweep: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    scale: np.ndarray | float,
    tolerance: float,
) -> np.ndarray:
    """Repeat a contraction until it moves by less than the tolerance, or only by rounding."""
    x, change = start, np.inf
    for _ in range(MAX_SWEEPS):
        previous, x = x, sweep(x)
        before, change = change, np.abs((x - previous) * scale).max(initial=0)
        if change <= tolerance or before <= change <= ROUNDING_FLOOR:
            return x
        if not change < 1e6:
            break
    raise SolverError("its power flow sweeps did not converge")
