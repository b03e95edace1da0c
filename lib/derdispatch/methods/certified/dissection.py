"""Minimise a Hermitian quadratic in the terminal currents, or find that it is not convex.

The quadratic's matrix is dense, so a large feeder is cut at a few buses into parts. A part acts on
the rest only through the currents that it draws at its boundary. Its other currents are eliminated
by a small Cholesky factorisation, and one more finishes what is left. The whole is positive
definite exactly when all of these succeed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack, qr
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from derdispatch.errors import SolverError
from derdispatch.methods.certified.circuit import Circuit
from derdispatch.methods.certified.rows import Rows

WHOLE_NODES = 500  # a feeder up to this size is one part
PART_NODES = 150
MAX_PART_TERMINALS = 4000


@dataclass(frozen=True, eq=False)
class Quadratic:
    """For a change i of the currents, with the changes u and v that follow:

    weight v^H G v + sum of Re(conj(on_rows) (L v) conj(R v)) + sum over terminals of
    Re(mixed u conj(i)) + on_voltage |u|^2 + on_current |i|^2 + Re(conj(slope) i)
    """

    weight: float
    on_rows: np.ndarray
    mixed: np.ndarray
    on_voltage: np.ndarray
    on_current: np.ndarray
    slope: np.ndarray


class Dissection:
    def __init__(self, circuit: Circuit, rows: Rows, part_nodes: int | None = None) -> None:
        nodes = circuit.feeder.size
        part_nodes = part_nodes or (PART_NODES if nodes > WHOLE_NODES else nodes + 1)
        label, boundaries = _partition(circuit, part_nodes)
        support = abs(rows.left) + abs(rows.right)
        row_label = np.maximum.reduceat(label[support.indices], support.indptr[:-1])
        terminal_label = label[circuit.terminals.plus]
        self.parts = [
            _Part(circuit, rows, label == k, boundary, terminal_label == k, row_label == k)
            for k, boundary in enumerate(boundaries)
        ]
        self._whole = self._join(circuit, boundaries[0]) if len(boundaries[0]) else None

    def minimum(self, quadratic: Quadratic) -> float | None:
        total, blocks, slopes = 0.0, [], []
        for part in self.parts:
            reduced = _eliminate(*part.matrices(quadratic), part.inner)
            if reduced is None:
                return None
            total += reduced[0]
            blocks.append(reduced[1])
            slopes.append(reduced[2])
        if self._whole is None:
            return total
        whole = self._whole
        applied = np.concatenate([b @ m for b, m in zip(blocks, self._maps, strict=True)])
        matrix, slope = whole.conj().T @ applied, np.concatenate(slopes) @ whole.conj()
        reduced = _eliminate(matrix, slope, len(slope))
        return None if reduced is None else total + reduced[0]

    def _join(self, circuit: Circuit, cut: np.ndarray) -> np.ndarray:
        """Each part's kept currents and boundary voltages, from all the kept currents."""
        ends = np.cumsum([0] + [part.draws.shape[1] for part in self.parts])
        admittance = circuit.admittance[cut][:, cut].toarray()
        draws = np.zeros((len(cut), ends[-1]), complex)
        places = [np.searchsorted(cut, part.boundary) for part in self.parts]
        for k, (part, place) in enumerate(zip(self.parts, places, strict=True)):
            admittance[np.ix_(place, place)] += part.admittance
            draws[place, ends[k] : ends[k + 1]] = part.draws
        voltage = -np.linalg.solve(admittance, draws)
        self._maps = [
            np.r_[np.eye(ends[k + 1] - ends[k], ends[-1], ends[k]), voltage[place]]
            for k, place in enumerate(places)
        ]
        return np.concatenate(self._maps)


class _Part:
    """Its variables are its terminals' currents, then its boundary's voltages."""

    def __init__(
        self,
        circuit: Circuit,
        rows: Rows,
        own_nodes: np.ndarray,
        boundary: np.ndarray,
        own_terminals: np.ndarray,
        own_rows: np.ndarray,
    ) -> None:
        self.boundary, self.terminals = boundary, np.flatnonzero(own_terminals)
        self.rows = np.flatnonzero(own_rows)
        if len(self.terminals) > MAX_PART_TERMINALS:
            raise SolverError("the feeder is too meshed to be cut into small parts")
        inside = np.setdiff1d(np.flatnonzero(own_nodes), boundary)
        nodes, size, count = np.r_[inside, boundary], len(inside), len(self.terminals)
        admittance = circuit.admittance[nodes][:, nodes]
        incidence = circuit.incidence[self.terminals][:, nodes]
        sources = np.c_[incidence[:, :size].T.toarray(), admittance[:size, size:].toarray()]
        within = -splu(admittance[:size, :size]).solve(sources) if sources.size else sources
        self.voltage = np.r_[within, np.eye(len(boundary), count + len(boundary), count)]
        self.across = incidence @ self.voltage
        self.left, self.right = (m[self.rows][:, nodes] for m in (rows.left, rows.right))

        form = circuit.form[nodes][:, nodes].tocoo()
        if size:  # the entries between cut buses belong to the part that has no inside
            form.data[(form.row >= size) & (form.col >= size)] = 0
        self.form = self.voltage.conj().T @ (form @ self.voltage)

        drawn = admittance[size:, :size] @ within
        self.admittance = drawn[:, count:]
        draws = drawn[:, :count] + incidence[:, size:].T.toarray()
        kept = min(draws.shape)
        self.inner, self.rotation = count - kept, None
        if kept:
            # The first columns of this basis draw nothing at the boundary.
            basis = qr(draws.conj().T)[0][:, ::-1]
            self.rotation = np.eye(count + len(boundary), dtype=complex)
            self.rotation[:count, :count] = basis
            draws = draws @ basis
        self.draws = draws[:, self.inner :]

    def matrices(self, quadratic: Quadratic) -> tuple[np.ndarray, np.ndarray]:
        """Q and g of  z^H Q z + 2 Re(g^H z)."""
        own, count = self.terminals, len(self.terminals)
        half = (quadratic.weight / 2) * self.form
        half[:count] += (quadratic.mixed[own, None] / 2) * self.across
        half[np.arange(count), np.arange(count)] += quadratic.on_current[own] / 2
        if (on_voltage := quadratic.on_voltage[own]).any():
            half += self.across.conj().T @ (on_voltage[:, None] / 2 * self.across)
        on_rows = quadratic.on_rows[self.rows]
        if (used := np.flatnonzero(on_rows)).size:
            left, right = self.left[used] @ self.voltage, self.right[used] @ self.voltage
            half += left.conj().T @ (on_rows[used, None] / 2 * right)
        slope = np.zeros(len(half), complex)
        slope[:count] = quadratic.slope[own] / 2
        if self.rotation is not None:
            half, slope = (
                self.rotation.conj().T @ half @ self.rotation,
                slope @ self.rotation.conj(),
            )
        return half + half.conj().T, slope


def _eliminate(
    matrix: np.ndarray, slope: np.ndarray, count: int
) -> tuple[float, np.ndarray, np.ndarray] | None:
    """Minimise over the first variables: the constant, and the Q and g left for the others."""
    if not count:
        return 0.0, matrix, slope
    factor, failed = lapack.zpotrf(matrix[:count, :count], lower=1, clean=0)
    if failed:
        return None
    right = np.column_stack([matrix[:count, count:], slope[:count]])
    solved = blas.ztrsm(1.0, factor, right, lower=1)
    gram = solved.conj().T @ solved
    if not np.isfinite(gram).all():
        return None
    return (
        -gram[-1, -1].real,
        matrix[count:, count:] - gram[:-1, :-1],
        slope[count:] - gram[:-1, -1],
    )


def _partition(circuit: Circuit, part_nodes: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each node's part, and each part's boundary nodes. Part 0 is the cut buses, if any."""
    feeder = circuit.feeder
    if feeder.size < part_nodes:
        return np.zeros(feeder.size, int), [np.empty(0, int)]
    names, bus = np.unique(feeder.node_bus, return_inverse=True)
    links = sparse.coo_array(abs(circuit.admittance) + abs(circuit.form))
    graph = sparse.csr_array((links.data, (bus[links.row], bus[links.col])), (len(names),) * 2)
    root = int(np.searchsorted(names, feeder.source_bus))
    order, parent = csgraph.breadth_first_order(graph, root, directed=False)
    carried, is_cut = np.bincount(bus), np.zeros(len(names), bool)
    for k in order[:0:-1]:
        is_cut[k] = carried[k] >= part_nodes
        carried[parent[k]] += 0 if is_cut[k] else carried[k]
    is_cut[root] = True

    label = np.zeros(len(names), int)
    count, found = csgraph.connected_components(graph[~is_cut][:, ~is_cut], directed=False)
    label[~is_cut] = found + 1
    touched = [(graph @ (label == k) > 0) & is_cut for k in range(1, count + 1)]
    return label[bus], [np.flatnonzero(buses[bus]) for buses in (is_cut, *touched)]
