"""The keys of case.yaml that decide the problem."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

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
    controls: str = "settled"  # or "nominal", "automatic", "optimised"
    max_tap_moves: int | None = None
    max_capacitor_moves: int | None = None
    forecast_error: Mapping[str, float] = field(default_factory=dict)  # "load" and "solar"
    thermal_limits: str = "off"  # or "ratings"
    voltage_limits_by_bus: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    demand_charge_per_kw: float = 0.0
    proof: str | None = None  # "tight" or "quick"; None is tight in solve and quick in simulate

    def but(self, **changes: Any) -> Self:
        """A copy with values that are known to be sound."""
        return replace(self, **changes)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def changed_from_default(self) -> dict[str, Any]:
        """Leaving defaults out keeps the digests of stored results valid when a key is added."""
        default = Settings(0).as_dict()
        return {key: value for key, value in self.as_dict().items() if value != default[key]}
