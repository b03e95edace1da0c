"""A case's feeder as the NLP sees it: per unit, reduced, and with one terminal a node pair."""

import numpy as np
from scipy import sparse

from derdispatch.methods.nlp.reduction import constant_column, reduce_feeder
from derdispatch.model.case import Case
from derdispatch.model.feeder import merge_terminals
from derdispatch.model.limits import line_limit


class Network:
    """Every quantity that the model needs, as a matrix that acts on the unknowns (x, 1)."""

    def __init__(self, case: Case) -> None:
        feeder, units, loads = case.feeder, case.units, case.feeder.loads
        self.feeder = feeder
        ratings = np.r_[units.pv_kva, units.battery_kva]
        total_kva = max(np.abs(loads.power_va).sum() / 1e3, ratings.sum(), 1.0)
        self.base_kva = float(total_kva / 3)
        self.typical_unit_kva = float(ratings[ratings > 0].mean() if ratings.any() else total_kva)

        terminals, (load_at, unit_at) = merge_terminals(loads.terminals, units.terminals)
        busy = np.isin(np.arange(feeder.size), np.r_[terminals.plus, terminals.minus])
        self.reduction = reduce_feeder(feeder, busy, 1e3 * self.base_kva)
        volts = self.reduction.volts

        to_pu = sparse.diags_array(1 / terminals.nominal_v) @ terminals.incidence(feeder.size)
        self.terminal_voltage = sparse.csr_array(to_pu @ volts)
        # Turns the terminals' currents into the kept nodes', each on its own base.
        drawn = sparse.csr_array((to_pu @ sparse.diags_array(feeder.base_v)).T)
        self.drawn = drawn[self.reduction.nodes]
        self.unit_terminal = unit_at

        limited = case.limited
        to_pu = sparse.diags_array(1 / limited.nominal_v) @ limited.incidence(feeder.size)
        self.limited_voltage = sparse.csr_array(to_pu @ volts)

        # Their product, with the second conjugated, is a line's flow as a share of its limit.
        lines = line_limit(case)
        base_v = feeder.base_v[lines.node]
        self.line_voltage = sparse.csr_array(sparse.diags_array(1 / base_v) @ volts[lines.node])
        self.line_current = sparse.csr_array(
            sparse.diags_array(base_v / (1e3 * lines.scale)) @ lines.current @ volts
        )

        # Loads that share a terminal and an exponent are one demand.
        kinds, kind_of = np.unique(np.c_[load_at, loads.exponent], axis=0, return_inverse=True)
        self.demands = [(int(terminal), float(exponent)) for terminal, exponent in kinds]
        at_nominal = (terminals.nominal_v[load_at] / loads.rated_v) ** loads.exponent
        self._gather = sparse.csr_array(
            (at_nominal / (1e3 * self.base_kva), (kind_of.ravel(), np.arange(len(loads)))),
            shape=(len(kinds), len(loads)),
        )

    def demand(self, case: Case) -> np.ndarray:
        """Complex power at nominal voltage, per unit, (steps, demands)."""
        return (self._gather @ case.load_va.T).T

    def loss_form(self, objective: str) -> sparse.csr_array:
        """The M for which Re (x, 1)^H M (x, 1) is the loss in kW that `objective` counts."""
        feeder, volts = self.feeder, self.reduction.volts
        form = feeder.paper_loss_form if objective == "paper_losses" else feeder.loss_form
        return sparse.csr_array(volts.conj().T @ (form @ volts) / 1e3)

    def head_form(self) -> sparse.csr_array:
        """As `loss_form`, for the power that the source delivers."""
        feeder, volts = self.feeder, self.reduction.volts
        source = constant_column(feeder.source_current, len(self.reduction.nodes))
        return sparse.csr_array(volts.conj().T @ (source - feeder.source_admittance @ volts) / 1e3)

    def unknowns(self, voltage: np.ndarray) -> np.ndarray:
        """A start from node voltages. Currents start at zero: across a switch, voltages that
        are only nearly right would put them far off."""
        feeder, nodes = self.feeder, self.reduction.nodes
        departure = (voltage - feeder.base_case_voltage)[:, nodes] / feeder.base_v[nodes]
        return np.where(self.reduction.is_current | ~np.isfinite(departure), 0, departure)
