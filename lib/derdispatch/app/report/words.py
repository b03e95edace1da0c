"""What a result means, in the sentences that the terminal and the page share."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import Any

import xarray as xr

from derdispatch.model.limits import TOLERANCE
from derdispatch.model.result import summary

SLACK_PU = TOLERANCE

OBJECTIVE_NAMES = {
    "losses": "losses",
    "paper_losses": "paper's measure of losses",
    "energy_cost": "energy cost",
    "voltage_deviation": "voltage deviation",
    "head_tracking": "feeder-head tracking error",
    "degradation": "battery throughput",
    "battery_tracking": "battery tracking error",
    "soc_tracking": "final state-of-charge error",
}


@dataclass(frozen=True)
class Verdict:
    status: str
    headline: str
    explanation: str
    violations: list[str]


def verdict(result: xr.Dataset) -> Verdict:
    facts = summary(result)
    if "plant" in facts:
        headline, explanation = _closed_loop(facts)
    else:
        headline, explanation = _one_horizon(facts, "pv_kw" in result)
    return Verdict(facts["status"], headline, explanation, facts["violations"])


def summary_lines(result: xr.Dataset) -> list[str]:
    """The short summary that the command line prints."""
    facts, said = summary(result), verdict(result)
    lines = [f"{said.headline}. {said.explanation}", *(f"  - {v}" for v in said.violations)]
    rows = {"method": f"{facts['method']}, {facts['solve_seconds']:.2f} s"}
    if "pv_kw" in result:
        if facts["objective"] != "losses":
            value = quantity(facts["objective_value"], facts["objective_units"])
            rows["objective"] = f"{value} ({OBJECTIVE_NAMES[facts['objective']]})"
        rows["losses"] = quantity(facts["losses_kwh"], "kWh") + _baseline_losses(result)
        low, high = float(result.lowest_voltage_pu.min()), float(result.highest_voltage_pu.max())
        rows["voltage"] = f"{low:.4f} to {high:.4f} pu"
    if facts["lower_bound"] is not None:
        rows["lower bound"] = quantity(facts["lower_bound"], facts["objective_units"])
    lines += [f"  {label:<12}{text}" for label, text in rows.items()]
    if facts.get("opendss_replay", "agrees") != "agrees":
        lines.append(
            f"warning: OpenDSS replay {facts['opendss_replay']}. {facts['opendss_message']}"
        )
    return lines + [f"note: {note}" for note in facts["notes"]]


def quantity(value: float, units: str) -> str:
    number = f"{value:,.0f}" if abs(value) >= 1e6 else f"{value:,.6g}"
    return number if units == "currency" else f"{number} {units}"


def gap_text(percent: float) -> str:
    """A gap to two digits, rounded up so that it stays proven."""
    rounded = Context(prec=2, rounding=ROUND_CEILING).create_decimal(repr(max(percent, 1e-6)))
    return f"{rounded.normalize():f} %"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")


def _one_horizon(facts: dict[str, Any], has_dispatch: bool) -> tuple[str, str]:
    if facts["status"] == "failed":
        return "Failed", "The method gave no dispatch that passed the power-flow check."
    if facts["status"] == "infeasible":
        proof = (
            "It is proven that no dispatch meets every limit."
            if facts["infeasibility_proven"]
            else "No dispatch that meets every limit was found; that none exists is not proven."
        )
        saved = (
            "The saved dispatch is the least-violating one found. Do not operate it."
            if has_dispatch
            else "The method gave no least-violating dispatch."
        )
        return "Infeasible", f"{proof} {saved}"
    if facts["gap_percent"] is None:
        reason = facts["no_bound_reason"].rstrip(".")
        return "Feasible", f"Every limit holds. There is no proven bound: {reason}."
    gap, objective = gap_text(facts["gap_percent"]), OBJECTIVE_NAMES[facts["objective"]]
    return (
        facts["status"].capitalize(),
        f"Every limit holds, and it is proven that no dispatch can lower the {objective} "
        f"by more than {gap}.",
    )


def _closed_loop(facts: dict[str, Any]) -> tuple[str, str]:
    steps, held = facts["steps"], facts["held_steps"]
    if facts["status"] == "failed":
        return "Failed", "The method gave no dispatch at any step."
    run = f"{count(steps, 'step')} applied to {facts['plant']}"
    if held:
        run += f"; {held} of them had no feasible dispatch and held a safe set-point"
    if facts["status"] == "infeasible":
        return "Limits broken", f"{run}. The set-points that were applied broke a limit."
    return (
        "Feasible",
        f"{run}. Every limit held. A closed-loop run has no proven bound of its own; "
        "each step's bound is for that step's horizon.",
    )


def _baseline_losses(result: xr.Dataset) -> str:
    if "baseline_losses_kw" not in result:
        return ""
    totals = result.baseline_losses_kw.sum("time", skipna=False) * result.attrs["step_hours"]
    settings = summary(result)["settings"]
    breaks = (result.baseline_lowest_voltage_pu < settings["voltage_min_pu"] - SLACK_PU) | (
        result.baseline_highest_voltage_pu > settings["voltage_max_pu"] + SLACK_PU
    )
    columns = totals.baseline.to_numpy(), totals.to_numpy(), breaks.any("time").to_numpy()
    known = [
        f"{name}: {kwh:,.6g}{', outside the voltage limits' if broken else ''}"
        for name, kwh, broken in zip(*columns, strict=True)
        if kwh == kwh
    ]
    return f" ({'; '.join(known)})" if known else ""
