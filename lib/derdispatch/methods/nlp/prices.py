"""Nodal prices from Ipopt's multipliers, also at the nodes that the reduction removed."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from derdispatch.methods.nlp.problem import Problem
from derdispatch.model.case import Case
from derdispatch.model.limits import line_limit
from derdispatch.model.objectives import head_kw
from derdispatch.solvers.ipopt import Answer


def nodal_prices(case: Case, problem: Problem, answer: Answer) -> np.ndarray:
    """The objective's rise for each kW (real) and kvar (imaginary) drawn, (steps, nodes).

    With the Lagrangian  f + Re m^H (Y v + drawn - source),  drawing s at a node adds Re(m s / v).
    Ipopt gives m at the kept nodes. At the others, the Lagrangian's slope in v is zero.
    """
    feeder, network = case.feeder, problem.network
    voltage, kept = problem.voltage(answer.point), network.reduction.nodes
    multipliers, weight = answer.multipliers, problem.weight(case)
    balance = multipliers["balance_real"] + 1j * multipliers["balance_imag"]
    m = np.zeros_like(voltage)
    m[:, kept] = balance * feeder.base_v[kept] / (1e3 * network.base_kva * weight)

    removed = np.setdiff1d(np.arange(feeder.size), kept)
    if removed.size:
        adjoint = sparse.csr_array(feeder.admittance.conj().T)
        slope = _objective_slope(case, voltage) + adjoint @ m.T
        slope += _voltage_slope(case, voltage, multipliers["voltage"] / weight)
        slope += _line_slope(case, voltage, multipliers["line"] / weight)
        m[:, removed] = -splu(adjoint[removed][:, removed].tocsc()).solve(slope[removed]).T
    # A neutral is too near zero volts for a power drawn there to mean anything.
    return 1e3 * np.divide(m, voltage, out=np.full_like(m, np.nan), where=feeder.is_phase).conj()


# Each slope is d/d(Re v) + j d/d(Im v), as (nodes, steps).


def _objective_slope(case: Case, voltage: np.ndarray) -> np.ndarray:
    feeder, hours, v = case.feeder, case.step_hours, voltage.T
    source = feeder.source_admittance
    head = (feeder.source_current[:, None] - (source + source.conj().T) @ v) / 1e3
    match case.settings.objective:
        case "losses":
            return 2 * hours * (feeder.loss_form @ v) / 1e3
        case "paper_losses":
            return 2 * hours * (feeder.paper_loss_form @ v) / 1e3
        case "energy_cost":
            return hours * case.column("price") * head
        case "head_tracking":
            return 2 * hours * (head_kw(feeder, voltage) - case.column("head_kw")) * head
        case "voltage_deviation":
            square = (np.abs(case.limited.across(voltage)) / case.limited.nominal_v) ** 2
            return _voltage_slope(case, voltage, 2 * (square - 1))
        case _:
            return np.zeros_like(v)


def _voltage_slope(case: Case, voltage: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Of the sum of `factors` times each limited terminal's squared voltage in pu."""
    limited = case.limited
    across = 2 * factors * limited.across(voltage) / limited.nominal_v**2
    return limited.incidence(case.feeder.size).T @ across.T


def _line_slope(case: Case, voltage: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Of the sum of `factors` times each limited line's squared loading."""
    lines = line_limit(case)
    v, i = voltage[:, lines.node].T, lines.current @ voltage.T
    scale = 2 * (factors / (1e3 * lines.scale) ** 2).T
    slope = lines.current.conj().T @ (scale * np.abs(v) ** 2 * i)
    np.add.at(slope, lines.node, scale * np.abs(i) ** 2 * v)
    return slope
