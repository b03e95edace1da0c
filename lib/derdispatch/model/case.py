"""A dispatch problem, in kW, kWh and hours. Arrays over time are (steps, units) or (steps,)."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from derdispatch.errors import InputError
from derdispatch.model.feeder import GROUND, Feeder, Terminals, merge_terminals

OBJECTIVE_UNITS = {
    "losses": "kWh",
    "paper_losses": "kWh",
    "energy_cost": "currency",
    "voltage_deviation": "pu^2",
    "head_tracking": "kW^2 h",
    "degradation": "kWh",
    "battery_tracking": "kW^2 h",
    "soc_tracking": "kWh^2",
}


@dataclass(frozen=True)
class Settings:
    """The keys of case.yaml, other than its files and `controls`."""

    horizon_steps: int
    voltage_min_pu: float = 0.95
    voltage_max_pu: float = 1.05
    objective: str = "losses"
    voltage_limits_at: str = "terminals"  # or "all_nodes": also each phase node to ground
    line_limits_kva: Mapping[str, float] = field(default_factory=dict)  # by line name, per phase
    final_soc: str | float = "free"  # or at least "initial", or at least this fraction
    soc_target: float = 0.5  # of the objective soc_tracking, as a fraction
    throughput_cost_per_kwh: float = 0.0  # of the objective energy_cost
    alpha: float = 1e-4  # the paper's penalty (6), in its per-unit system
    socp_solver: str = "auto"  # or "clarabel", "gurobi"


@dataclass(frozen=True, eq=False)
class Units:
    """The rows of ders.csv. A three-phase unit feeds three terminals in equal shares."""

    name: tuple[str, ...]
    bus: tuple[str, ...]
    phase: tuple[str, ...]
    pv_kva: np.ndarray
    battery_kva: np.ndarray
    battery_kw: np.ndarray
    battery_kwh: np.ndarray
    soc_initial: np.ndarray
    soc_min: np.ndarray
    soc_max: np.ndarray
    eta_charge: np.ndarray  # in (0, 1], also where there is no battery
    eta_discharge: np.ndarray
    terminals: Terminals
    terminal_unit: np.ndarray  # the unit that owns each terminal

    def __len__(self) -> int:
        return len(self.name)

    @cached_property
    def share(self) -> np.ndarray:
        """The part of its unit's power that each terminal carries."""
        return 1 / np.bincount(self.terminal_unit)[self.terminal_unit]


@dataclass(frozen=True, eq=False)
class Profiles:
    """Every row of profiles.csv, also those beyond the horizon."""

    time: pd.DatetimeIndex
    step_hours: float
    load: np.ndarray
    solar: np.ndarray
    own_load: Mapping[str, np.ndarray] = field(default_factory=dict)  # by name in Loads
    own_solar: Mapping[str, np.ndarray] = field(default_factory=dict)  # by name in Units
    price: np.ndarray | None = None  # for each kWh drawn at the feeder head
    head_kw: np.ndarray | None = None  # the reference of head_tracking
    fleet_kw: np.ndarray | None = None  # the reference of battery_tracking; positive discharges


@dataclass(frozen=True, eq=False)
class LineLimits:
    """One row for each phase at each end of a limited line: |v[node] conj(current @ v)| <= kva."""

    label: tuple[str, ...]
    line: tuple[str, ...]
    node: np.ndarray
    current: sparse.csr_array
    kva: np.ndarray

    def __len__(self) -> int:
        return len(self.label)

    def flow_kva(self, voltage: np.ndarray) -> np.ndarray:
        """Complex power into each row, (steps, rows), from voltages (steps, nodes)."""
        return voltage[:, self.node] * (self.current @ voltage.T).T.conj() / 1e3


@dataclass(frozen=True, eq=False)
class Case:
    """A feeder, its units and one horizon of their profiles."""

    feeder: Feeder
    units: Units
    profiles: Profiles
    settings: Settings
    path: Path | None = None  # the case.yaml, if the case came from one
    start: int = 0  # the row of `profiles` where the horizon begins
    soc_start_kwh: np.ndarray | None = None  # replaces soc_initial as the horizon recedes
    notes: tuple[str, ...] = ()

    def with_settings(self, **changes: Any) -> "Case":
        return replace(self, settings=replace(self.settings, **changes))

    def window(self, start: int, soc_kwh: np.ndarray | None = None) -> "Case":
        """The same problem from another row. The horizon shrinks where the profiles end."""
        return replace(self, start=start, soc_start_kwh=soc_kwh)

    @property
    def steps(self) -> int:
        return min(self.settings.horizon_steps, len(self.profiles.time) - self.start)

    @property
    def rows(self) -> slice:
        return slice(self.start, self.start + self.steps)

    @property
    def time(self) -> pd.DatetimeIndex:
        return self.profiles.time[self.rows]

    @property
    def step_hours(self) -> float:
        return self.profiles.step_hours

    def column(self, name: str) -> np.ndarray:
        """The horizon's part of `load`, `solar`, `price`, `head_kw` or `fleet_kw`."""
        values = getattr(self.profiles, name)
        if values is None:
            raise InputError(f"objective {self.settings.objective} needs the profile '{name}'")
        return values[self.rows]

    @cached_property
    def load_va(self) -> np.ndarray:
        """The power of each row of `feeder.loads` at its rated voltage, (steps, rows)."""
        loads = self.feeder.loads
        scale = self._spread(self.profiles.load, self.profiles.own_load, loads.name)
        return np.where(loads.scalable, scale, 1.0) * loads.power_va

    @cached_property
    def pv_available_kw(self) -> np.ndarray:
        """What the sun gives. Above a solar value of 1 this exceeds the inverter's rating."""
        solar = self._spread(self.profiles.solar, self.profiles.own_solar, self.units.name)
        return solar * self.units.pv_kva

    @property
    def soc_initial_kwh(self) -> np.ndarray:
        if self.soc_start_kwh is not None:
            return self.soc_start_kwh
        return self.units.soc_initial * self.units.battery_kwh

    @cached_property
    def soc_limits_kwh(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and most charge at the end of each step, with the rule for the last one."""
        units, rule = self.units, self.settings.final_soc
        low = np.tile(units.soc_min, (self.steps, 1)).astype(float)
        if rule != "free":
            low[-1] = np.maximum(low[-1], units.soc_initial if rule == "initial" else float(rule))
        return low * units.battery_kwh, np.tile(units.soc_max * units.battery_kwh, (self.steps, 1))

    @cached_property
    def limited(self) -> Terminals:
        """The distinct terminals across which the voltage limits hold."""
        feeder = self.feeder
        groups = [feeder.loads.terminals[feeder.loads.is_load], self.units.terminals]
        if self.settings.voltage_limits_at == "all_nodes":
            nodes = np.flatnonzero(feeder.is_phase)
            groups.append(feeder.terminals(nodes, np.full(len(nodes), GROUND)))
        return merge_terminals(*groups)[0]

    @cached_property
    def line_limits(self) -> LineLimits:
        feeder, limits = self.feeder, self.settings.line_limits_kva
        lines = [e for e in feeder.elements if e.kind == "line" and e.name in limits]
        ends = [
            (line, k, node)
            for line in lines
            for k, node in enumerate(line.nodes.ravel())
            if node != GROUND and feeder.is_phase[node]
        ]
        current = sparse.lil_array((len(ends), feeder.size), dtype=complex)
        for row, (line, k, _) in enumerate(ends):
            for node, value in zip(line.nodes.ravel(), line.admittance[k], strict=True):
                if node != GROUND:
                    current[row, node] += value
        return LineLimits(
            label=tuple(f"{e.name} at {feeder.terminal_label(n, GROUND)}" for e, _, n in ends),
            line=tuple(line.name for line, _, _ in ends),
            node=np.array([node for _, _, node in ends], dtype=int),
            current=sparse.csr_array(current),
            kva=np.array([limits[line.name] for line, _, _ in ends], dtype=float),
        )

    def _spread(
        self, common: np.ndarray, own: Mapping[str, np.ndarray], names: tuple[str, ...]
    ) -> np.ndarray:
        table = np.repeat(common[self.rows, None], len(names), axis=1).astype(float)
        for k, name in enumerate(names):
            if name in own:
                table[:, k] = own[name][self.rows]
        return table
