"""Where a unit's current can return through the ground. On a three-wire section it cannot."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from derdispatch.model.feeder import Feeder

LEAK_SIEMENS = 1e-9  # keeps Y invertible where a section floats altogether
FLOATING_RATIO = 100  # of the impedance to ground over that between phases
MOST_SHIFT_PU = 0.2


class Grounding:
    def __init__(self, feeder: Feeder) -> None:
        self._feeder = feeder
        leak = LEAK_SIEMENS * sparse.eye_array(feeder.size)
        # Y may hold the admittance of a load between two nodes, and a load is no ground.
        loads = (e for e in feeder.elements if e.kind == "load" and e.nodes.size == 2)
        matrix = feeder.admittance - feeder.stamp((e.nodes, e.admittance) for e in loads) + leak
        self._factor = splu(sparse.csc_array(matrix, dtype=complex))

    def carries(self, node: int, kva: float = np.inf) -> bool:
        """Whether `kva` from a phase to ground leaves the section's voltages anchored."""
        feeder = self._feeder
        at_bus = (feeder.node_index.get((feeder.node_bus[node], k), node) for k in (1, 2, 3))
        other = next((n for n in at_bus if n != node and feeder.is_phase[n]), None)
        if other is None:
            return True
        currents = np.zeros((feeder.size, 2), complex)
        currents[node], currents[other, 1] = 1, -1
        drop = self._factor.solve(currents)
        to_ground, between = abs(drop[node, 0]), abs(drop[node, 1] - drop[other, 1])
        shift_pu = to_ground * 1e3 * kva / feeder.base_v[node] ** 2
        return not (to_ground > FLOATING_RATIO * between and shift_pu > MOST_SHIFT_PU)
