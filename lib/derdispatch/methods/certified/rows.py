"""Voltage and line limits as rows g <= 0, each a function of one product m = (L v) conj(R v).

    upper voltage  g = (m - max^2) / 2            L v = R v = u / nominal
    lower voltage  g = (min^2 - m) / 2
    line           g = sqrt(2 |m|^2 + 2) - 2      m = power / limit

Near zero, g is the excess in per unit. It is convex in m, so  g >= g0 + Re(conj(d) (m - m0)).
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from derdispatch.methods.certified.circuit import times
from derdispatch.model.case import Case
from derdispatch.model.limits import line_limit


@dataclass(frozen=True, eq=False)
class RowValues:
    """Every row at one state, each (steps, rows)."""

    left: np.ndarray
    right: np.ndarray
    excess: np.ndarray  # g
    slope: np.ndarray  # d


class Rows:
    def __init__(self, case: Case) -> None:
        nodes, limited, lines = case.feeder.size, case.limited, line_limit(case)
        voltage = sparse.diags_array(1e3 / limited.nominal_v) @ limited.incidence(nodes)
        ends = sparse.eye_array(nodes, format="csr")[lines.node]
        current = sparse.diags_array(1e3 / lines.scale) @ lines.current
        self.left = sparse.vstack([voltage, voltage, ends], format="csr")
        self.right = sparse.vstack([voltage, voltage, current], format="csr")
        self._left_h, self._right_h = (
            sparse.csr_array(m.conj().T) for m in (self.left, self.right)
        )
        self.size = self.left.shape[0]
        self.first_line = 2 * len(limited)
        low, high = case.settings.voltage_min_pu, case.settings.voltage_max_pu
        self._sign = np.repeat([0.5, -0.5], len(limited))
        self._square = np.repeat([high**2, low**2], len(limited))

    def at(self, voltage: np.ndarray) -> RowValues:
        left, right = times(self.left, voltage), times(self.right, voltage)
        slope = left * right.conj()
        excess = np.empty(slope.shape)
        limits, lines = slice(self.first_line), slice(self.first_line, None)
        excess[:, limits] = self._sign * (slope[:, limits].real - self._square)
        root = np.sqrt(2 * np.abs(slope[:, lines]) ** 2 + 2)
        excess[:, lines] = root - 2
        slope[:, lines] *= 2 / root
        slope[:, limits] = self._sign
        return RowValues(left, right, excess, slope)

    def pull(self, values: RowValues, multiplier: np.ndarray) -> np.ndarray:
        """Twice the derivative of  sum(multiplier * g)  by conj(v)."""
        weighted = multiplier * values.slope
        by_left = times(self._left_h, weighted * values.right)
        return by_left + times(self._right_h, weighted.conj() * values.left)
