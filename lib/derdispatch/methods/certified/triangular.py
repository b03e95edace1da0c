"""Sparse LU solves for many right-hand sides, compiled.

SuperLU takes the right-hand sides one by one. Moving through all of them at each entry of the
factors is several times faster. Only large feeders import this module, as numba loads slowly.
"""

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU


class CompiledFactor:
    """Stands in for a SuperLU, for which  Pr A Pc = L U."""

    def __init__(self, factor: SuperLU) -> None:
        lower, upper = sparse.csr_array(factor.L), sparse.csr_array(factor.U)
        rows, columns = np.argsort(factor.perm_r), np.argsort(factor.perm_c)
        self._plans = {
            "N": (rows, *_split(lower), *_split(upper), columns),
            "H": (columns, *_split(upper.conj().T), *_split(lower.conj().T), rows),
        }

    def solve(self, right: np.ndarray, transpose: str = "N") -> np.ndarray:
        """`right` is (nodes, sides)."""
        return _solve(np.ascontiguousarray(right), *self._plans[transpose])


def _split(triangle: sparse.sparray) -> tuple[np.ndarray, ...]:
    """The rows without their diagonal, and the diagonal's reciprocal."""
    diagonal = triangle.diagonal()
    rest = sparse.csr_array(triangle - sparse.diags_array(diagonal))
    rest.eliminate_zeros()
    return rest.indptr.astype(np.int64), rest.indices.astype(np.int64), rest.data, 1 / diagonal


@numba.njit(cache=True, inline="always")
def _substitute(
    x: np.ndarray,
    row: int,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    scale: np.ndarray,
) -> None:
    target = x[row]
    for entry in range(starts[row], starts[row + 1]):
        value, source = values[entry], x[columns[entry]]
        for side in range(len(target)):
            target[side] -= value * source[side]
    for side in range(len(target)):
        target[side] *= scale[row]


@numba.njit(cache=True)
def _solve(
    right: np.ndarray,
    taken: np.ndarray,
    lower_starts: np.ndarray,
    lower_columns: np.ndarray,
    lower_values: np.ndarray,
    lower_scale: np.ndarray,
    upper_starts: np.ndarray,
    upper_columns: np.ndarray,
    upper_values: np.ndarray,
    upper_scale: np.ndarray,
    placed: np.ndarray,
) -> np.ndarray:
    work, result = np.empty_like(right), np.empty_like(right)
    for row in range(len(right)):
        for side in range(right.shape[1]):
            work[row, side] = right[taken[row], side]
        _substitute(work, row, lower_starts, lower_columns, lower_values, lower_scale)
    for row in range(len(right) - 1, -1, -1):
        _substitute(work, row, upper_starts, upper_columns, upper_values, upper_scale)
        for side in range(right.shape[1]):
            result[placed[row], side] = work[row, side]
    return result
