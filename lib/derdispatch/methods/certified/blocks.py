"""Sparse Gaussian elimination on real 2 x 2 blocks, over a range of an ordering's ranks.

A block is (a, b, c, d), row by row, and acts on a complex number's two parts. A load's current
follows conj(u), so the power flow's Jacobian needs such blocks; an admittance is a special case.
Once node k is eliminated, its diagonal slot holds the pivot's inverse, and its row is multiplied
by that. Nothing is pivoted, as a passive network's admittance needs none.
"""

import numpy as np

from derdispatch.methods.certified.compiling import inner
from derdispatch.methods.certified.ordering import Pattern

Block = tuple[float, float, float, float]


@inner
def get(blocks: np.ndarray, slot: int) -> Block:
    return blocks[slot, 0], blocks[slot, 1], blocks[slot, 2], blocks[slot, 3]


@inner
def put(blocks: np.ndarray, slot: int, m: Block) -> None:
    blocks[slot, 0], blocks[slot, 1], blocks[slot, 2], blocks[slot, 3] = m


@inner
def add(blocks: np.ndarray, slot: int, factor: float, m: Block) -> None:
    a, b, c, d = get(blocks, slot)
    put(blocks, slot, (a + factor * m[0], b + factor * m[1], c + factor * m[2], d + factor * m[3]))


@inner
def of(z: complex) -> Block:
    return z.real, -z.imag, z.imag, z.real


@inner
def transposed(m: Block) -> Block:
    return m[0], m[2], m[1], m[3]


@inner
def product(m: Block, n: Block) -> Block:
    return (
        m[0] * n[0] + m[1] * n[2],
        m[0] * n[1] + m[1] * n[3],
        m[2] * n[0] + m[3] * n[2],
        m[2] * n[1] + m[3] * n[3],
    )


@inner
def apply(m: Block, z: complex) -> complex:
    return complex(m[0] * z.real + m[1] * z.imag, m[2] * z.real + m[3] * z.imag)


@inner
def restore(pattern: Pattern, blocks: np.ndarray, source: np.ndarray, scale: float, k: int) -> None:
    """Take the slots of rank k and later from `source`, times `scale`."""
    for slot in range(np.uint64(k + 2 * pattern.start[k]), np.uint64(len(blocks))):
        for part in range(4):
            blocks[slot, part] = scale * source[slot, part]


@inner
def eliminate(pattern: Pattern, blocks: np.ndarray, first: int, last: int) -> None:
    start, pair = pattern.start, pattern.pair
    one, two = np.uint64(1), np.uint64(2)
    for k in range(np.uint64(first), np.uint64(last)):
        begin, end = np.uint64(start[k]), np.uint64(start[k + one])
        a, b, c, d = get(blocks, k + two * begin)
        scale = 1 / (a * d - b * c)
        inverse = d * scale, -b * scale, -c * scale, a * scale
        put(blocks, k + two * begin, inverse)
        for e in range(begin, end):
            put(blocks, k + two * e + one, product(inverse, get(blocks, k + two * e + one)))
        at = np.uint64(pattern.pair_start[k])
        for e in range(begin, end):
            below = get(blocks, k + two * e + two)
            for f in range(begin, end):
                add(blocks, pair[at], -1.0, product(below, get(blocks, k + two * f + one)))
                at += one


@inner
def condense(
    pattern: Pattern, form: np.ndarray, factors: np.ndarray, first: int, last: int
) -> None:
    """Substitute eliminated nodes, which nothing feeds, into a symmetric form's upper triangle."""
    start, pair = pattern.start, pattern.pair
    one, two = np.uint64(1), np.uint64(2)
    for k in range(np.uint64(first), np.uint64(last)):
        begin, end = np.uint64(start[k]), np.uint64(start[k + one])
        own = get(form, k + two * begin)
        for e in range(begin, end):
            add(form, k + two * e + one, -0.5, product(own, get(factors, k + two * e + one)))
        at = np.uint64(pattern.pair_start[k])
        for e in range(begin, end):
            follows = transposed(get(factors, k + two * e + one))
            weighs = transposed(get(form, k + two * e + one))
            at += e - begin
            for f in range(e, end):
                slot = k + two * f + one
                a, b = product(follows, get(form, slot)), product(weighs, get(factors, slot))
                add(form, pair[at], -1.0, (a[0] + b[0], a[1] + b[1], a[2] + b[2], a[3] + b[3]))
                at += one


@inner
def forward(pattern: Pattern, factors: np.ndarray, x: np.ndarray, first: int) -> None:
    start, later = pattern.start, pattern.later
    one, two = np.uint64(1), np.uint64(2)
    for k in range(np.uint64(first), np.uint64(len(pattern.node))):
        x[k] = own = apply(get(factors, k + two * start[k]), x[k])
        for e in range(np.uint64(start[k]), np.uint64(start[k + one])):
            x[later[e]] -= apply(get(factors, k + two * e + two), own)


@inner
def backward(pattern: Pattern, factors: np.ndarray, x: np.ndarray, first: int, last: int) -> None:
    start, later = pattern.start, pattern.later
    one, two = np.uint64(1), np.uint64(2)
    for rank in range(last - 1, first - 1, -1):
        k = np.uint64(rank)
        own = x[k]
        for e in range(np.uint64(start[k]), np.uint64(start[k + one])):
            own -= apply(get(factors, k + two * e + one), x[later[e]])
        x[k] = own


@inner
def forward_transposed(
    pattern: Pattern, factors: np.ndarray, x: np.ndarray, first: int, last: int
) -> None:
    start, later = pattern.start, pattern.later
    one, two = np.uint64(1), np.uint64(2)
    for k in range(np.uint64(first), np.uint64(last)):
        own = x[k]
        for e in range(np.uint64(start[k]), np.uint64(start[k + one])):
            x[later[e]] -= apply(transposed(get(factors, k + two * e + one)), own)


@inner
def backward_transposed(
    pattern: Pattern, factors: np.ndarray, x: np.ndarray, first: int, last: int
) -> None:
    start, later = pattern.start, pattern.later
    one, two = np.uint64(1), np.uint64(2)
    for rank in range(last - 1, first - 1, -1):
        k = np.uint64(rank)
        own = x[k]
        for e in range(np.uint64(start[k]), np.uint64(start[k + one])):
            own -= apply(transposed(get(factors, k + two * e + two)), x[later[e]])
        x[k] = apply(transposed(get(factors, k + two * start[k])), own)
