"""One step of the exact AC problem in Pyomo, in rectangular voltages and currents.

The network is per unit. Each inverter's powers are shares of its own rating, and a state of
charge is counted in steps at that rating, so that a small unit is resolved as well as a large one.
What changes from step to step is a mutable parameter or a bound, set by `nlp.problem`.
"""

from enum import Enum
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from derdispatch.methods.nlp.network import Network
from derdispatch.model.case import Case

Phasor = tuple[Any, Any]  # real and imaginary parts
# Objectives that only the batteries' active power moves. They leave the other set-points open.
BATTERY_OBJECTIVES = ("degradation", "battery_tracking", "soc_tracking")


class Form(Enum):
    COUPLED = "problem (1), without the complementarity (1o)"
    DECOUPLED = "problem (8): the batteries' active power is given"
    ELASTIC = "as COUPLED, for the least violation of the voltage and line limits"


def step_model(case: Case, network: Network, form: Form) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    add_inverters(model, case)
    if form is not Form.DECOUPLED:
        add_storage(model, case)
    add_current_balance(model, case, network)
    add_limits(model, case, network, elastic=form is Form.ELASTIC)
    add_objective(model, case, network, form)
    return model


def add_inverters(model: pyo.ConcreteModel, case: Case) -> None:
    """Set-points, and the PV inverters' limit (1i)."""
    model.pv = pyo.Set(initialize=np.flatnonzero(case.units.pv_kva > 0).tolist())
    model.batteries = pyo.Set(initialize=np.flatnonzero(case.units.battery_kva > 0).tolist())
    model.pv_p = pyo.Var(model.pv, bounds=(0, 1))
    model.pv_q = pyo.Var(model.pv, bounds=(-1, 1))
    model.charge = pyo.Var(model.batteries, bounds=(0, 1))
    model.discharge = pyo.Var(model.batteries, bounds=(0, 1))
    model.battery_q = pyo.Var(model.batteries, bounds=(-1, 1))
    model.battery_p = pyo.Expression(
        model.batteries, rule=lambda m, k: m.discharge[k] - m.charge[k]
    )
    model.pv_rating = pyo.Constraint(
        model.pv, rule=lambda m, k: m.pv_p[k] ** 2 + m.pv_q[k] ** 2 <= 1
    )


def add_storage(model: pyo.ConcreteModel, case: Case) -> None:
    """The battery inverters' limit (1j) and the state of charge (1k)."""
    gain, drain = case.units.eta_charge.tolist(), (1 / case.units.eta_discharge).tolist()
    model.soc = pyo.Var(model.batteries)
    model.soc_before = _parameter(model.batteries)
    model.battery_rating = pyo.Constraint(
        model.batteries, rule=lambda m, k: m.battery_p[k] ** 2 + m.battery_q[k] ** 2 <= 1
    )
    model.soc_balance = pyo.Constraint(
        model.batteries,
        rule=lambda m, k: (
            m.soc[k] - m.soc_before[k] - gain[k] * m.charge[k] + drain[k] * m.discharge[k] == 0
        ),
    )


def add_current_balance(model: pyo.ConcreteModel, case: Case, network: Network) -> None:
    """Kirchhoff's current law at each kept node, in place of (1b) to (1f)."""
    nodes, demands = range(len(network.reduction.nodes)), range(len(network.demands))
    model.real, model.imag = pyo.Var(nodes), pyo.Var(nodes)
    model.demand_p, model.demand_q = _parameter(demands), _parameter(demands)

    voltage = _phasors(model, network.terminal_voltage)
    square = [real**2 + imag**2 for real, imag in voltage]
    p: list[Any] = [0] * len(voltage)
    q: list[Any] = [0] * len(voltage)
    for k, (terminal, exponent) in enumerate(network.demands):
        factor = square[terminal] ** (exponent / 2) if exponent else 1
        p[terminal] += model.demand_p[k] * factor
        q[terminal] += model.demand_q[k] * factor
    units = case.units
    for terminal, k, share in zip(
        network.unit_terminal, units.terminal_unit.tolist(), units.share, strict=True
    ):
        for rating, active, reactive in (
            (units.pv_kva[k], model.pv_p, model.pv_q),
            (units.battery_kva[k], model.battery_p, model.battery_q),
        ):
            if rating > 0:
                size = float(share * rating / network.base_kva)
                p[terminal] -= size * active[k]
                q[terminal] -= size * reactive[k]

    # A terminal draws conj(s / u).
    drawn_real = [(p[k] * re + q[k] * im) / square[k] for k, (re, im) in enumerate(voltage)]
    drawn_imag = [(p[k] * im - q[k] * re) / square[k] for k, (re, im) in enumerate(voltage)]
    entering = _phasors(model, network.reduction.current)
    real, imag = _product(network.drawn, drawn_real), _product(network.drawn, drawn_imag)
    model.balance_real = pyo.Constraint(nodes, rule=lambda _, k: entering[k][0] + real[k] == 0)
    model.balance_imag = pyo.Constraint(nodes, rule=lambda _, k: entering[k][1] + imag[k] == 0)


def add_limits(model: pyo.ConcreteModel, case: Case, network: Network, elastic: bool) -> None:
    """Line limits (1g) and voltage limits (1h). If elastic, one `excess` widens them all."""
    low, high = case.settings.voltage_min_pu, case.settings.voltage_max_pu
    square = [real**2 + imag**2 for real, imag in _phasors(model, network.limited_voltage)]
    voltages, currents = (_phasors(model, m) for m in (network.line_voltage, network.line_current))
    loading = [
        (v[0] ** 2 + v[1] ** 2) * (i[0] ** 2 + i[1] ** 2)
        for v, i in zip(voltages, currents, strict=True)
    ]
    terminals, lines = range(len(square)), range(len(loading))
    model.square = pyo.Expression(terminals, rule=lambda _, k: square[k])
    if not elastic:
        model.voltage = pyo.Constraint(terminals, rule=lambda _, k: (low**2, square[k], high**2))
        model.line = pyo.Constraint(lines, rule=lambda _, k: (None, loading[k], 1))
        return
    model.excess = excess = pyo.Var(bounds=(0, None))
    model.above = pyo.Constraint(terminals, rule=lambda _, k: square[k] ** 0.5 + excess >= low)
    model.below = pyo.Constraint(terminals, rule=lambda _, k: square[k] ** 0.5 - excess <= high)
    model.line = pyo.Constraint(lines, rule=lambda _, k: loading[k] / (1 + excess) ** 2 <= 1)


def add_objective(model: pyo.ConcreteModel, case: Case, network: Network, form: Form) -> None:
    """`weight` times the step's part of the objective, plus `loss_weight` times its loss in kW."""
    model.weight, model.loss_weight, model.reference = _parameter(), _parameter(), _parameter()
    objective = case.settings.objective
    if form is Form.ELASTIC:
        own = model.excess
    elif form is Form.DECOUPLED and objective in BATTERY_OBJECTIVES:
        own = 0
    else:
        own = _step_objective(model, case, network)
    total = model.weight * own
    if form is Form.ELASTIC or objective in BATTERY_OBJECTIVES:
        total += model.loss_weight * _quadratic(model, network.loss_form("losses"))
    model.objective = pyo.Objective(expr=total)


def _step_objective(model: pyo.ConcreteModel, case: Case, network: Network) -> Any:
    """One step's term of `objectives.objective_value`. `reference` is a price or a target."""
    settings, hours, kva = case.settings, case.step_hours, case.units.battery_kva.tolist()
    throughput_kw = sum(kva[k] * (model.charge[k] + model.discharge[k]) for k in model.batteries)
    match settings.objective:
        case "losses" | "paper_losses":
            return hours * _quadratic(model, network.loss_form(settings.objective))
        case "energy_cost":
            bought = model.reference * _quadratic(model, network.head_form())
            return hours * (bought + settings.throughput_cost_per_kwh * throughput_kw)
        case "voltage_deviation":
            return sum((square - 1) ** 2 for square in model.square.values())
        case "head_tracking":
            return hours * (_quadratic(model, network.head_form()) - model.reference) ** 2
        case "degradation":
            return hours * throughput_kw
        case "battery_tracking":
            fleet_kw = sum(kva[k] * model.battery_p[k] for k in model.batteries)
            return hours * (fleet_kw - model.reference) ** 2
        case "soc_tracking":
            target = (settings.soc_target * case.units.battery_kwh).tolist()
            return sum((hours * kva[k] * model.soc[k] - target[k]) ** 2 for k in model.batteries)
        case unknown:
            raise ValueError(f"unknown objective {unknown!r}")


def _parameter(*index: Any) -> pyo.Param:
    return pyo.Param(*index, mutable=True, initialize=0.0, within=pyo.Reals)


def _phasors(model: pyo.ConcreteModel, affine: sparse.csr_array) -> list[Phasor]:
    """The rows of  affine @ (x, 1)."""
    real, imag = [*model.real.values(), 1], [*model.imag.values(), 0]
    parts = (
        _product(sparse.hstack(blocks, format="csr"), real + imag)
        for blocks in ([affine.real, -affine.imag], [affine.imag, affine.real])
    )
    return list(zip(*parts, strict=True))


def _quadratic(model: pyo.ConcreteModel, form: sparse.csr_array) -> Any:
    """Re (x, 1)^H form (x, 1), from one triangle of the form."""
    triangle = sparse.csr_array(sparse.triu(form) + sparse.tril(form, -1).conj().T)
    *rows, (constant, _) = _phasors(model, triangle)
    return constant + sum(
        model.real[k] * re + model.imag[k] * im for k, (re, im) in enumerate(rows)
    )


def _product(matrix: sparse.csr_array, vector: list[Any]) -> list[Any]:
    columns, values = matrix.indices.tolist(), matrix.data.tolist()
    return [
        pyo.quicksum(values[k] * vector[columns[k]] for k in range(first, last) if values[k])
        for first, last in zip(matrix.indptr[:-1], matrix.indptr[1:], strict=True)
    ]
