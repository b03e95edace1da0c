"""The AC power flow, for all steps at once: a fixed-point iteration on one sparse LU."""

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from derdispatch.errors import SolverError
from derdispatch.model.feeder import Feeder, Terminals
from derdispatch.model.network import Network, Update

if TYPE_CHECKING:
    from derdispatch.model.case import Case
    from derdispatch.model.dispatch import Dispatch

TOLERANCE_PU = 1e-11
ROUNDING_FLOOR_PU = 1e-8  # switches of no impedance can keep the iteration from going lower
MAX_SWEEPS = 200
MAX_NEWTON_STEPS = 30

_factors: WeakKeyDictionary[Feeder, tuple[np.ndarray, sparse.csc_array, SuperLU]]
_factors = WeakKeyDictionary()


def base_power_flow(feeder: Feeder) -> np.ndarray:
    """Node voltages in the file's own base case."""
    return power_flow(feeder, feeder.loads.power_va[None])[0]


def replay(
    case: "Case", dispatch: "Dispatch", start: np.ndarray | None = None, strict: bool = True
) -> np.ndarray:
    """Node voltages, (steps, nodes), at the given set-points and the case's positions."""
    units = case.units
    injection_va = 1e3 * dispatch.injection_kva[:, units.terminal_unit] * units.share
    return power_flow(
        case.feeder, case.load_va, units.terminals, injection_va, start, case.positions, strict
    )


def power_flow(
    feeder: Feeder,
    load_va: np.ndarray,
    sites: Terminals | None = None,
    injection_va: np.ndarray | None = None,
    start: np.ndarray | None = None,
    positions: np.ndarray | None = None,
    strict: bool = True,
) -> np.ndarray:
    """Node voltages, (steps, nodes), for `load_va` (steps, load rows) and constant-power
    injections (steps, sites). Where there is no solution to be found, it raises SolverError, or
    without `strict` gives NaN at that step."""
    loads = feeder.loads
    if sites is None or injection_va is None:
        sites, injection_va = loads.terminals[np.empty(0, int)], load_va[:, :0]
    shunt, matrix, factor = _factorise(feeder)
    moved = None if positions is None else Network(feeder, positions).admittance
    moved = moved if moved is not None and moved.moves else None
    update = None if moved is None else Update(moved, factor.solve)
    extra = np.zeros(len(sites))
    incidence = sparse.vstack([t.incidence(feeder.size) for t in (loads.terminals, sites)]).tocsr()
    nominal = np.r_[loads.terminals.nominal_v, sites.nominal_v][:, None]
    exponent, shunt = np.r_[loads.exponent, extra][:, None], np.r_[shunt, extra][:, None]
    # The drawn power is coefficient * |u| ** exponent.
    coefficient = np.c_[load_va / loads.rated_v**loads.exponent, -injection_va].T

    unloaded = factor.solve(feeder.source_current.astype(complex))[:, None]
    first = np.tile(feeder.base_case_voltage, (len(load_va), 1)) if start is None else start
    u = incidence @ first.T
    change = np.full(len(load_va), np.inf)
    with np.errstate(all="ignore"):
        for _ in range(MAX_SWEEPS):
            current = (coefficient * np.abs(u) ** exponent / u).conj() - shunt * u
            voltage = unloaded - factor.solve(incidence.T @ current)
            voltage = voltage if update is None else update(voltage.T).T
            previous, u = u, incidence @ voltage
            before, change = change, (np.abs(u - previous) / nominal).max(axis=0, initial=0)
            settled = (change < TOLERANCE_PU) | ((change < ROUNDING_FLOOR_PU) & (change >= before))
            if settled.all():
                break
        for step in np.flatnonzero(~(change < ROUNDING_FLOOR_PU)):
            laws = coefficient[:, step], exponent[:, 0], shunt[:, 0], nominal[:, 0]
            own = matrix if moved is None else matrix + moved.spread(moved.change[step])
            solved = _newton(own, feeder.source_current, incidence, first[step], *laws)
            if solved is None and strict:
                raise SolverError(
                    f"the power flow of {feeder.name} has no solution that could be found at step "
                    f"{step + 1}: the load or the generation is more than the feeder can carry"
                )
            voltage[:, step] = np.nan if solved is None else solved
    return np.ascontiguousarray(voltage.T)


def _factorise(feeder: Feeder) -> tuple[np.ndarray, sparse.csc_array, SuperLU]:
    """Y with each load's nominal admittance in it, which anchors nodes that only loads touch."""
    if feeder not in _factors:
        loads = feeder.loads
        shunt = loads.is_load * loads.power_va.conj() / loads.rated_v**2
        incidence = loads.terminals.incidence(feeder.size)
        matrix = feeder.admittance + incidence.T @ sparse.diags_array(shunt) @ incidence
        matrix = sparse.csc_array(matrix, dtype=complex)
        try:
            _factors[feeder] = shunt, matrix, splu(matrix)
        except RuntimeError as error:
            raise SolverError(f"the admittance matrix of {feeder.name} is singular") from error
    return _factors[feeder]


def _newton(
    matrix: sparse.csc_array,
    source: np.ndarray,
    incidence: sparse.csr_array,
    voltage: np.ndarray,
    coefficient: np.ndarray,
    exponent: np.ndarray,
    shunt: np.ndarray,
    nominal: np.ndarray,
) -> np.ndarray | None:
    """One step by Newton's method, which converges closer to voltage collapse than the sweeps."""
    for _ in range(MAX_NEWTON_STEPS):
        u = incidence @ voltage
        current = (coefficient * np.abs(u) ** exponent / u).conj()
        mismatch = matrix @ voltage - source + incidence.T @ (current - shunt * u)
        by_u = sparse.diags_array(exponent / 2 * current / u - shunt)
        by_conjugate = sparse.diags_array((exponent / 2 - 1) * current / u.conj())
        a, b = matrix + incidence.T @ by_u @ incidence, incidence.T @ by_conjugate @ incidence
        jacobian = sparse.block_array([[(a + b).real, (b - a).imag], [(a + b).imag, (a - b).real]])
        try:
            step = splu(sparse.csc_array(jacobian)).solve(np.r_[mismatch.real, mismatch.imag])
        except RuntimeError:
            return None
        correction = step[: len(voltage)] + 1j * step[len(voltage) :]
        voltage = voltage - correction
        if (np.abs(incidence @ correction) / nominal).max(initial=0) < ROUNDING_FLOOR_PU:
            return voltage
    return None
