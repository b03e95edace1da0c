"""Taps that move, through a closed-loop run and a result folder."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from dss import DSS

from derdispatch import InputError, open_result, save_result, simulate, solve, validate
from helpers import make_case, unit

FEEDER = """
new circuit.one bus1=head.1 phases=1 basekv=2.4 pu=1 r1=0 x1=1e-4 r0=0 x0=1e-4
new line.up bus1=head.1 bus2=in.1 phases=1 rmatrix=[1] xmatrix=[1] cmatrix=[0]
new transformer.reg phases=1 buses=[in.1 out.1] kvs=[2.4 2.4] kvas=[900 900] xhl=0.1 %loadloss=0.01
new regcontrol.reg transformer=reg winding=2 vreg=122 band=2 ptratio=20
new line.down bus1=out.1 bus2=end.1 phases=1 rmatrix=[0.5] xmatrix=[0.5] cmatrix=[0]
new load.town bus1=end.1 phases=1 kv=2.4 kw=250 kvar=60 model=2
set voltagebases=[4.157]
calcvoltagebases
"""
PROFILES = {
    "load": [1, 0.3, 0.4, 1.1, 0.5],
    "solar": [0, 1, 0.8, 0, 0.3],
    "price": [0.2, 0.1, 0.1, 0.4, 0.2],
}


def day(folder, **keys):
    keys = {"objective": "energy_cost", "proof": "quick"} | keys
    return make_case(folder, FEEDER, [unit()], PROFILES, **keys)


def taps_in_opendss(run, load):
    engine = DSS.NewContext()
    engine.Text.Commands(FEEDER + "solve\nedit load.town vminpu=0.01 vmaxpu=10")
    engine.Text.Command = "new generator.g bus1=end.1 phases=1 kv=2.4 vminpu=0.01 vmaxpu=10"
    kw, kvar = (run[f"pv_{part}"] + run[f"battery_{part}"] for part in ("kw", "kvar"))
    for share, p, q in zip(load, kw.values.ravel(), kvar.values.ravel(), strict=True):
        engine.Text.Commands(
            f"edit generator.g kw={p} kvar={q}\nset loadmult={share} tolerance=1e-9\nsolve"
        )
        engine.ActiveCircuit.RegControls.Name = "reg"
        yield engine.ActiveCircuit.RegControls.TapNumber


def test_live_taps_follow_what_really_happens(tmp_path):
    case, load = day(tmp_path, controls="automatic", horizon_steps=2), [1, 0.9, 0.2, 0.6, 1]
    case = replace(case, actual=replace(case.profiles, load=np.array(load)))
    run = simulate(case, 5)
    taps = list(taps_in_opendss(run, load))
    assert run.position.values.ravel().tolist() == taps
    assert len(set(taps)) > 2
    assert validate(run, case, ["opendss"]).passed


@pytest.mark.parametrize("controls", ["automatic", "optimised"])
def test_a_run_resumes_with_its_positions_and_moves(tmp_path, controls):
    keys = {"max_tap_moves": 5} if controls == "optimised" else {}
    case = day(tmp_path, controls=controls, horizon_steps=2, **keys)
    whole = simulate(case, 5)
    simulate(case, 2, journal=tmp_path / "run")
    resumed = simulate(case, 5, journal=tmp_path / "run")
    assert resumed.status == whole.status == "feasible"
    assert resumed.position.values.tolist() == whole.position.values.tolist()
    made = np.abs(
        np.diff(np.r_[whole.initial_position.values, whole.position.values.ravel()])
    ).sum()
    assert whole.tap_moves == made > 0
    assert made <= keys.get("max_tap_moves", np.inf)


def test_controls_csv_comes_and_goes_with_its_result(tmp_path):
    case, out = day(tmp_path, controls="optimised"), tmp_path / "out"
    result = solve(case)
    assert result.status == "feasible" and np.isnan(result.lower_bound)
    assert result.gap_at_these_positions_percent < 0.1
    save_result(result, out, case)
    table = pd.read_csv(out / "controls.csv")
    assert table.element.unique().tolist() == ["regcontrol.reg"]
    assert table.position.tolist() == open_result(out).position.values.ravel().tolist()

    frozen = solve(case.with_settings(controls="settled"))
    save_result(frozen, out)
    assert not (out / "controls.csv").exists()
    (out / "controls.csv").write_text("mine")
    save_result(frozen, out)
    with pytest.raises(InputError, match=r"controls\.csv: is not part of an earlier result"):
        save_result(result, out)
    assert (out / "controls.csv").read_text() == "mine"
