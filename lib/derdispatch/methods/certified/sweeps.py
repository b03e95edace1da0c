"""The power flow and its adjoint, step by step, compiled.

Both repeat solves with the one factorised admittance, of which a step's positions change only the
last few pivots. A step whose sweeps contract slowly, as near collapse or with a floating neutral,
changes to the Jacobian instead.
"""

from typing import NamedTuple

import numpy as np

from derdispatch.methods.certified import blocks
from derdispatch.methods.certified.blocks import Block, add, apply, get, put
from derdispatch.methods.certified.compiling import compiled, inner, load
from derdispatch.methods.certified.matrix import INDICES, TABLE
from derdispatch.methods.certified.ordering import Pattern

MAX_SWEEPS = 60
SLOW_RATE = 0.25
ROUNDING_FLOOR = 1e-7
LONGEST_NEWTON_STEP_PU = 0.3


class Grid(NamedTuple):
    """The network in an ordering's ranks and slots."""

    pattern: Pattern
    reduced: np.ndarray  # the admittance, with the passive tier eliminated
    factors: np.ndarray  # the same, with all but the moving tier eliminated
    source: np.ndarray
    ends: np.ndarray  # (terminals, 2)
    slots: np.ndarray  # (terminals, 4): of plus-plus, plus-minus, minus-plus and minus-minus
    per_unit: np.ndarray  # the reciprocal of each terminal's nominal voltage
    moved_slot: np.ndarray
    moved: np.ndarray  # (steps, entries): what the positions add to the admittance


class Laws(NamedTuple):
    """Terminal k draws the sum of  coefficient * |u| ** exponent  over its run of terms."""

    start: np.ndarray
    exponent: np.ndarray
    coefficient: np.ndarray  # (steps, terms)


class Terminals(NamedTuple):
    """Each (steps, terminals). The loads' power is s(x) at x = |u|."""

    across: np.ndarray
    current: np.ndarray
    slope: np.ndarray  # x s'(x)
    bend: np.ndarray  # x^2 s''(x)


@compiled
def prepare(pattern: Pattern, reduced: np.ndarray, factors: np.ndarray, form: np.ndarray) -> None:
    """Turns the admittance, in `reduced`, into a grid's two arrays, and condenses `form` alike."""
    zero = np.int64(0)  # a literal would compile each part once more
    blocks.eliminate(pattern, reduced, zero, pattern.active)
    blocks.condense(pattern, form, reduced, zero, pattern.active)
    blocks.restore(pattern, factors, reduced, 1.0, zero)
    blocks.eliminate(pattern, factors, pattern.active, pattern.moving)


@inner
def square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inner
def scaled(z: complex, factor: float) -> complex:
    return complex(z.real * factor, z.imag * factor)


@inner
def response(across: complex, current: complex, slope: complex) -> Block:
    """How a terminal's current follows its voltage."""
    turn = scaled(across, 1 / square(across))
    a = scaled(slope.conjugate(), square(turn) / 2)
    b = (scaled(slope.conjugate(), 0.5) * turn - current) * turn
    return a.real + b.real, b.imag - a.imag, a.imag + b.imag, a.real - b.real


@inner
def stamp(matrix: np.ndarray, slots: np.ndarray, k: int, m: Block) -> None:
    add(matrix, slots[k, 0], 1.0, m)
    if slots[k, 3] != len(matrix) - 1:
        add(matrix, slots[k, 1], -1.0, m)
        add(matrix, slots[k, 2], -1.0, m)
        add(matrix, slots[k, 3], 1.0, m)


@inner
def _finish(grid: Grid, t: int, work: np.ndarray, first: int) -> None:
    for e in range(len(grid.moved_slot)):
        add(work, grid.moved_slot[e], 1.0, blocks.of(grid.moved[t, e]))
    blocks.eliminate(grid.pattern, work, first, len(grid.pattern.node))


@inner
def factorise_admittance(grid: Grid, t: int, work: np.ndarray) -> None:
    """`work` began as a copy of the grid's factors."""
    blocks.restore(grid.pattern, work, grid.factors, 1.0, grid.pattern.moving)
    _finish(grid, t, work, grid.pattern.moving)


@inner
def factorise_jacobian(
    grid: Grid, t: int, at: Terminals, work: np.ndarray, responses: np.ndarray
) -> None:
    """Fills `work` from the active tier on, and `responses`."""
    blocks.restore(grid.pattern, work, grid.reduced, 1.0, grid.pattern.active)
    across, current, slope, slots = at.across, at.current, at.slope, grid.slots
    for k in range(len(responses)):
        m = response(across[t, k], current[t, k], slope[t, k])
        put(responses, k, m)
        stamp(work, slots, k, m)
    _finish(grid, t, work, grid.pattern.active)


@inner
def _draw(laws: Laws, fed: np.ndarray, t: int, at: Terminals) -> None:
    start, exponent, coefficient = laws
    across, current, slopes, bends = at
    for k in range(across.shape[1]):
        size = square(across[t, k])
        power, slope, bend = -fed[t, k], 0j, 0j
        for term in range(start[k], start[k + 1]):
            e, part = exponent[term], coefficient[t, term]
            if e != 0:
                if e == 2:
                    part = scaled(part, size)
                elif e == 1 or e == 3:
                    part = scaled(part, np.sqrt(size) * (size if e == 3 else 1.0))
                else:
                    part = scaled(part, np.exp(np.log(size) * e / 2))
                slope += scaled(part, e)
                bend += scaled(part, e * (e - 1))
            power += part
        current[t, k] = power.conjugate() * scaled(across[t, k], 1 / size)
        slopes[t, k], bends[t, k] = slope, bend


@compiled
def flow(
    first: int,
    last: int,
    grid: Grid,
    laws: Laws,
    fed: np.ndarray,
    start: np.ndarray,
    tolerance: float,
    at: Terminals,
    voltage: np.ndarray,
) -> None:
    """Fills `at` and `voltage`. A step with no power flow gets NaN voltages."""
    pattern, ends, per_unit, source = grid.pattern, grid.ends, grid.per_unit, grid.source
    size, count, active = len(pattern.node), len(ends), pattern.active
    across, current = at.across, at.current
    shared, own, responses = grid.factors.copy(), np.empty(grid.factors.shape), np.empty((count, 4))
    x = np.zeros(size + 1, np.complex128)
    for t in range(first, last):
        if t == first or len(grid.moved_slot):
            factorise_admittance(grid, t, shared)
        for k in range(count):
            across[t, k] = start[t, k]
        is_newton = renew = settled = False
        before = 2.0
        for _ in range(MAX_SWEEPS):
            _draw(laws, fed, t, at)
            if renew:
                factorise_jacobian(grid, t, at, own, responses)
            for k in range(active, size):
                x[k] = source[k]
            for k in range(count):
                if is_newton:
                    current[t, k] -= apply(get(responses, k), across[t, k])
                x[ends[k, 0]] -= current[t, k]
                x[ends[k, 1]] += current[t, k]
            factors = own if is_newton else shared
            blocks.forward(pattern, factors, x, active)
            blocks.backward(pattern, factors, x, active, size)
            x[size] = change = 0.0
            for k in range(count):
                moved = square(x[ends[k, 0]] - x[ends[k, 1]] - across[t, k]) * per_unit[k] ** 2
                change = max(change, moved) if moved == moved else np.inf
            change = np.sqrt(change)
            settled = change <= tolerance or before / 2 <= change <= ROUNDING_FLOOR
            renew = not settled and change > max(SLOW_RATE * before, ROUNDING_FLOOR)
            if renew and not is_newton and change > min(before, LONGEST_NEWTON_STEP_PU):
                for k in range(count):  # the sweeps have led away
                    across[t, k] = start[t, k]
                is_newton, before = True, 2.0
                continue
            short = is_newton and not settled and change > LONGEST_NEWTON_STEP_PU
            for k in range(count):
                reached = x[ends[k, 0]] - x[ends[k, 1]]
                if is_newton:
                    current[t, k] += apply(get(responses, k), reached)
                if short:
                    way = scaled(reached - across[t, k], LONGEST_NEWTON_STEP_PU / change)
                    reached = across[t, k] + way
                across[t, k] = reached
            if settled or change == np.inf:
                break
            is_newton, before = is_newton or renew, change
        for k in range(active):
            x[k] = 0
        blocks.backward(pattern, shared, x, np.int64(0), active)
        for k in range(size):
            voltage[t, pattern.node[k]] = x[k] if settled else np.nan


@compiled
def adjoint(
    first: int,
    last: int,
    grid: Grid,
    at: Terminals,
    tariff: np.ndarray,
    pull: np.ndarray,
    tolerance: float,
    price: np.ndarray,
    at_nodes: np.ndarray,
) -> None:
    """Improves `price` in place. Fills `at_nodes`, unless it is empty, with the multipliers of
    Kirchhoff's current law."""
    pattern, ends = grid.pattern, grid.ends
    size, count, active = len(pattern.node), len(ends), pattern.active
    across, current, slope = at.across, at.current, at.slope
    shared, own, responses = grid.factors.copy(), np.empty(grid.factors.shape), np.empty((count, 4))
    x, fixed = np.zeros(size + 1, np.complex128), np.zeros(size + 1, np.complex128)
    turn, zero = np.zeros(count, np.complex128), np.int64(0)
    for t in range(first, last):
        if t == first or len(grid.moved_slot):
            factorise_admittance(grid, t, shared)
        for k in range(size):
            fixed[k] = pull[t, pattern.node[k]]
        blocks.forward_transposed(pattern, shared, fixed, zero, active)
        for k in range(count):
            turn[k] = scaled(across[t, k], 1 / square(across[t, k]))
            paid = scaled(turn[k], tariff[t] * slope[t, k].real)
            fixed[ends[k, 0]] += paid
            fixed[ends[k, 1]] -= paid
        is_direct, before = False, np.inf
        for _ in range(MAX_SWEEPS):
            for k in range(active, size):
                x[k] = fixed[k]
            for k in range(0 if is_direct else count):
                p = price[t, k]
                drawn = scaled(turn[k], (p.conjugate() * slope[t, k]).real) - p * current[t, k]
                x[ends[k, 0]] += drawn
                x[ends[k, 1]] -= drawn
            factors = own if is_direct else shared
            blocks.forward_transposed(pattern, factors, x, active, size)
            blocks.backward_transposed(pattern, factors, x, active, size)
            x[size] = change = 0.0
            largest = 1e-6 * tariff[t] ** 2
            for k in range(count):
                reached = (x[ends[k, 1]] - x[ends[k, 0]]).conjugate() * turn[k]
                moved = square(reached - price[t, k])
                change = max(change, moved) if moved == moved else np.inf
                largest, price[t, k] = max(largest, square(reached)), reached
            if is_direct or change <= tolerance**2 * largest < np.inf:
                break
            is_direct, before = not change < SLOW_RATE**2 * before, change
            if is_direct:
                factorise_jacobian(grid, t, at, own, responses)
        if len(at_nodes):
            for k in range(active):
                x[k] = fixed[k]
            blocks.backward_transposed(pattern, shared, x, zero, active)
            for k in range(size):
                at_nodes[t, pattern.node[k]] = x[k]


# Examples of each type, for loading the loops that take them.
REALS, BLOCKS, PLACES = np.zeros(0), np.zeros((0, 4)), np.zeros((0, 2), INDICES.dtype)
PATTERN = Pattern(INDICES, INDICES, INDICES, INDICES, INDICES, 0, 0, 0)
GRID = Grid(PATTERN, BLOCKS, BLOCKS, TABLE.ravel(), PLACES, PLACES, REALS, INDICES, TABLE)
TERMINALS = Terminals(TABLE, TABLE, TABLE, TABLE)
load(flow, 0, 0, GRID, Laws(INDICES, REALS, TABLE), TABLE, TABLE, 0.0, TERMINALS, TABLE)
load(adjoint, 0, 0, GRID, TERMINALS, REALS, TABLE, 0.0, TABLE, TABLE)
load(prepare, PATTERN, BLOCKS, BLOCKS, BLOCKS)
