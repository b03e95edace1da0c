"""Prices and curvature against finite differences of the independent power flow."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu

from derdispatch.methods.certified import circuit as circuit_module
from derdispatch.methods.certified.circuit import Circuit
from derdispatch.methods.certified.curvature import Sensitivities
from derdispatch.methods.certified.method import Certified
from derdispatch.methods.certified.problem import Problem
from derdispatch.methods.certified.rows import Rows
from derdispatch.methods.certified.triangular import CompiledFactor
from derdispatch.model.dispatch import Dispatch
from derdispatch.model.objectives import losses_kw, objective_value
from derdispatch.model.powerflow import power_flow, replay
from helpers import random_case

GENERAL = {"delta": True, "zip_loads": True, "between_phases": True, "three_phase": True}


def lagrangian(case, injection, multiplier):
    nothing = np.zeros(injection.shape)
    dispatch = Dispatch(injection.real, injection.imag, nothing, nothing)
    voltage = replay(case, dispatch)
    rows = (multiplier * Rows(case).at(voltage / 1e3).excess).sum()
    return objective_value(case, dispatch, voltage), rows


@pytest.mark.parametrize("objective", ["losses", "paper_losses", "energy_cost"])
@pytest.mark.parametrize("seed", range(2))
def test_gradient_and_hessian(tmp_path, seed, objective):
    case = random_case(tmp_path, seed, loops=seed, objective=objective, **GENERAL)
    case = case.with_settings(line_limits_kva={"l2": 200})
    problem, rng = Problem(case, Circuit(case), Rows(case)), np.random.default_rng(seed)
    shape = case.steps, len(case.units)
    injection, direction = (rng.normal(size=shape) + 1j * rng.normal(size=shape) for _ in range(2))
    injection, direction = 20 * injection, 0.2 * direction
    multiplier = rng.uniform(0, 5, (case.steps, problem.rows.size))

    state = problem.state(injection, None, 1e-12)
    values = problem.rows.at(state.voltage)
    price = problem.prices(state, problem.node_pull(state, values, multiplier), None, 1e-12)
    gradient = -((problem.circuit.gather @ price.T).T + problem.tariff)
    sensitivities = Sensitivities(problem, state, injection)
    every_row = np.tile(np.arange(problem.rows.size), (case.steps, 1))
    hessian = sensitivities.curvature(state, price)
    hessian += sensitivities.rows(values, every_row, multiplier)[1]

    below, at, above = (
        np.dot(
            lagrangian(case, injection + h * direction, multiplier), [1 / problem.to_objective, 1]
        )
        for h in (-1, 0, 1)
    )
    assert np.vdot(gradient, direction).real == pytest.approx((above - below) / 2, rel=1e-5)
    flat = np.c_[direction.real, direction.imag]
    bend = np.einsum("ti,tij,tj->", flat, hessian, flat)
    assert bend == pytest.approx(above - 2 * at + below, rel=5e-3)


def test_nodal_prices_are_marginal_losses(tmp_path):
    case = random_case(tmp_path, 2, steps=1, **GENERAL)
    solution, feeder, units = Certified().solve(case), case.feeder, case.units
    node = feeder.node_index["b4", int(feeder.node_number[feeder.node_bus.index("b4")])]
    sites = feeder.terminals([*units.terminals.plus, node], [*units.terminals.minus, -1])
    fed_kva = solution.dispatch.injection_kva[:, units.terminal_unit] * units.share

    def loss_kwh(drawn_kva):
        voltage = power_flow(feeder, case.load_va, sites, 1e3 * np.c_[fed_kva, [-drawn_kva]])
        return losses_kw(feeder, voltage)[0] * case.step_hours

    expected = sum(way * (loss_kwh(way) - loss_kwh(-way)) / 2 for way in (1, 1j))
    assert solution.nodal_price[0, node] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("transpose", ["N", "H"])
def test_compiled_solves_match_superlu(tmp_path, transpose):
    matrix = Circuit(random_case(tmp_path, 0, buses=20, loops=2)).admittance
    matrix.data *= np.random.default_rng(0).uniform(0.5, 2, matrix.nnz)  # no longer symmetric
    right = np.random.default_rng(1).normal(size=(matrix.shape[0], 3)) * (1 + 2j)
    factor = splu(matrix)
    expected = factor.solve(right, transpose)
    assert CompiledFactor(factor).solve(right, transpose) == pytest.approx(expected, rel=1e-8)


def test_the_large_feeder_path_gives_the_same_answer(tmp_path, monkeypatch):
    case = random_case(tmp_path, 3, buses=14, voltage_min_pu=1.0, **GENERAL)
    small = Certified().solve(case)
    monkeypatch.setattr(circuit_module, "DENSE_ENTRIES", 0)
    monkeypatch.setattr(circuit_module, "COMPILED_NODES", 0)
    monkeypatch.setattr("derdispatch.methods.certified.dissection.WHOLE_NODES", 0)
    monkeypatch.setattr("derdispatch.methods.certified.dissection.PART_NODES", 6)
    monkeypatch.setattr("derdispatch.methods.certified.curvature.SENSITIVITY_ENTRIES", 1)
    assert Certified().solve(case).lower_bound == pytest.approx(small.lower_bound, rel=1e-5)
