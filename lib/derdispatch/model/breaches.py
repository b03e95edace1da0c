"""Hold a replayed dispatch against every limit of its case: which bind, and which are broken."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from derdispatch.model.case import Case
from derdispatch.model.dispatch import Dispatch

# A limit is broken beyond the first figure, and binds within the second.
TOLERANCES = {"pu": (1e-6, 1e-5), "kVA": (5e-4, 1e-2), "kW": (5e-4, 1e-2), "kWh": (5e-4, 1e-3)}
LINE_TOLERANCE = 1e-6  # relative; lines carry far more than units do
COLUMNS = ["kind", "where", "step", "value", "bound", "units", "excess", "broken"]
MAX_PLACES = 6


@dataclass(frozen=True)
class _Limit:
    kind: str
    units: str
    places: Sequence[str]
    value: np.ndarray  # (steps, places)
    bound: np.ndarray | float
    sign: int = 1  # -1 for a lower limit
    applies: np.ndarray | bool = True  # where reaching the limit is worth telling
    slack: np.ndarray | float = 0.0


def limits_reached(case: Case, dispatch: Dispatch, voltage: np.ndarray) -> pd.DataFrame:
    """One row for each limit, place and step that binds or is broken."""
    tables = []
    for limit in _limits(case, dispatch, voltage):
        bound = np.broadcast_to(limit.bound, limit.value.shape)
        excess = limit.sign * (limit.value - bound)
        beyond, within = TOLERANCES[limit.units]
        broken = ~(excess <= beyond + limit.slack)
        step, place = np.nonzero(broken | ((excess > -within - 10 * limit.slack) & limit.applies))
        values = (
            np.full(len(step), limit.kind, dtype=object),
            np.array(limit.places, dtype=object)[place],
            step,
            limit.value[step, place],
            bound[step, place].astype(float),
            np.full(len(step), limit.units, dtype=object),
            excess[step, place],
            broken[step, place],
        )
        tables.append(values)
    columns = map(np.concatenate, zip(*tables, strict=True))
    return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def describe_violations(reached: pd.DataFrame, time: pd.DatetimeIndex) -> list[str]:
    """For each kind of broken limit: where, when, and by how much."""
    lines = []
    for kind, rows in reached[reached.broken].groupby("kind", sort=False):
        rows = rows.sort_values("excess", ascending=False)
        worst, places = rows.iloc[0], list(rows["where"].unique())
        named = ", ".join(places[:MAX_PLACES])
        if len(places) > MAX_PLACES:
            named += f" and {len(places) - MAX_PLACES} more"
        first, last = time[rows.step.min()], time[rows.step.max()]
        span = f", from {first} to {last}" if last > first else ""
        lines.append(
            f"The {kind} is broken at {named}, in {rows.step.nunique()} of {len(time)} steps"
            f"{span}. The worst is {worst['where']} at {time[worst.step]}: {worst.value:.6g} "
            f"against {worst.bound:.6g} {worst.units}, off by {worst.excess:.3g} {worst.units}."
        )
    return lines


def _limits(case: Case, x: Dispatch, voltage: np.ndarray) -> Iterator[_Limit]:
    units, settings, limited, lines = case.units, case.settings, case.limited, case.line_limits
    terminals = list(map(case.feeder.terminal_label, limited.plus.tolist(), limited.minus.tolist()))
    pu = np.abs(limited.across(voltage)) / limited.nominal_v
    yield _Limit("lower voltage limit", "pu", terminals, pu, settings.voltage_min_pu, -1)
    yield _Limit("upper voltage limit", "pu", terminals, pu, settings.voltage_max_pu)
    flow = np.abs(lines.flow_kva(voltage))
    yield _Limit(
        "line limit", "kVA", lines.label, flow, lines.kva, slack=LINE_TOLERANCE * lines.kva
    )

    names, sun = units.name, case.pv_available_kw
    yield _Limit("available solar power", "kW", names, x.pv_kw, sun, applies=sun > 0)
    yield _Limit("zero PV output", "kW", names, x.pv_kw, 0.0, -1, applies=sun > 0)
    pv_kva, battery_kva = np.hypot(x.pv_kw, x.pv_kvar), np.hypot(x.battery_kw, x.battery_kvar)
    for kind, unit, value, rating in (
        ("PV inverter rating", "kVA", pv_kva, units.pv_kva),
        ("battery inverter rating", "kVA", battery_kva, units.battery_kva),
        ("battery power rating", "kW", np.abs(x.battery_kw), units.battery_kw),
    ):
        yield _Limit(kind, unit, names, value, rating, applies=rating > 0)
    soc, (low, high), stores = x.soc_kwh(case), case.soc_limits_kwh, units.battery_kwh > 0
    yield _Limit("lowest state of charge", "kWh", names, soc, low, -1, applies=stores)
    yield _Limit("highest state of charge", "kWh", names, soc, high, applies=stores)
