"""Trace each variable's effect through the power flow's Jacobian, step by step, compiled.

With J the Jacobian, B the currents that the variables feed and H the Lagrangian's curvature in the
voltages, the voltages move by X = J^-1 B, and the Hessian is X' H X. B is zero outside the
skeleton, so H is condensed onto that as the nodes are eliminated. X is then needed only there, and
on the way to the few probes that are asked for. Each row of X holds all variables side by side.
"""

from typing import NamedTuple

import numpy as np

from derdispatch.methods.certified import blocks, sweeps
from derdispatch.methods.certified.blocks import Block, add, get, product, transposed
from derdispatch.methods.certified.compiling import compiled, inner, load
from derdispatch.methods.certified.matrix import (
    COMPRESSED,
    ENTRIES,
    INDICES,
    TABLE,
    Compressed,
    Entries,
)
from derdispatch.methods.certified.ordering import Pattern
from derdispatch.methods.certified.sweeps import Grid, Terminals, scaled, square


class Lagrangian(NamedTuple):
    """What gives H."""

    form: np.ndarray  # G in the grid's slots, with the passive tier condensed
    moved_slot: np.ndarray
    moved: np.ndarray  # (steps, entries): what the positions add to G
    weight: np.ndarray
    tariff: np.ndarray
    price: np.ndarray
    crossed: Entries  # (rank, variable): the second derivatives by a voltage and a variable


class Probes(NamedTuple):
    """Linear functions of the voltages, and which of them each step wants traced."""

    base: Compressed
    moved: Entries
    rank: np.ndarray  # of each of the feeder's nodes
    wanted: np.ndarray  # (steps, count); -1 is none


@inner
def _subtract(target: np.ndarray, to: int, m: Block, source: np.ndarray, at: int) -> None:
    for c in range(target.shape[2]):
        real, imaginary = source[at, 0, c], source[at, 1, c]
        target[to, 0, c] -= m[0] * real + m[1] * imaginary
        target[to, 1, c] -= m[2] * real + m[3] * imaginary


@inner
def _transform(x: np.ndarray, at: int, m: Block) -> None:
    for c in range(x.shape[2]):
        real, imaginary = x[at, 0, c], x[at, 1, c]
        x[at, 0, c], x[at, 1, c] = m[0] * real + m[1] * imaginary, m[2] * real + m[3] * imaginary


@inner
def _clear(x: np.ndarray, first: int, last: int) -> None:
    for at in range(first, last):
        for part in range(2):
            for c in range(x.shape[2]):
                x[at, part, c] = 0.0


@inner
def _gather(half: np.ndarray, along: Entries, t: int, x: np.ndarray, first: int) -> None:
    for e in range(len(along.row)):
        to, at, value = along.column[e], along.row[e] - first, along.value[t, e]
        for c in range(half.shape[1]):
            half[to, c] += value.real * x[at, 0, c] + value.imag * x[at, 1, c]


@inner
def _curvature(grid: Grid, t: int, at: Terminals, of: Lagrangian, form: np.ndarray) -> None:
    """H. A terminal adds the curvature of its priced power in the relative change of u."""
    blocks.restore(grid.pattern, form, of.form, 2 * of.weight[t], grid.pattern.active)
    for e in range(len(of.moved_slot)):
        add(form, of.moved_slot[e], 2 * of.weight[t], blocks.of(of.moved[t, e]))
    across, current, slope, bend = at
    prices, tariff, slots = of.price, of.tariff[t], grid.slots
    for k in range(len(slots)):
        u, price = across[t, k], prices[t, k].conjugate()
        sloped, drawn = price * slope[t, k], price * u * current[t, k].conjugate()
        along = ((price + tariff) * bend[t, k]).real + 2 * (drawn.real - sloped.real)
        around = ((price + tariff) * slope[t, k]).real - 2 * drawn.real
        mixed = sloped.imag - 2 * drawn.imag
        turn = blocks.of(scaled(u.conjugate(), 1 / square(u)))
        m = product(transposed(turn), product((along, mixed, mixed, around), turn))
        sweeps.stamp(form, slots, k, m)


@inner
def _solve(pattern: Pattern, factors: np.ndarray, x: np.ndarray) -> None:
    start, later, first = pattern.start, pattern.later, pattern.skeleton
    for k in range(first, len(pattern.node)):
        _transform(x, k - first, get(factors, k + 2 * start[k]))
        for e in range(start[k], start[k + 1]):
            _subtract(x, later[e] - first, get(factors, k + 2 * e + 2), x, k - first)
    for k in range(len(pattern.node) - 1, first - 1, -1):
        for e in range(start[k], start[k + 1]):
            _subtract(x, k - first, get(factors, k + 2 * e + 1), x, later[e] - first)


@inner
def _weigh(
    pattern: Pattern, factors: np.ndarray, form: np.ndarray, x: np.ndarray, z: np.ndarray
) -> None:
    """z = J^-T U x, where U + U' = H."""
    start, later, first = pattern.start, pattern.later, pattern.skeleton
    _clear(z, np.int64(0), len(z))
    for k in range(first, len(pattern.node)):
        a, b, c, d = get(form, k + 2 * start[k])
        _subtract(z, k - first, (-a / 2, -b / 2, -c / 2, -d / 2), x, k - first)
        for e in range(start[k], start[k + 1]):
            a, b, c, d = get(form, k + 2 * e + 1)
            _subtract(z, k - first, (-a, -b, -c, -d), x, later[e] - first)
        for e in range(start[k], start[k + 1]):
            _subtract(z, later[e] - first, transposed(get(factors, k + 2 * e + 1)), z, k - first)
    for k in range(len(pattern.node) - 1, first - 1, -1):
        for e in range(start[k], start[k + 1]):
            _subtract(z, k - first, transposed(get(factors, k + 2 * e + 2)), z, later[e] - first)
        _transform(z, k - first, transposed(get(factors, k + 2 * start[k])))


@inner
def _probe(
    pattern: Pattern,
    factors: np.ndarray,
    probes: Probes,
    t: int,
    x: np.ndarray,
    place: np.ndarray,
    traced: np.ndarray,
) -> None:
    """Extends x from the skeleton to the nodes that the wanted probes depend on."""
    start, later, first, rank = pattern.start, pattern.later, pattern.skeleton, probes.rank
    rows, column, value = probes.base
    moved, wanted, size = probes.moved, probes.wanted, len(pattern.node)
    for k in range(first):
        place[k] = 0
    for w in range(wanted.shape[1]):
        probe = wanted[t, w]
        if probe >= 0:
            for e in range(rows[probe], rows[probe + 1]):
                place[rank[column[e]]] = 1
    for k in range(first):
        if place[k]:
            for e in range(start[k], start[k + 1]):
                place[later[e]] = 1
    used = size - first
    for k in range(size - 1, -1, -1):
        if k >= first:
            place[k] = k - first
        elif place[k]:
            place[k] = used
            _clear(x, used, used + 1)
            for e in range(start[k], start[k + 1]):
                _subtract(x, used, get(factors, k + 2 * e + 1), x, place[later[e]])
            used += 1
    _clear(traced, np.int64(0), len(traced))
    for w in range(wanted.shape[1]):
        probe = wanted[t, w]
        if probe >= 0:
            for e in range(rows[probe], rows[probe + 1]):
                _subtract(traced, w, blocks.of(-value[e]), x, place[rank[column[e]]])
            for e in range(len(moved.row)):
                if moved.row[e] == probe:
                    at = place[rank[moved.column[e]]]
                    _subtract(traced, w, blocks.of(-moved.value[t, e]), x, at)


@compiled
def trace(
    first: int,
    last: int,
    grid: Grid,
    at: Terminals,
    fed: Entries,
    lagrangian: Lagrangian,
    probes: Probes,
    hessian: np.ndarray,
    traced: np.ndarray,
) -> None:
    """`fed` is B, by (rank, variable). Fills `hessian` (steps, variables, variables), unless it is
    empty, and `traced` (steps, wanted probes, real and imaginary, variables)."""
    pattern, variables = grid.pattern, traced.shape[3]
    size, skeleton = len(pattern.node), pattern.skeleton
    factors, form = grid.reduced.copy(), np.empty(grid.reduced.shape)
    responses, place = np.empty((len(grid.ends), 4)), np.empty(size, np.int64)
    half = np.empty((variables, variables))
    x, z = np.empty((size, 2, variables)), np.empty((size - skeleton, 2, variables))
    for t in range(first, last):
        sweeps.factorise_jacobian(grid, t, at, factors, responses)
        _clear(x, np.int64(0), size - skeleton)
        for e in range(len(fed.row)):
            x[fed.row[e] - skeleton, 0, fed.column[e]] += fed.value[t, e].real
            x[fed.row[e] - skeleton, 1, fed.column[e]] += fed.value[t, e].imag
        _solve(pattern, factors, x)
        _probe(pattern, factors, probes, t, x, place, traced[t])
        if len(hessian):
            _curvature(grid, t, at, lagrangian, form)
            blocks.condense(pattern, form, factors, pattern.active, skeleton)
            _weigh(pattern, factors, form, x, z)
            half.fill(0.0)
            _gather(half, fed, t, z, skeleton)
            _gather(half, lagrangian.crossed, t, x, skeleton)
            for i in range(variables):
                for j in range(variables):
                    hessian[t, i, j] = half[i, j] + half[j, i]


load(
    trace,
    0,
    0,
    sweeps.GRID,
    sweeps.TERMINALS,
    ENTRIES,
    Lagrangian(sweeps.BLOCKS, INDICES, TABLE, sweeps.REALS, sweeps.REALS, TABLE, ENTRIES),
    Probes(COMPRESSED, ENTRIES, INDICES, np.zeros((0, 0), np.int64)),
    np.zeros((0, 0, 0)),
    np.zeros((0, 0, 0, 0)),
)
