"""The bound lies below every feasible dispatch, whatever the multipliers."""

from dataclasses import replace

import numpy as np
import pytest

from derdispatch import solve
from derdispatch.methods.certified.bound import Multipliers, NoBoundError, lower_bound
from derdispatch.methods.certified.circuit import Circuit
from derdispatch.methods.certified.dissection import Dissection, Quadratic
from derdispatch.methods.certified.fleet import Fleet
from derdispatch.methods.certified.interior import InteriorPoint
from derdispatch.methods.certified.method import Certified
from derdispatch.methods.certified.problem import Problem
from derdispatch.methods.certified.rows import Rows
from derdispatch.methods.certified.search import Search
from derdispatch.model.dispatch import Dispatch, Solution
from derdispatch.planning.judge import to_dataset
from helpers import TWO_BUS, make_case, random_case

GENERAL = {"delta": True, "zip_loads": True, "between_phases": True, "three_phase": True}


def problem_of(case):
    return Problem(case, Circuit(case), Rows(case))


def bound_from(problem, state, multipliers):
    dissection = Dissection(problem.circuit, problem.rows)
    return lower_bound(problem, dissection, state, multipliers) * problem.to_objective


def varied_case(folder, seed):
    """Wye or general, radial or looped; losses, cost, or cost with negative prices."""
    case = random_case(folder, seed, loops=seed % 2, **(GENERAL if seed % 4 else {}))
    if seed % 3:
        case = case.with_settings(objective="energy_cost", throughput_cost_per_kwh=0.01)
    if seed % 3 == 2:
        case = replace(case, profiles=replace(case.profiles, price=case.profiles.price - 0.2))
    return case


def feasible_values(case, rng, count):
    units, shape = case.units, (case.steps, len(case.units))
    for _ in range(count):
        pv_kw = rng.uniform(0, 1, shape) * np.minimum(case.pv_available_kw, units.pv_kva)
        battery_kw = rng.uniform(-0.2, 0.2, shape) * units.battery_kw
        pv_kvar = rng.uniform(-1, 1, shape) * np.sqrt(units.pv_kva**2 - pv_kw**2)
        battery_kvar = rng.uniform(-1, 1, shape) * np.sqrt(units.battery_kva**2 - battery_kw**2)
        dispatch = Dispatch(pv_kw, pv_kvar, battery_kw, battery_kvar)
        result = to_dataset(case, Solution("random", dispatch))
        if result.status == "feasible":
            yield result.objective_value


@pytest.mark.parametrize("seed", range(9))
def test_no_feasible_dispatch_undercuts_the_bound(tmp_path, seed):
    case, rng = varied_case(tmp_path, seed), np.random.default_rng(seed)
    reference = solve(case, "nlp")
    assert reference.status == "feasible"
    randoms = list(feasible_values(case, rng, 8))
    assert randoms
    ceiling = min(reference.objective_value, *randoms)
    ceiling += 1e-7 * abs(ceiling)
    assert Certified().solve(case).lower_bound <= ceiling

    problem = problem_of(case)
    best = Search(problem).solve(Fleet(case, problem.wear)).outcome
    proven = 0
    for error in (1e-4, 1e-2, 0.3, 3.0) * 2:

        def noise(like, error=error):
            return error * np.abs(like).max() * rng.normal(size=like.shape)

        wrong = Multipliers(
            best.price + noise(best.price) + 1j * noise(best.price),
            error * rng.normal(size=best.multiplier.shape),
            best.point.energy_price + noise(best.point.energy_price),
        )
        try:
            assert bound_from(problem, best.state, wrong) <= ceiling
            proven += 1
        except NoBoundError:
            pass
    assert proven >= 4


@pytest.mark.parametrize("seed", [0, 3, 6])
def test_the_bound_holds_when_the_solver_stops_early(tmp_path, seed):
    case = random_case(tmp_path, seed, **GENERAL)
    problem, optimum = problem_of(case), solve(case, "nlp").objective_value
    bounds = []
    for iterations in (0, 2, 5, 30):
        loop = InteriorPoint(problem, Fleet(case), np.zeros((case.steps, 0), int), 1.0)
        early = loop.solve(iterations=iterations)
        multipliers = Multipliers(early.price, early.multiplier, early.point.energy_price)
        bounds.append(bound_from(problem, early.state, multipliers))
    assert max(bounds) <= optimum * (1 + 1e-7)
    assert bounds[0] < 0.9 * optimum < bounds[-1]


def test_with_constant_power_loads_the_point_of_expansion_does_not_matter(tmp_path):
    case = random_case(tmp_path, 1)
    problem = problem_of(case)
    best = Search(problem).solve(Fleet(case)).outcome
    multipliers = Multipliers(best.price, best.multiplier + 0.01, best.point.energy_price)
    elsewhere = problem.state(np.full((case.steps, 3), 20 - 30j), None, 1e-10)
    here, there = (bound_from(problem, state, multipliers) for state in (best.state, elsewhere))
    assert there == pytest.approx(here, rel=1e-3)
    assert max(here, there) <= best.value * problem.to_objective


@pytest.mark.parametrize(
    "law",
    [
        "model=4 cvrwatts=0.6 cvrvars=3",
        "model=5",
        "model=8 zipv=[0.5 -0.2 0.7 0.9 0.4 -0.3 0]",
    ],
)
def test_voltage_dependent_loads_are_proven_too(tmp_path, law):
    dss = TWO_BUS.replace("kvar=80", f"kvar=80 {law}").replace("kvar=40", f"kvar=-40 {law}")
    case = make_case(tmp_path, dss)
    assert Certified().solve(case).lower_bound <= solve(case, "nlp").objective_value * (1 + 1e-7)
    assert solve(case).gap_percent < 1e-3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("part_nodes", [4, 9, 1000])
def test_dissection_agrees_with_the_dense_quadratic(tmp_path, seed, part_nodes):
    case = random_case(tmp_path, seed, buses=16, loops=seed % 3, **GENERAL)
    case = case.with_settings(voltage_limits_at="all_nodes", line_limits_kva={"l1": 500, "l5": 99})
    circuit, rows, rng = Circuit(case), Rows(case), np.random.default_rng(seed)

    def random(count):
        return rng.normal(size=count) + 1j * rng.normal(size=count)

    count = circuit.size
    quadratic = Quadratic(
        1.0,
        random(rows.size),
        0.1 * random(count),
        random(count).real,
        np.zeros(count),
        random(count),
    )
    voltage = -np.linalg.solve(circuit.admittance.toarray(), circuit.to_nodes.toarray())
    across, left, right = (m @ voltage for m in (circuit.incidence, rows.left, rows.right))
    matrix = voltage.conj().T @ circuit.form @ voltage + np.diag(quadratic.mixed) @ across
    matrix += across.conj().T @ np.diag(quadratic.on_voltage) @ across
    matrix += right.conj().T @ np.diag(quadratic.on_rows.conj()) @ left
    matrix = (matrix + matrix.conj().T) / 2
    least = np.linalg.eigvalsh(matrix)[0]
    assert least < 0

    dissection = Dissection(circuit, rows, part_nodes)
    assert (len(dissection.parts) > 2) == (part_nodes < 1000)
    assert dissection.minimum(replace(quadratic, on_current=np.full(count, -0.99 * least))) is None
    convex = replace(quadratic, on_current=np.full(count, -1.01 * least))
    solved = np.linalg.solve(matrix + np.diag(convex.on_current), convex.slope)
    expected = -np.vdot(convex.slope, solved).real / 4
    assert dissection.minimum(convex) == pytest.approx(expected, rel=1e-6)
