"""A lower bound on every feasible dispatch, from any multipliers. docs/certified.md derives it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from derdispatch.methods.certified.dissection import Dissection, Quadratic
from derdispatch.methods.certified.fleet import Fleet
from derdispatch.methods.certified.problem import Problem, State
from derdispatch.model.objectives import hermitian_form

# Any choice of the two inequalities' multipliers is valid; these are the ones tried.
LOAD_WEIGHTS = (0.0, 1.0, 0.1, 8.0)
UNIT_WEIGHTS = 1e-8 * 2.0 ** np.arange(40)
NEGLIGIBLE = 1e-8  # of a step's losses: not worth a further search
SPLIT = 0.25  # theta in (a + b)^2 <= (1 + theta) a^2 + (1 + 1 / theta) b^2
UNLIMITED = "; a likely cause is fixed generation where no load or unit limits the voltage"


class NoBoundError(Exception):
    """The multipliers prove nothing; the message says why."""


@dataclass(frozen=True, eq=False)
class Multipliers:
    price: np.ndarray  # of each terminal's power balance, complex
    rows: np.ndarray  # of each voltage and line limit
    energy: np.ndarray  # of each state-of-charge equation


def lower_bound(
    problem: Problem, dissection: Dissection, state: State, multipliers: Multipliers
) -> float:
    """In the problem's own scale. `state` is only the point of expansion, and may be any."""
    circuit, price = problem.circuit, multipliers.price
    total_price, rows = price + problem.tariff, np.maximum(multipliers.rows, 0)
    fleet = Fleet(problem.case, problem.wear)
    bound = fleet.dual_value((circuit.gather @ total_price.T).T, multipliers.energy)

    values = problem.rows.at(state.voltage) if rows.any() else None
    drawn = state.across * state.current.conj()
    bound += problem.weight[:, 0] @ hermitian_form(circuit.form_siemens, state.voltage) * 1e3
    bound += (total_price.conj() * problem.demand(state.across) - price.conj() * drawn).real.sum()
    if values is not None:
        bound += (rows * values.excess).sum()
    slope = -circuit.node_adjoint(problem.node_pull(state, values, rows))
    slope -= circuit.adjoint(problem.terminal_pull(state)(price)) + price.conj() * state.across

    limits = _CurrentLimits(problem, state)
    on_voltage = _load_curvature(problem, state, total_price, limits)
    on_rows = rows if values is None else rows * values.slope
    strength = np.abs(problem.weight[:, 0]) + np.abs(price).max(axis=1)
    strength = np.maximum(strength, 1e-9 * strength.max() + 1e-30)

    def dip(step: int, load_weight: float, unit_weight: float) -> float:
        """How far below its value at `state` the step's Lagrangian reaches."""
        on_current, softening, pull, constant = limits.terms(
            step,
            load_weight * (np.abs(price[step]) / 2 + 0.01 * strength[step]),
            unit_weight * strength[step],
        )
        quadratic = Quadratic(
            problem.weight[step, 0],
            on_rows[step],
            -price[step].conj(),
            on_voltage[step] - softening,
            on_current,
            slope[step] + pull,
        )
        minimum = dissection.minimum(quadratic)
        return -np.inf if minimum is None else minimum + constant

    search = _Search()
    for step, time in enumerate(problem.case.time):
        best = search.best(
            partial(dip, step), NEGLIGIBLE * strength[step] * abs(state.losses[step])
        )
        if best == -np.inf:
            cause = "" if limits.limited.all() else UNLIMITED
            raise NoBoundError(f"the Lagrangian could not be shown convex at {time}{cause}")
        bound += best
    return float(bound)


class _Search:
    """Finds good weights for a step, starting from those that suited the last one."""

    def __init__(self) -> None:
        self.load_weights, self.rung = list(LOAD_WEIGHTS), 10

    def best(self, dip: Callable[[float, float], float], negligible: float) -> float:
        best = -np.inf
        for weight in self.load_weights:
            best = max(best, dip(weight, 0.0))
            if best >= -negligible:
                self.load_weights.insert(0, self.load_weights.pop(self.load_weights.index(weight)))
                return best
        for weight in LOAD_WEIGHTS[1:]:
            climbed = self._climb(partial(dip, weight), negligible)
            if climbed > -np.inf:
                return max(best, climbed)
        return best

    def _climb(self, dip: Callable[[float], float], negligible: float) -> float:
        """The dip is concave in the units' weight where it is finite, so walk to its top."""
        rung = self.rung
        while (best := dip(UNIT_WEIGHTS[rung])) == -np.inf:
            if rung == len(UNIT_WEIGHTS) - 1:
                return best
            rung = min(rung + 2, len(UNIT_WEIGHTS) - 1)
        for way in (-1, 1):
            while best < -negligible and 0 <= rung + way < len(UNIT_WEIGHTS):
                if (value := dip(UNIT_WEIGHTS[rung + way])) <= best:
                    break
                best, rung = value, rung + way
        self.rung = rung
        return best


class _CurrentLimits:
    """|i - centre|^2 <= radius^2 + gain^2 |u - u0|^2  at each terminal with voltage limits."""

    def __init__(self, problem: Problem, state: State) -> None:
        circuit, case = problem.circuit, problem.case
        self.limited = np.zeros(circuit.size, bool)
        self.limited[circuit.load_terminal[case.feeder.loads.is_load]] = True
        self.limited[circuit.unit_terminal] = True
        size = np.abs(state.across)
        self.low = np.minimum(size, max(case.settings.voltage_min_pu, 1e-6) * circuit.nominal_kv)
        self.high = np.maximum(size, case.settings.voltage_max_pu * circuit.nominal_kv)

        gain = np.zeros(size.shape)
        for exponent, coefficient in problem.laws.items():
            steepest = (self.low if exponent < 2 else self.high) ** (exponent - 2)
            gain += np.abs(coefficient) * max(1, abs(exponent - 1)) * steepest
        rating = circuit.spread @ (case.units.pv_kva + case.units.battery_kva)
        self.has_unit = rating > 0
        both = self.has_unit & (gain > 0)
        self.radius_squared = (rating / self.low) ** 2 * np.where(both, 1 + SPLIT, 1)
        self.gain_squared = gain**2 * np.where(both, 1 + 1 / SPLIT, 1)
        self.load_ohms = self.limited / np.maximum(gain, 1e-3 / circuit.nominal_kv**2)
        self.unit_ohms = np.zeros(circuit.size)
        self.unit_ohms[circuit.unit_terminal] = circuit.unit_impedances[1]
        self.offset = state.current - (problem.demand(state.across) / state.across).conj()

    def terms(
        self, step: int, load_weight: np.ndarray, unit_weight: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """What the inequalities add: on |i|^2, off |u|^2, to the slope, and to the constant."""
        weight = np.where(
            self.has_unit, unit_weight * self.unit_ohms, load_weight * self.load_ohms[step]
        )
        offset = self.offset[step]
        constant = weight @ (np.abs(offset) ** 2 - self.radius_squared[step])
        return weight, weight * self.gain_squared[step], 2 * weight * offset, constant


def _load_curvature(
    problem: Problem, state: State, price: np.ndarray, limits: _CurrentLimits
) -> np.ndarray:
    """The c for which a terminal's priced demand is at least its tangent plus c |u - u0|^2."""
    size = np.abs(state.across)
    least_second = np.zeros(size.shape)
    for exponent, coefficient in problem.laws.items():
        if exponent in (0, 1):
            continue
        if exponent != 2 and coefficient[:, ~limits.limited].any():
            raise NoBoundError("a generator's output follows its voltage, which has no limits")
        second = (price.conj() * coefficient).real * exponent * (exponent - 1)
        ends = (second * end ** (exponent - 2) for end in (limits.low, limits.high))
        least_second += np.minimum(*ends)
    first = (price.conj() * problem.demand(state.across, 1)).real / size
    return least_second / 2 + np.minimum(first - least_second * size, 0) / (2 * size)
