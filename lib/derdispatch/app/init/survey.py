"""What an OpenDSS file already says about units and profiles, as the two tables of a case."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from derdispatch.engine.circuit import Engine
from derdispatch.files.tables.profiles import MOST_LOAD, MOST_SOLAR
from derdispatch.files.tables.units import NODE, PHASES, RATINGS
from derdispatch.files.text import listing
from derdispatch.model.feeder import Feeder
from derdispatch.model.grounding import Grounding

FIRST_ROW = "2026-01-01"  # load shapes have no date
MOST_ROWS = 35_040  # a year of quarter hours
MOST_CELLS = 2_000_000
LETTER = {number: letter for letter, number in NODE.items()}


@dataclass(frozen=True)
class Follower:
    """A load or a PV system: `scale` times its load shape, if it has one."""

    shape: str = ""
    scale: float = 1.0


@dataclass
class Survey:
    units: list[dict[str, Any]] = field(default_factory=list)  # rows of ders.csv
    replaces: list[str] = field(default_factory=list)
    followers: dict[str, dict[str, Follower]] = field(
        default_factory=lambda: {"load": {}, "solar": {}}
    )
    notes: list[str] = field(default_factory=list)


def survey_feeder(feeder: Feeder) -> tuple[Survey, pd.DataFrame]:
    """The file's PV systems and storage as units, and its load shapes as profiles."""
    survey, grounding = Survey(), Grounding(feeder)
    with Engine(feeder.path) as engine:
        loads = feeder.loads
        scalable = {
            name for name, follows in zip(loads.name, loads.scalable, strict=True) if follows
        }
        served = {name for name, is_load in zip(loads.name, loads.is_load, strict=True) if is_load}
        for name in filter((scalable & served).__contains__, engine.each("load")):
            is_fixed = engine.value("status").lower().startswith("f")
            follower = Follower() if is_fixed else _load_follower(engine)
            survey.followers["load"][name] = follower
        engine.freeze()
        for kind in ("pvsystem", "storage"):
            for name in engine.each(kind):
                _take_unit(engine, feeder, grounding, kind, name, survey)
        return survey, _profiles(engine, survey)


def _take_unit(
    engine: Engine, feeder: Feeder, grounding: Grounding, kind: str, name: str, survey: Survey
) -> None:
    bus = engine.circuit.ActiveCktElement.BusNames[0].split(".")[0].lower()
    phases = _unit_phases(engine, feeder, grounding, bus)
    kva = float(engine.value("kva"))
    to_ground = [feeder.node_index[bus, NODE[phase]] for phase in phases if phase in NODE]
    if not phases or kva <= 0 or not all(grounding.carries(node, kva) for node in to_ground):
        survey.notes.append(
            f"{kind}.{name} stays a fixed injection: a unit needs a rating, and live phases"
            " a, b or c to ground or to each other."
        )
        return
    values = {"pv_kva": kva} if kind == "pvsystem" else _battery(engine, kva)
    shares = {key: value / len(phases) for key, value in values.items() if key in RATINGS}
    survey.replaces.append(f"{kind}.{name}")
    for phase in phases:
        own_name = name if len(phases) == 1 else f"{name}_{phase}"
        while any(unit["name"] == own_name for unit in survey.units):
            own_name = f"{kind}_{own_name}"
        survey.units.append({"name": own_name, "bus": bus, "phase": phase} | values | shares)
        if kind == "pvsystem":
            peak = float(engine.value("pmpp")) / kva
            sun = float(engine.value("irradiance")) if _shape_name(engine) else 1.0
            survey.followers["solar"][own_name] = Follower(_shape_name(engine), peak * sun)


def _battery(engine: Engine, kva: float) -> dict[str, float]:
    def fraction(name: str) -> float:
        return min(max(float(engine.value(name)) / 100, 0.0), 1.0)

    return {
        "battery_kva": kva,
        "battery_kw": min(float(engine.value("kwrated")), kva),
        "battery_kwh": float(engine.value("kwhrated")),
        "soc_initial": fraction("%stored"),
        "soc_min": min(fraction("%reserve"), fraction("%stored")),
        "soc_max": 1.0,
        "eta_charge": fraction("%effcharge"),
        "eta_discharge": fraction("%effdischarge"),
    }


def _unit_phases(engine: Engine, feeder: Feeder, grounding: Grounding, bus: str) -> list[str]:
    """The phase of each unit that the active element becomes; none if it cannot be a unit."""
    element = engine.circuit.ActiveCktElement
    numbers = [int(number) for number in element.NodeOrder if number != 0]
    nodes = [feeder.node_index.get((bus, n), -1) if n in LETTER else -1 for n in numbers]
    if not nodes or -1 in nodes or len(set(nodes)) < len(nodes) or not feeder.is_phase[nodes].all():
        return []
    letters = [LETTER[number] for number in numbers]
    voltage = feeder.base_case_voltage[nodes]
    across_centre_tap = len(nodes) == 2 and abs(voltage.sum()) < 0.5 * abs(voltage[0])
    if element.NumPhases == 1 or across_centre_tap:
        return [PHASES[frozenset(letters)]]
    if element.NumPhases == 3 and len(nodes) == 3:
        return ["abc"] if grounding.carries(nodes[0]) else ["ab", "bc", "ca"]
    return letters if len(nodes) == element.NumPhases else []


def _shape_name(engine: Engine) -> str:
    names = (engine.value(mode).strip().lower() for mode in ("daily", "yearly", "duty"))
    return next((name for name in names if name not in ("", "none")), "")


def _load_follower(engine: Engine) -> Follower:
    name, kw = _shape_name(engine), float(engine.value("kw"))
    if not name:
        return Follower()
    engine.circuit.LoadShapes.Name = name
    in_kw = engine.circuit.LoadShapes.UseActual
    return Follower(name, 1 / kw if in_kw and kw else 1.0)


@dataclass(frozen=True)
class Shape:
    """Values that repeat after the last of `ends`, the seconds at which each one holds."""

    values: np.ndarray
    ends: np.ndarray
    is_even: bool
    has_qmult: bool

    @property
    def step(self) -> int:
        gaps = np.diff(self.ends, prepend=0)
        return max(1, round(min(gaps[gaps > 0], default=3600)))

    def sample(self, step: int, rows: int) -> np.ndarray:
        if self.is_even:
            points = (np.arange(rows) + 0.5) * step // self.ends[0]
            return self.values[points.astype(int) % len(self.values)]
        seconds = np.arange(1, rows + 1) * step % self.ends[-1]
        return np.interp(np.where(seconds == 0, self.ends[-1], seconds), self.ends, self.values)


def _read_shape(engine: Engine, name: str) -> Shape:
    shapes = engine.circuit.LoadShapes
    shapes.Name = name
    values = np.array(shapes.Pmult, dtype=float)
    has_qmult = len(shapes.Qmult) > 1 and not np.array_equal(shapes.Qmult, values)
    is_even = shapes.SInterval > 0
    if is_even:
        ends = shapes.SInterval * np.arange(1, len(values) + 1)
    else:
        ends = 3600 * np.array(shapes.TimeArray, dtype=float)
    return Shape(values, ends, is_even, has_qmult)


def _profiles(engine: Engine, survey: Survey) -> pd.DataFrame:
    """The commonest profile of each kind is `load` or `solar`; the others get own columns."""
    solar = survey.followers["solar"]
    if solar and not any(follower.shape for follower in solar.values()):
        # The user will replace the made-up day, and must not have to do so in many columns.
        typical = Follower(scale=float(np.median([f.scale for f in solar.values()])))
        solar.update(dict.fromkeys(solar, typical))
    everyone = [f for followers in survey.followers.values() for f in followers.values()]
    names = sorted({follower.shape for follower in everyone} - {""})
    shapes = {name: _read_shape(engine, name) for name in names}
    step = min((shape.step for shape in shapes.values()), default=3600)
    whole = max(2, round(max((shape.ends[-1] for shape in shapes.values()), default=86400) / step))
    rows = min(whole, MOST_ROWS, max(96, MOST_CELLS // len(set(everyone) or [0])))
    hour = (np.arange(rows) + 0.5) * step / 3600 % 24
    stand_in = {"load": np.ones(rows), "solar": np.maximum(0, -np.cos(hour * np.pi / 12))}

    def profile(kind: str, follower: Follower) -> np.ndarray:
        shape = shapes[follower.shape].sample(step, rows) if follower.shape else stand_in[kind]
        values = follower.scale * shape
        return (values.clip(0, MOST_SOLAR) if kind == "solar" else values).round(6)

    common = {}
    own: dict[str, np.ndarray] = {}
    for kind, followers in survey.followers.items():
        by_use = (follower for follower, _ in Counter(followers.values()).most_common())
        fitting = (f for f in by_use if 0 <= (p := profile(kind, f)).min() <= p.max() <= MOST_LOAD)
        usual = next(fitting, Follower())
        common[kind] = profile(kind, usual)
        own |= {f"{kind}:{n}": profile(kind, f) for n, f in followers.items() if f != usual}
    rows = min(rows, max(96, MOST_CELLS // (len(own) + 2)))
    survey.notes += _profile_notes(survey, shapes, list(own))
    if rows < whole:
        survey.notes.append(f"Only the first {rows:,} of the shapes' {whole:,} steps were written.")
    time = pd.date_range(FIRST_ROW, periods=len(hour), freq=pd.Timedelta(seconds=step))
    return pd.DataFrame({"time": time} | common | own).head(rows)


def _profile_notes(survey: Survey, shapes: dict[str, Shape], own_columns: list[str]) -> list[str]:
    notes = []
    if shapes:
        notes.append(f"profiles.csv follows the file's load shapes: {listing(shapes)}.")
    if reactive := [name for name, shape in shapes.items() if shape.has_qmult]:
        notes.append(f"One profile scales kW and kvar, so qmult is not used: {listing(reactive)}.")
    if not any(follower.shape for follower in survey.followers["load"].values()):
        notes.append("The loads have no shapes, so `load` is 1, the file's own level, throughout.")
    solar = survey.followers["solar"].values()
    if not solar or not all(follower.shape for follower in solar):
        notes.append("Solar with no shape in the file is a made-up clear day: replace it.")
    if own_columns:
        notes.append(f"These follow a column of their own: {listing(own_columns)}.")
    return notes
