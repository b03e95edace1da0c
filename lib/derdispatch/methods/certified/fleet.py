"""The units' side of one horizon, in variables scaled to about one.

For each step and unit, x holds PV_P, CHARGE and DISCHARGE as shares of their limits, PV_Q and
BATTERY_Q as shares of the inverter's kVA, and SOC as a share of its range. A device that is
absent keeps its variables, with no effect, so no case is special.

The battery's set is the convex hull of charging alone and discharging alone: the limits hold on
the sum of the two powers. That is tighter than the paper's relaxation.
"""

import numpy as np

from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch

PV_P, PV_Q, CHARGE, DISCHARGE, BATTERY_Q, SOC = range(6)
SLACK_OFFSET = np.array([0.0, 1, 0, 0, 1, 0, 1])[:, None, None]
# A power limit beyond the inverter's rating is kept clear of its disc, so both never bind at once.
BEYOND_RATING = 1.2


class Fleet:
    """`charging`, (steps, units), confines each battery to one direction at each step."""

    def __init__(self, case: Case, wear: float = 0.0, charging: np.ndarray | None = None) -> None:
        units, self.case, self.wear = case.units, case, wear
        self.shape = case.steps, len(units)
        self.pv_kva, self.battery_kva = units.pv_kva, units.battery_kva
        self.sun = _share(case.pv_available_kw, units.pv_kva)
        stores = (units.soc_max - units.soc_min) * units.battery_kwh > 0
        power = np.broadcast_to(_share(units.battery_kw * stores, units.battery_kva), self.shape)
        self.charge_limit = power if charging is None else power * charging
        self.discharge_limit = power if charging is None else power * ~charging

        # Energy is counted in steps at the inverter's rating.
        self.energy_kwh = np.where(units.battery_kva > 0, units.battery_kva, 1) * case.step_hours
        low, high = case.soc_limits_kwh
        self.soc_low, self.soc_range = low / self.energy_kwh, (high - low) / self.energy_kwh
        self.soc_start = case.soc_initial_kwh / self.energy_kwh
        self.stored = self.charge_limit * units.eta_charge
        self.spent = self.discharge_limit / units.eta_discharge

    def centre(self) -> np.ndarray:
        """A point well inside every limit, at which the batteries hold their charge."""
        x = np.array([0.4, 0, 0.25, 0.25, 0, 0.5])[:, None, None] * np.ones(self.shape)
        x[CHARGE], x[DISCHARGE] = (
            0.25 / (1 + 9 * (other == 0)) for other in (self.spent, self.stored)
        )
        held = (self.soc_start - self.soc_low) / np.where(
            self.soc_range > 0, self.soc_range, np.inf
        )
        x[SOC] = np.clip(held, 0.1, 0.9)
        return x

    def injection(self, x: np.ndarray) -> np.ndarray:
        """kW + j kvar fed to the grid. Linear, and x may have further axes after its first."""
        battery = self.discharge_limit * x[DISCHARGE] - self.charge_limit * x[CHARGE]
        active = self.pv_kva * self.sun * x[PV_P] + self.battery_kva * battery
        return active + 1j * (self.pv_kva * x[PV_Q] + self.battery_kva * x[BATTERY_Q])

    def drain(self, x: np.ndarray) -> np.ndarray:
        """The energy that leaves each battery in each step."""
        return self.spent * x[DISCHARGE] - self.stored * x[CHARGE]

    def imbalance(self, x: np.ndarray) -> np.ndarray:
        """The residual of the state-of-charge equation."""
        soc = self.soc_low + self.soc_range * x[SOC]
        residual = self.drain(x) + soc
        residual[1:] -= soc[:-1]
        residual[0] -= self.soc_start
        return residual

    def slacks(self, x: np.ndarray) -> np.ndarray:
        """The linear part of each linear limit's slack; SLACK_OFFSET is the rest."""
        both = x[CHARGE] + x[DISCHARGE]
        return np.stack([x[PV_P], -x[PV_P], x[CHARGE], x[DISCHARGE], -both, x[SOC], -x[SOC]])

    def discs(self, x: np.ndarray) -> np.ndarray:
        """Each inverter's loading, as a point that must lie in the unit disc."""
        both = self.charge_limit * x[CHARGE] + self.discharge_limit * x[DISCHARGE]
        return np.stack([self.sun * x[PV_P] + 1j * x[PV_Q], both + 1j * x[BATTERY_Q]])

    def push(self, on_slacks: np.ndarray, on_discs: np.ndarray) -> np.ndarray:
        """The transpose of `slacks` and `discs` together."""
        pv, battery = on_discs
        return np.stack(
            [
                on_slacks[0] - on_slacks[1] + self.sun * pv.real,
                pv.imag,
                on_slacks[2] - on_slacks[4] + self.charge_limit * battery.real,
                on_slacks[3] - on_slacks[4] + self.discharge_limit * battery.real,
                battery.imag,
                on_slacks[5] - on_slacks[6],
            ]
        )

    def gradient(self, price: np.ndarray, energy_price: np.ndarray) -> np.ndarray:
        """The Lagrangian's gradient in x, when injections earn `price`."""
        charging = self.battery_kva * (self.wear + price.real) * self.charge_limit
        discharging = self.battery_kva * (self.wear - price.real) * self.discharge_limit
        holding = energy_price.copy()
        holding[:-1] -= energy_price[1:]
        return np.stack(
            [
                -self.pv_kva * self.sun * price.real,
                -self.pv_kva * price.imag,
                charging - energy_price * self.stored,
                discharging + energy_price * self.spent,
                -self.battery_kva * price.imag,
                holding * self.soc_range,
            ]
        )

    def least(self, gradient: np.ndarray) -> float:
        """The least of  gradient . x  over every unit's limits, in closed form."""
        pv = _least_on_half_disc(gradient[PV_P], gradient[PV_Q], self.sun)
        battery = np.minimum(
            _least_on_half_disc(gradient[CHARGE], gradient[BATTERY_Q], self.charge_limit),
            _least_on_half_disc(gradient[DISCHARGE], gradient[BATTERY_Q], self.discharge_limit),
        )
        return float((pv + battery + np.minimum(gradient[SOC], 0)).sum())

    def dual_value(self, price: np.ndarray, energy_price: np.ndarray) -> float:
        """The least of the units' terms in the Lagrangian."""
        constant = (energy_price * self.imbalance(np.zeros((6, *self.shape)))).sum()
        return self.least(self.gradient(price, energy_price)) + float(constant)

    def powers(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Charging and discharging kW."""
        rating = self.battery_kva
        return rating * self.charge_limit * x[CHARGE], rating * self.discharge_limit * x[DISCHARGE]

    def dispatch(self, x: np.ndarray) -> Dispatch:
        charge, discharge = self.powers(x)
        pv_kw, pv_kvar = self.pv_kva * self.sun * x[PV_P], self.pv_kva * x[PV_Q]
        return Dispatch(pv_kw, pv_kvar, discharge - charge, self.battery_kva * x[BATTERY_Q])


def _share(limit: np.ndarray, rating: np.ndarray) -> np.ndarray:
    share = limit / np.where(rating > 0, rating, np.inf)
    return np.where(share >= 1, BEYOND_RATING, share)


def _least_on_half_disc(by_share: np.ndarray, by_q: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """The least of  by_share p / limit + by_q q  for  0 <= p <= limit  and  p^2 + q^2 <= 1."""
    by_p = by_share / np.where(limit > 0, limit, np.inf)
    p = np.clip(-by_p / (np.sqrt(by_p**2 + by_q**2) + 1e-300), 0, np.minimum(limit, 1))
    return by_p * p - np.abs(by_q) * np.sqrt(1 - p**2)
