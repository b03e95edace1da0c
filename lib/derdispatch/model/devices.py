"""Regulators and switched capacitors: elements whose admittance depends on a position."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Device:
    """Away from its settled position, the element's admittance changes by

        sum over k of  (z ** exponents[k] - settled z ** exponents[k]) * terms[k],

    with z = offset + step * position. For a regulator z is the tap's ratio, and the exponents are
    -1 and -2. For a capacitor it is the number of closed steps. Both are exact at whole positions
    and smooth between them.
    """

    name: str  # regcontrol.NAME or capacitor.NAME
    element: str  # such as transformer.reg1
    nodes: np.ndarray  # (ends, conductors); the rows of each term follow nodes.ravel()
    settled: float  # not whole where the file puts a tap between two positions
    lowest: int
    highest: int
    offset: float
    step: float
    exponents: np.ndarray
    terms: np.ndarray  # (exponents, size, size), in siemens
    winding: int = 0  # the end of `nodes` that a regulator taps

    @property
    def has_memory(self) -> bool:
        """Whether its control remembers more than the position."""
        return True

    @property
    def is_regulator(self) -> bool:
        return self.name.startswith("regcontrol.")

    def weights(self, position: np.ndarray, order: int = 0) -> np.ndarray:
        """The terms' factors, along a new last axis, or their derivative of that order."""
        z, power = self.offset + self.step * np.asarray(position, float)[..., None], self.exponents
        if order == 0:
            return z**power - (self.offset + self.step * self.settled) ** power
        factor = np.prod([power - k for k in range(order)], axis=0)
        return factor * self.step**order * z ** np.where(factor == 0, 0, power - order)
