"""report.html: the tables of a result, and the template that they fill."""

from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from derdispatch.app.report import words
from derdispatch.app.report.charts import chart_data
from derdispatch.model.breaches import COLUMNS
from derdispatch.model.case import Case
from derdispatch.model.limits import TOLERANCE
from derdispatch.model.result import summary

MAX_ROWS = 40  # of one kind of limit, or of held steps; result.nc has them all
SCRIPTS = ("common.js", "lines.js", "network.js", "page.js")


def render_report(result: xr.Dataset, case: Case | None = None) -> str:
    """One page that needs no other file. Without the case it has no map."""
    environment = Environment(
        loader=PackageLoader(__package__, "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "quantity": words.quantity, "count": words.count}
    environment.filters["gap"] = words.gap_text
    facts = summary(result)
    page = {
        "facts": facts,
        "verdict": words.verdict(result),
        "objective_name": words.OBJECTIVE_NAMES[facts["objective"]],
        "style": _asset("page.css"),
        "data": None,
    }
    if "pv_kw" in result:
        page |= {
            "data": chart_data(result, case),
            "script": Markup("\n").join(map(_asset, SCRIPTS)),
            "comparison": _comparison(result, facts),
            "units": _unit_rows(result, case),
            "limits": _limit_groups(result),
            "held": _held_steps(result),
            "step_text": _duration(facts["step_hours"]),
            "max_rows": MAX_ROWS,
        }
    return environment.get_template("page.html").render(page)


def _asset(name: str) -> Markup:
    return Markup((files(__package__) / "assets" / name).read_text(encoding="utf-8"))


def _comparison(result: xr.Dataset, facts: dict[str, Any]) -> list[dict[str, Any]]:
    """This dispatch, and then each baseline. What a power flow could not solve is NaN."""
    hours, settings = facts["step_hours"], facts["settings"]
    names = ("losses_kw", "head_kw", "lowest_voltage_pu", "highest_voltage_pu")
    runs = {"this dispatch": [result[name].to_numpy() for name in names]}
    for k, label in enumerate(result.indexes.get("baseline", [])):
        runs[label] = [result[f"baseline_{name}"].to_numpy()[k] for name in names]
    wear = settings["throughput_cost_per_kwh"] * float(abs(result.battery_kw).sum()) * hours
    rows: list[dict[str, Any]] = []
    for label, (losses, head, lowest, highest) in runs.items():
        beyond = np.fmax(settings["voltage_min_pu"] - lowest, highest - settings["voltage_max_pu"])
        row = {
            "label": label,
            "losses": losses.sum() * hours,
            "energy": head.sum() * hours,
            "peak": head.max(),
            "cost": None,
            "lowest": lowest.min(),
            "highest": highest.max(),
            "outside": int((beyond > TOLERANCE).sum()),
            "unsolved": bool(np.isnan(losses).any()),
            "change": None,
        }
        if "price" in result:
            row["cost"] = result.price.to_numpy() @ head * hours + (0 if rows else wear)
        if rows and row["losses"] > 0 and rows[0]["losses"] >= 0:
            row["change"] = 100 * (rows[0]["losses"] / row["losses"] - 1)
        rows.append(row)
    return rows


def _unit_rows(result: xr.Dataset, case: Case | None) -> list[dict[str, Any]]:
    hours = result.attrs["step_hours"]
    pv_kw, battery_kw = result.pv_kw.to_numpy(), result.battery_kw.to_numpy()
    table = {
        "name": result["unit"].to_numpy(),
        "bus": result.unit_bus.to_numpy(),
        "phase": result.unit_phase.to_numpy(),
        "pv": pv_kw.sum(axis=0) * hours,
        "curtailed": (result.pv_available_kw.to_numpy() - pv_kw).clip(0).sum(axis=0) * hours,
        "charged": (-battery_kw).clip(0).sum(axis=0) * hours,
        "discharged": battery_kw.clip(0).sum(axis=0) * hours,
        "final": result.soc_kwh.to_numpy()[-1],
        "capacity": np.nan if case is None else case.units.battery_kwh,
    }
    return pd.DataFrame(table).to_dict("records")


def _limit_groups(result: xr.Dataset) -> list[dict[str, Any]]:
    """Each kind of limit that is reached, with its places. Broken ones come first."""
    reached = pd.DataFrame({name: result[f"limit_{name}"].to_numpy() for name in COLUMNS})
    times = result.indexes["time"].strftime("%Y-%m-%d %H:%M:%S").str.removesuffix(":00")
    groups = []
    for (broken, kind), rows in reached.groupby(["broken", "kind"], sort=False):
        places = (
            rows.sort_values("excess", ascending=False)
            .groupby("where", sort=False)
            .agg(
                steps=("step", "nunique"),
                first=("step", "min"),
                last=("step", "max"),
                value=("value", "first"),
                bound=("bound", "first"),
                excess=("excess", "first"),
            )
            .sort_values("excess" if broken else "steps", ascending=False, kind="stable")
        )
        listed = places.head(MAX_ROWS).reset_index()
        listed["first"], listed["last"] = times[listed["first"]], times[listed["last"]]
        groups.append(
            {
                "kind": kind,
                "broken": broken,
                "units": rows["units"].iloc[0],
                "places": len(places),
                "steps": np.unique(rows["step"]).tolist(),
                "rows": listed.to_dict("records"),
            }
        )
    return sorted(groups, key=lambda group: not group["broken"])


def _held_steps(result: xr.Dataset) -> list[dict[str, str]]:
    if "held" not in result:
        return []
    return [
        {
            "time": str(result.indexes["time"][step]),
            "status": result.step_status.to_numpy()[step],
            "held": result.held_set_point.to_numpy()[step],
            "why": result.step_message.to_numpy()[step],
        }
        for step in np.flatnonzero(result.held.to_numpy())
    ]


def _number(value: float | None, decimals: int = 1) -> str:
    if value is None or np.isnan(value):
        return "\N{EN DASH}"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "\N{MINUS SIGN}")


def _duration(hours: float) -> str:
    seconds = round(hours * 3600, 6)
    for size, unit in ((3600, "h"), (60, "min")):
        if seconds % size == 0:
            return f"{seconds / size:g} {unit}"
    return f"{seconds:g} s"
