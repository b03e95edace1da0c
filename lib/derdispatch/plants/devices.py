"""Loads and units as one list, for simulators that know only constant power to ground."""

from abc import abstractmethod

import numpy as np

from derdispatch.errors import SolverError
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch
from derdispatch.model.feeder import Terminals
from derdispatch.plants.distance import Distance
from derdispatch.plants.plant import Plant, Replay, injection_va

SETTLED_PU = 1e-9
ROUNDING_FLOOR_PU = 1e-7
MAX_ROUNDS = 100


class IteratedPlant(Plant):
    """Re-solves a step, with each device set for the last voltages, until they stop moving.

    Every step starts from the file's base case, never from the result that is being checked.
    """

    def __init__(self, case: Case) -> None:
        self.feeder = feeder = case.feeder
        loads, sites = feeder.loads, case.units.terminals
        self.terminals = Terminals(
            np.r_[loads.terminals.plus, sites.plus],
            np.r_[loads.terminals.minus, sites.minus],
            np.r_[loads.terminals.nominal_v, sites.nominal_v],
        )
        self.incidence = self.terminals.incidence(feeder.size)
        self._distance = Distance(feeder)
        self._rated_v = np.r_[loads.rated_v, sites.nominal_v]
        self._exponent = np.r_[loads.exponent, np.zeros(len(sites))]

    def replay(self, case: Case, dispatch: Dispatch) -> Replay:
        fed = injection_va(case, dispatch)
        rated_va = np.c_[case.load_va[: len(fed)], -fed]
        voltage = np.array([self._settle(va, case.start + k) for k, va in enumerate(rated_va)])
        watts = (voltage.conj() * (self.feeder.loss_form @ voltage.T).T).sum(axis=1).real
        return Replay(voltage, watts / 1e3)

    @abstractmethod
    def solve(self, siemens: np.ndarray, voltage: np.ndarray) -> np.ndarray | None:
        """Node voltages with each device drawing what `siemens` would at `voltage`, or None."""

    def _settle(self, rated_va: np.ndarray, row: int) -> np.ndarray:
        voltage, change = self.feeder.base_case_voltage, np.inf
        for _ in range(MAX_ROUNDS):
            pu = np.maximum(np.abs(self.incidence @ voltage) / self._rated_v, 1e-9)
            siemens = rated_va.conj() / self._rated_v**2 * pu ** (self._exponent - 2)
            solved = self.solve(siemens, voltage)
            if solved is None or not np.isfinite(solved).all():
                break
            before, change, voltage = change, self._distance.pu(solved, voltage).max(), solved
            if change < SETTLED_PU or before <= change < ROUNDING_FLOOR_PU:
                return voltage
        raise SolverError(f"{self.name} found no power flow at step {row + 1}")
