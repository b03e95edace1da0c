"""Small builders that every area's tests share."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from derdispatch.files.load import load_case

ROOT = Path(__file__).resolve().parent.parent

# A stiff source, one three-phase line and an unbalanced load at bus `end`.
TWO_BUS = """
new circuit.two bus1=head basekv=4.16 pu=1 r1=0 x1=1e-5 r0=0 x0=1e-5
new line.main bus1=head bus2=end phases=3 length=1 units=km
~ rmatrix=[0.3 | 0.1 0.3 | 0.1 0.1 0.3] xmatrix=[0.6 | 0.25 0.6 | 0.25 0.25 0.6]
~ cmatrix=[0 | 0 0 | 0 0 0]
new load.la bus1=end.1 phases=1 kv=2.4 kw=200 kvar=80
new load.lb bus1=end.2 phases=1 kv=2.4 kw=120 kvar=50
new load.lc bus1=end.3 phases=1 kv=2.4 kw=160 kvar=40
set voltagebases=[4.16]
calcvoltagebases
"""

UNIT = {
    "name": "unit",
    "bus": "end",
    "phase": "a",
    "pv_kva": 100.0,
    "battery_kva": 50.0,
    "battery_kw": 50.0,
    "battery_kwh": 40.0,
    "soc_initial": 0.5,
    "soc_min": 0.1,
    "soc_max": 1.0,
    "eta_charge": 0.95,
    "eta_discharge": 0.95,
}


def unit(bus="end", phase="a", **changes):
    """A row of ders.csv with the paper's ratings."""
    return UNIT | {"name": f"der{bus}{phase}", "bus": bus, "phase": phase} | changes


def write_case(folder, dss=TWO_BUS, units=None, profiles=None, step_minutes=60, **settings):
    """Write a case folder and return its case.yaml.

    `dss` is a script or a Path. `profiles` maps columns to values; `load` defaults to 1 and
    `solar` to 0.5. The horizon defaults to all rows, and other keywords are keys of case.yaml.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    if isinstance(dss, str):
        (folder / "feeder.dss").write_text(dss)
    ders = pd.DataFrame([unit()] if units is None else units)
    ders = ders.reindex(columns=list(UNIT | dict.fromkeys(ders)))
    ders.to_csv(folder / "ders.csv", index=False)

    columns = dict(profiles or {})
    steps = max((np.size(v) for v in columns.values()), default=settings.get("horizon_steps", 2))
    columns = {"load": 1.0, "solar": 0.5} | columns
    # One row cannot tell the step's length, so a single step is written twice.
    time = pd.date_range("2026-06-01 10:00", periods=max(steps, 2), freq=f"{step_minutes}min")
    table = {"time": time} | {c: np.broadcast_to(v, len(time)) for c, v in columns.items()}
    pd.DataFrame(table).to_csv(folder / "profiles.csv", index=False)

    keys = {
        "feeder": "feeder.dss" if isinstance(dss, str) else str(dss),
        "ders": "ders.csv",
        "profiles": "profiles.csv",
        "horizon_steps": steps,
    }
    (folder / "case.yaml").write_text(yaml.safe_dump(keys | settings, sort_keys=False))
    return folder / "case.yaml"


def make_case(folder, *args, **kwargs):
    """`write_case`, loaded."""
    return load_case(write_case(folder, *args, **kwargs))


def random_feeder(seed, buses=6, delta=False, zip_loads=False, loops=0):
    """A 4.16 kV unbalanced feeder as a script, and each bus's phases.

    It is radial with wye constant-power loads unless asked otherwise. Buses b1 and b2 have three
    phases, and voltages stay within about 0.93 to 1.03 pu.
    """
    rng = np.random.default_rng(seed)
    script = ["new circuit.random bus1=b0 basekv=4.16 pu=1.02 r1=0 x1=1e-5 r0=0 x0=1e-5"]
    phases = {"b0": "abc"}
    for k in range(1, buses):
        parent = f"b{k - 1 if k < 3 else rng.integers(1, k)}"
        count = 3 if k < 3 else rng.integers(1, len(phases[parent]) + 1)
        own = "".join(sorted(rng.choice(list(phases[parent]), count, replace=False)))
        phases[f"b{k}"] = own
        script.append(_random_line(rng, f"l{k}", parent, f"b{k}", own))
        for n, phase in enumerate(own):
            across = phase + own[(n + 1) % count] if delta and count > 1 and n != 1 else phase
            kw = rng.uniform(100, 600) / buses
            script.append(
                f"new load.b{k}{phase} bus1=b{k}{_nodes(across)} phases=1"
                f" conn={'wye' if across == phase else 'delta'}"
                f" kv={2.4 if across == phase else 4.16} kw={kw:.3f}"
                f" kvar={kw * rng.uniform(0.2, 0.6):.3f}"
                f" model={(1, 2, 5)[(k + n) % 3] if zip_loads else 1}"
            )
    for k in range(loops):
        bus = f"b{rng.integers(2, buses)}"
        script.append(_random_line(rng, f"tie{k}", "b0", bus, phases[bus]))
    return "\n".join([*script, "set voltagebases=[4.16]", "calcvoltagebases", ""]), phases


def random_units(seed, phases, count=3, between_phases=False, three_phase=False):
    """Rows of ders.csv on the buses of `random_feeder`. Each option adds one unit."""
    rng = np.random.default_rng([seed, 1])
    places = [(bus, phase) for bus, own in phases.items() if bus != "b0" for phase in own]
    chosen = [places[k] for k in rng.choice(len(places), count, replace=count > len(places))]
    chosen += [("b2", str(rng.choice(["ab", "bc", "ca"])))] * between_phases
    chosen += [("b2", "abc")] * three_phase
    return [
        unit(
            bus,
            phase,
            name=f"u{k}",
            pv_kva=round(rng.uniform(20, 120), 1),
            battery_kva=(kva := round(rng.uniform(20, 60), 1)),
            battery_kw=round(kva * rng.uniform(0.7, 1), 1),
            battery_kwh=round(rng.uniform(20, 80), 1),
            soc_initial=round(rng.uniform(0.2, 0.9), 2),
            eta_charge=round(rng.uniform(0.9, 0.98), 3),
            eta_discharge=round(rng.uniform(0.9, 0.98), 3),
        )
        for k, (bus, phase) in enumerate(chosen)
    ]


def random_case(
    folder,
    seed,
    steps=3,
    buses=6,
    units=3,
    delta=False,
    zip_loads=False,
    loops=0,
    between_phases=False,
    three_phase=False,
    **settings,
):
    """A seeded feeder, fleet and half-hourly profiles, with limits of 0.9 to 1.1 pu.

    The profiles include `price`, `head_kw` and `fleet_kw`, so every objective can be asked for.
    """
    dss, phases = random_feeder(seed, buses, delta, zip_loads, loops)
    rows = random_units(seed, phases, units, between_phases, three_phase)
    rng = np.random.default_rng([seed, 2])
    ranges = {
        "load": (0.5, 1.1),
        "solar": (0, 1),
        "price": (0.05, 0.3),
        "head_kw": (200, 500),
        "fleet_kw": (-40, 40),
    }
    profiles = {column: rng.uniform(*span, steps).round(4) for column, span in ranges.items()}
    limits = {"voltage_min_pu": 0.9, "voltage_max_pu": 1.1}
    return make_case(folder, dss, rows, profiles, 30, **limits | settings)


def example(name="ieee13", steps=2, **settings):
    """A shipped example with a short horizon."""
    from derdispatch.app.examples import load_example

    return load_example(name).with_settings(horizon_steps=steps, **settings)


def code_blocks(markdown, language):
    """The fenced blocks of one language in a Markdown file, in order."""
    text = Path(markdown).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```$", text, flags=re.DOTALL | re.MULTILINE)


def run_markdown(markdown, folder, skip=(), timeout=600):
    """Run a page's `sh` blocks as one script in `folder`, and return what they print.

    Lines that start with one of `skip` are left out. The first failing command fails the test.
    """
    lines = "".join(code_blocks(markdown, "(?:sh|bash)")).splitlines()
    script = [line for line in lines if not line.startswith(tuple(skip))]
    assert script, f"{markdown} has no commands to run"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", "\n".join(script)],
        cwd=folder,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=timeout,
    )
    assert done.returncode == 0, done.stdout
    return done.stdout


def _nodes(phases):
    return "".join(f".{'abc'.index(phase) + 1}" for phase in phases)


def _random_line(rng, name, start, end, phases):
    def triangle(own, mutual):
        rows = (
            [*(mutual * rng.uniform(0.85, 1.15, k)), own * rng.uniform(0.95, 1.05)]
            for k in range(len(phases))
        )
        return "[" + " | ".join(" ".join(f"{x:.5f}" for x in row) for row in rows) + "]"

    return (
        f"new line.{name} bus1={start}{_nodes(phases)} bus2={end}{_nodes(phases)}"
        f" phases={len(phases)} length={rng.uniform(0.2, 0.6):.3f} units=km"
        f" rmatrix={triangle(0.29, 0.1)} xmatrix={triangle(0.66, 0.27)}"
        f" cmatrix={triangle(9.4, -2.1)}"
    )
