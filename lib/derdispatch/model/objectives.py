"""The definition of every objective, evaluated on a dispatch and its AC voltages."""

import numpy as np
from scipy import sparse

from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch
from derdispatch.model.feeder import Feeder


def losses_kw(feeder: Feeder, voltage: np.ndarray) -> np.ndarray:
    """The physical loss in lines and transformers at each step. `voltage` is (steps, nodes)."""
    return hermitian_form(feeder.loss_form, voltage) / 1e3


def paper_losses_kw(feeder: Feeder, voltage: np.ndarray) -> np.ndarray:
    """The paper's sum of R_ii |i_i|^2 at each step."""
    return hermitian_form(feeder.paper_loss_form, voltage) / 1e3


def head_kw(feeder: Feeder, voltage: np.ndarray) -> np.ndarray:
    """The active power that the source delivers at its bus, at each step."""
    current = feeder.source_current - (feeder.source_admittance @ voltage.T).T
    return (voltage * current.conj()).real.sum(axis=1) / 1e3


def objective_value(case: Case, dispatch: Dispatch, voltage: np.ndarray) -> float:
    """The case's objective, in the unit that OBJECTIVE_UNITS gives, with no penalty."""
    feeder, settings, hours = case.feeder, case.settings, case.step_hours
    throughput_kwh = np.abs(dispatch.battery_kw).sum() * hours
    match settings.objective:
        case "losses":
            value = losses_kw(feeder, voltage).sum() * hours
        case "paper_losses":
            value = paper_losses_kw(feeder, voltage).sum() * hours
        case "energy_cost":
            value = case.column("price") @ head_kw(feeder, voltage) * hours
            value += settings.throughput_cost_per_kwh * throughput_kwh
        case "voltage_deviation":
            pu = np.abs(case.limited.across(voltage)) / case.limited.nominal_v
            value = ((pu**2 - 1) ** 2).sum()
        case "head_tracking":
            value = ((head_kw(feeder, voltage) - case.column("head_kw")) ** 2).sum() * hours
        case "degradation":
            value = throughput_kwh
        case "battery_tracking":
            value = ((dispatch.battery_kw.sum(axis=1) - case.column("fleet_kw")) ** 2).sum() * hours
        case "soc_tracking":
            target = settings.soc_target * case.units.battery_kwh
            value = ((dispatch.soc_kwh(case)[-1] - target) ** 2).sum()
        case unknown:
            raise ValueError(f"unknown objective {unknown!r}")
    return float(value)


def hermitian_form(form: sparse.csr_array, voltage: np.ndarray) -> np.ndarray:
    """v^H G v at each step, in extended precision where the platform has it.

    In double precision, a switch of 1e7 siemens at 20 kV leaves watts of rounding noise.
    """
    wide = voltage.T.astype(np.clongdouble)
    return (wide.conj() * (form.astype(np.clongdouble) @ wide)).real.sum(axis=0).astype(float)
