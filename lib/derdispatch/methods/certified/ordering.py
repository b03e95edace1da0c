"""The order in which the nodes are eliminated, and where each entry of the factors is kept.

The order has four tiers, and a node's later neighbours are never in an earlier tier:

    passive    nothing is connected, so they are eliminated once (Kron's reduction)
    active     loads and the source
    skeleton   units: the only tier through which each unit's effect must be traced
    moving     regulators and capacitors: all that a position changes in the factors
"""

from heapq import heapify, heappop, heappush
from typing import NamedTuple

import numpy as np
from scipy import sparse

INDEX = np.uint32  # unsigned, so that compiled loops need not look for negative indices
# A node of each tier waits until those of earlier tiers have this many more neighbours.
PATIENCE = np.array([0, 2, 8, 8])


class Pattern(NamedTuple):
    """Nodes are numbered by rank. Node k's later neighbours are later[start[k] : start[k + 1]].

    The block (k, k) is in slot k + 2 start[k]. For entry e of `later`, (k, later[e]) is in slot
    k + 2 e + 1 and its mirror in the next.
    """

    node: np.ndarray  # the feeder's node of each rank
    start: np.ndarray
    later: np.ndarray
    pair_start: np.ndarray
    pair: np.ndarray  # the slots of all pairs of each node's later neighbours, row by row
    active: int  # the first rank of each tier
    skeleton: int
    moving: int


class Ordering:
    def __init__(self, links: sparse.csr_array, tier: np.ndarray) -> None:
        """`links` is symmetric, and `tier` is the earliest for each node."""
        size = self.size = len(tier)
        order, neighbours, tier = _minimum_degree(links, tier)
        node = order[np.argsort(tier[order], kind="stable")]
        self.rank = np.argsort(node)
        degree = np.array([len(neighbours[k]) for k in node.tolist()], int)
        owner, start = np.repeat(np.arange(size), degree), np.r_[0, degree.cumsum()]
        later = self.rank[np.array([j for k in node.tolist() for j in neighbours[k]], int)]
        self._keys, self._start = np.sort(owner * size + later), start
        later = self._keys % size
        self.slots = size + 2 * len(later) + 1  # the last takes what goes to the ground

        pair_start = np.r_[0, (degree**2).cumsum()]
        owner = np.repeat(np.arange(size), degree**2)
        a, b = np.divmod(np.arange(len(owner)) - pair_start[owner], degree[owner])
        pair = self._slot(later[start[owner] + a], later[start[owner] + b])
        firsts = np.searchsorted(tier[node], [1, 2, 3]).tolist()
        arrays = (x.astype(INDEX) for x in (node, start, later, pair_start, pair))
        self.pattern = Pattern(*arrays, *firsts)  # type: ignore[call-arg]

    def ranks(self, nodes: np.ndarray) -> np.ndarray:
        """The ground, -1, ranks after every node."""
        return np.where(nodes < 0, self.size, self.rank[nodes]).astype(INDEX)

    def slot(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the entries between these nodes of the feeder are kept."""
        found = self._slot(self.rank[rows], self.rank[columns])
        return np.where((rows < 0) | (columns < 0), self.slots - 1, found).astype(INDEX)

    def blocks(self, matrix: sparse.sparray) -> np.ndarray:
        """A complex matrix as real 2 x 2 blocks in their slots, (slots, 4)."""
        entries = sparse.coo_array(matrix)
        value = np.zeros(self.slots, complex)
        kept = entries.data != 0
        value[self.slot(entries.row[kept], entries.col[kept])] = entries.data[kept]
        return np.stack([value.real, -value.imag, value.imag, value.real], axis=1)

    def _slot(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        first = np.minimum(row, column)
        entry = np.searchsorted(self._keys, first * self.size + np.maximum(row, column))
        return first + np.where(
            row == column, 2 * self._start[first], 2 * entry + 1 + (row > column)
        )


def _minimum_degree(
    links: sparse.csr_array, earliest: np.ndarray
) -> tuple[np.ndarray, list[set[int]], np.ndarray]:
    """The order, each node's neighbours when its turn comes, and the tiers that follow.

    Ties go to the node that has waited longest, which halves a chain at each round.
    """
    start, linked = links.indptr.tolist(), links.indices.tolist()
    size, tier, patience = len(earliest), earliest.tolist(), PATIENCE[earliest].tolist()
    neighbours = [set(linked[start[k] : start[k + 1]]) - {k} for k in range(size)]
    ticket = list(range(size))
    queue = [(len(neighbours[k]) + patience[k], k, k) for k in range(size)]
    heapify(queue)
    order, issued = [], size
    while queue:
        _, shown, k = heappop(queue)
        if shown != ticket[k]:
            continue
        order.append(k)
        own, level = neighbours[k], tier[k]
        for j in own:
            theirs = neighbours[j]
            theirs |= own
            theirs.discard(j)
            theirs.discard(k)
            if tier[j] < level:
                tier[j] = level
            ticket[j] = issued = issued + 1
            heappush(queue, (len(theirs) + patience[j], issued, j))
    return np.array(order), neighbours, np.array(tier)
