"""The network as its terminals see it:  v = v0 - W i  and  u = u0 - Z i,  for drawn currents i.

The certified method works in kV, A and kVA. Nodes and terminals lie along an array's last axis.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from derdispatch.errors import SolverError
from derdispatch.model.case import Case
from derdispatch.model.feeder import merge_terminals

# Below this many entries of W, dense products beat sparse triangular solves.
DENSE_ENTRIES = 150_000
COMPILED_NODES = 2000  # from here on, the compiled solves repay loading numba


def times(matrix: sparse.sparray, x: np.ndarray) -> np.ndarray:
    """A sparse matrix applied along the last axis."""
    flat = x.reshape(int(np.prod(x.shape[:-1])), x.shape[-1])
    return (matrix @ flat.T).T.reshape(*x.shape[:-1], matrix.shape[0])


class Circuit:
    """What stays the same as the horizon recedes."""

    def __init__(self, case: Case) -> None:
        feeder, units = case.feeder, case.units
        self.feeder = feeder
        self.terminals, (self.load_terminal, self.unit_terminal) = merge_terminals(
            feeder.loads.terminals, units.terminals
        )
        self.size = len(self.terminals)
        self.nominal_kv = self.terminals.nominal_v / 1e3
        self.incidence = self.terminals.incidence(feeder.size)
        self.to_nodes = sparse.csr_array(self.incidence.T)
        # (terminals, units): how each unit's power spreads over the terminals
        self.spread = sparse.csr_array(
            (units.share, (self.unit_terminal, units.terminal_unit)), (self.size, len(units))
        )
        self.gather = sparse.csr_array(self.spread.T)
        self.admittance = sparse.csc_array(feeder.admittance * 1e3, dtype=complex)
        self.form_siemens = _loss_form(case)
        self.form = self.form_siemens * 1e3
        try:
            self._factor = splu(self.admittance)
        except RuntimeError as error:
            raise SolverError("some node is tied to the source by loads alone") from error
        self.open_circuit = self._factor.solve(feeder.source_current.astype(complex))
        self.open_terminals = self.terminals.across(self.open_circuit)
        self.is_dense = feeder.size * self.size <= DENSE_ENTRIES
        if self.is_dense:
            self._w = self._factor.solve(self.to_nodes.toarray().astype(complex))
            self._z = self.incidence @ self._w
            self._w_conj, self._z_conj = self._w.conj(), self._z.conj()
        elif feeder.size >= COMPILED_NODES:
            from derdispatch.methods.certified.triangular import CompiledFactor

            self._factor = CompiledFactor(self._factor)

    def node_drop(self, current: np.ndarray) -> np.ndarray:
        """W i"""
        if self.is_dense:
            return _product(current, self._w.T)
        return self._solve(times(self.to_nodes, current), "N")

    def drop(self, current: np.ndarray) -> np.ndarray:
        """Z i"""
        if self.is_dense:
            return _product(current, self._z.T)
        return times(self.incidence, self.node_drop(current))

    def node_adjoint(self, pull: np.ndarray) -> np.ndarray:
        """W^H x"""
        if self.is_dense:
            return pull @ self._w_conj
        return times(self.incidence, self.adjoint_at_nodes(pull))

    def adjoint(self, pull: np.ndarray) -> np.ndarray:
        """Z^H x"""
        if self.is_dense:
            return pull @ self._z_conj
        return self.node_adjoint(times(self.to_nodes, pull))

    def adjoint_at_nodes(self, pull: np.ndarray) -> np.ndarray:
        """Y^-H x"""
        return self._solve(pull, "H")

    @cached_property
    def unit_impedances(self) -> tuple[np.ndarray, np.ndarray]:
        """Between the units' terminals: the loss's matrix W^H G W, and the diagonal of |Z|."""
        rows = np.arange(len(self.unit_terminal))
        probe = np.zeros((len(rows), self.size), complex)
        probe[rows, self.unit_terminal] = 1
        drop = self.node_drop(probe)
        own = times(self.incidence, drop)[rows, self.unit_terminal]
        return drop.conj() @ times(self.form, drop).T, np.abs(own)

    def _solve(self, right: np.ndarray, transpose: str) -> np.ndarray:
        flat = right.reshape(-1, right.shape[-1]).astype(complex, copy=False)
        return self._factor.solve(flat.T, transpose).T.reshape(right.shape)


def _product(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """One BLAS call, however many leading axes there are."""
    return (x.reshape(-1, x.shape[-1]) @ matrix).reshape(*x.shape[:-1], matrix.shape[1])


def _loss_form(case: Case) -> sparse.csr_array:
    feeder = case.feeder
    if case.settings.objective == "energy_cost":
        # The head supplies the loads and all that the network absorbs, its shunts included.
        passive = feeder.admittance - feeder.source_admittance
        return sparse.csr_array((passive + passive.conj().T) / 2)
    return feeder.paper_loss_form if case.settings.objective == "paper_losses" else feeder.loss_form
