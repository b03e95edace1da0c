"""The three simulators against the project's power flow, and the exported schedule."""

import os
import sys
import tempfile
from dataclasses import replace

import numpy as np
import pytest
from dss import DSS

from derdispatch.errors import InputError, SolverError
from derdispatch.files.data import feeder_path
from derdispatch.model.dispatch import Dispatch
from derdispatch.model.powerflow import replay
from derdispatch.plants.export import schedule_script
from derdispatch.plants.plant import PLANTS, Unavailable, UnsupportedFeeder, make_plant
from derdispatch.plants.validate import validate
from helpers import ROOT, TWO_BUS, example, make_case, random_case, unit

FEEDERS = ROOT / "tests" / "files" / "feeders" / "feeders"
NAMES = sorted(path.stem for path in FEEDERS.glob("*.dss"))
# What GridLAB-D refuses, with a name that its message must hold.
NOT_FOR_GRIDLABD = {
    "delta_delta": "transformer.t",
    "floating_neutral": "line.second",
    "grounding_reactor": "reactor.earth",
    "load_neutral_impedance": "line.second",
    "load_neutral_solid": "load.e",
    "loop": "closes a loop",
    "neutral": "line.g",
    "raised_neutral": "reactor.earth",
    "open_conductor": "line.lateral",
    "open_delta": "transformer.ab",
    "three_winding": "transformer.t",
    "two_sources": "bus end",
    "wye_delta": "transformer.t",
}


def random_dispatch(case, kva=30):
    return Dispatch(*np.random.default_rng(1).uniform(-kva, kva, (4, case.steps, len(case.units))))


def assert_agrees(case, plant):
    dispatch = random_dispatch(case)
    checked = validate(case, dispatch, replay(case, dispatch), plant)
    assert checked.passed and checked.worst_error_pu < 1e-6
    assert checked.losses_kw == pytest.approx(checked.expected_losses_kw, rel=1e-5)


@pytest.mark.parametrize("plant", PLANTS)
@pytest.mark.parametrize("form", ["paper", "published"])
@pytest.mark.parametrize(("name", "bus"), [("ieee13", "675"), ("ieee123", "76")])
def test_ieee_feeders_with_every_kind_of_unit(tmp_path, name, bus, form, plant):
    units = [unit(bus, phase) for phase in ("a", "bc", "abc")]
    assert_agrees(make_case(tmp_path, feeder_path(name, form), units, {"load": [0.6]}), plant)


@pytest.mark.parametrize(
    ("name", "plant"),
    [(name, plant) for name in NAMES for plant in ("opendss", "gridlabd")]
    # pandapower is slow and shares its data with GridLAB-D, so it takes the awkward ones.
    + [(name, "pandapower") for name in (*NOT_FOR_GRIDLABD, "centre_tap", "load_models")],
)
def test_one_feature_feeders_agree_or_are_refused_by_name(tmp_path, name, plant):
    case = make_case(tmp_path, FEEDERS / f"{name}.dss", [unit("mid", "b")], {"load": [0.6]})
    if plant == "gridlabd" and name in NOT_FOR_GRIDLABD:
        with pytest.raises(UnsupportedFeeder, match=NOT_FOR_GRIDLABD[name]):
            make_plant(plant, case)
    else:
        assert_agrees(case, plant)


@pytest.mark.parametrize("plant", PLANTS)
def test_a_corrupted_dispatch_is_caught_at_its_step(plant):
    case = example("ieee13", steps=3)
    dispatch = Dispatch.unity_power_factor(case)
    kvar = dispatch.pv_kvar.copy()
    kvar[1, 0] += 2
    checked = validate(case, replace(dispatch, pv_kvar=kvar), replay(case, dispatch), plant)
    assert not checked.passed
    assert (checked.voltage_error_pu > checked.tolerance_pu).tolist() == [False, True, False]
    assert str(case.time[1]) in checked.worst_at


@pytest.mark.parametrize("plant", PLANTS)
def test_one_plant_serves_later_windows_and_loads_with_their_own_profile(tmp_path, plant):
    profiles = {"load": [1, 0.4, 0.8], "load:lb": [0, 2, 0.3]}
    case = make_case(tmp_path, profiles=profiles, horizon_steps=2)
    with make_plant(plant, case) as built:
        for start in (2, 0, 1):
            window = case.window(start)
            dispatch = random_dispatch(window)
            first = Dispatch(*(values[:1] for values in vars(dispatch).values()))
            voltage = built.replay(window, first).voltage
            assert voltage == pytest.approx(replay(window, dispatch)[:1], rel=1e-7)


@pytest.mark.parametrize("plant", PLANTS)
def test_a_plant_outlives_a_failed_step_and_leaves_no_trace(tmp_path, monkeypatch, capfd, plant):
    name = '=1+1 "x"; #system touch ran'
    case = make_case(tmp_path / "case", units=[unit(name=name)], profiles={"load": [1]})
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    with make_plant(plant, case) as built:
        with pytest.raises(SolverError, match="step 1"):
            built.replay(case, replace(Dispatch.idle(case), battery_kw=np.array([[-3e4]])))
        assert_agrees(case, built)
    assert set(tmp_path.rglob("*")) == before
    assert capfd.readouterr() == ("", "")


def test_opendss_sees_a_file_that_differs_from_the_model(tmp_path):
    case = make_case(tmp_path)
    case.feeder.path.write_text(TWO_BUS.replace("kw=200", "kw=201"))
    idle = Dispatch.idle(case)
    assert not validate(case, idle, replay(case, idle), "opendss").passed


def test_gridlabd_refuses_a_feeder_too_large_to_load(tmp_path):
    with pytest.raises(UnsupportedFeeder, match="2001 buses"):
        make_plant("gridlabd", random_case(tmp_path, seed=1, steps=1, buses=2001))


def test_a_gridlabd_py_in_the_working_folder_is_never_imported(tmp_path, monkeypatch):
    (tmp_path / "gridlabd.py").write_text("open('imported', 'w')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend("")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([".", str(tmp_path)]))
    monkeypatch.delitem(sys.modules, "gridlabd", raising=False)
    before = sys.path[:], os.environ["PYTHONPATH"], os.environ.get("PYTHONSAFEPATH")
    assert_agrees(make_case(tmp_path, profiles={"load": [1]}), "gridlabd")
    assert not (tmp_path / "imported").exists()
    assert (sys.path, os.environ["PYTHONPATH"], os.environ.get("PYTHONSAFEPATH")) == before


def test_a_missing_gridlabd_says_so(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "gridlabd", None)
    with pytest.raises(Unavailable, match="not installed"):
        make_plant("gridlabd", make_case(tmp_path))


def moving(folder):
    """Two regulators in series and a bank that its control has opened, all away from rest."""
    case = make_case(folder, FEEDERS / "moving.dss", [unit("far", "b")], {"load": [0.6, 1, 0.8]})
    assert case.initial_positions[-1] == 0
    return case.at(case.initial_positions + np.array([[-3, 2, 1], [0, 0, 0], [1, -4, 2]]))


@pytest.mark.parametrize("plant", PLANTS)
def test_positions_are_replayed_and_then_left_again(tmp_path, plant):
    case = moving(tmp_path)
    with make_plant(plant, case) as built:
        assert_agrees(case, built)
        assert_agrees(case.but(horizon_steps=1).at(None), built)
        assert "transformer" not in built.checked and "alone" in built.checked


def test_nominal_taps_and_replaced_units_reach_the_plant(tmp_path):
    script = f'redirect "{FEEDERS / "moving.dss"}"\nnew pvsystem.p bus1=far kva=300\nsolve'
    keys = {"controls": "nominal", "replaces": ["pvsystem.p"]}
    assert_agrees(make_case(tmp_path, script, [unit("far", "b")], **keys), "opendss")


def test_the_export_moves_the_devices_and_solves_each_step(tmp_path):
    case = moving(tmp_path)
    dispatch, engine, found = random_dispatch(case), plain_opendss(case), []
    for line in schedule_script(case, dispatch).splitlines():
        engine.Text.Command = line
        if line == "solve":
            volts = np.array(engine.ActiveCircuit.YNodeVarray).view(complex)
            found.append(dict(zip(engine.ActiveCircuit.YNodeOrder, volts, strict=True)))
    names = [f"{bus.upper()}.{number}" for bus, number in case.feeder.node_index]
    steps = np.array([[volts[name] for name in names] for volts in found[-case.steps :]])
    assert steps == pytest.approx(replay(case, dispatch), rel=1e-6)


@pytest.mark.parametrize(
    "extra",
    [
        "new generator.g bus1=end kv=4.16 kw=300 model=3 vpu=0.995 maxkvar=900 minkvar=-900",
        "new pvsystem.p bus1=end conn=delta kv=4.16 kva=300 pmpp=250 balanced=yes",
        "new generator.g bus1=end kv=4.16 kw=300 dispmode=loadlevel dispvalue=0.8",
        "new transformer.t buses=[end low] conns=[wye delta] kvs=[4.16 0.48] kvas=[750 750]\n"
        "new storage.s bus1=low kwrated=250 kwhrated=500 %stored=50 state=charging",
    ],
    ids=["regulating", "balanced", "by load level", "an impedance"],
)
def test_generation_that_opendss_would_vary_is_held_and_named(tmp_path, extra):
    case = make_case(tmp_path, TWO_BUS + extra, profiles={"load": [0.6]})
    with make_plant("opendss", case) as built:
        assert_agrees(case, built)
        assert "held at their base-case output" in built.checked
    assert_agrees(case, "pandapower")


def test_a_solidly_grounded_load_neutral_stays_put_all_day(tmp_path):
    feeder, day = FEEDERS / "load_neutral_solid.dss", {"load": np.linspace(0.2, 1.3, 48)}
    assert_agrees(make_case(tmp_path, feeder, [unit("mid", "b")], day), "opendss")


def test_an_element_without_a_formula_is_named(tmp_path):
    with make_plant("pandapower", make_case(tmp_path, FEEDERS / "autotransformer.dss")) as built:
        assert built.checked.endswith("stands in for autotrans.t")


def test_bad_arguments(tmp_path):
    case = make_case(tmp_path)
    with pytest.raises(InputError, match="opendss, pandapower, gridlabd"):
        make_plant("psse", case)
    empty = Dispatch(*np.full((4, case.steps, 1), np.nan))
    with pytest.raises(InputError, match="empty"):
        validate(case, empty, replay(case, Dispatch.idle(case)))


def plain_opendss(case):
    DSS.AllowChangeDir = False
    engine = DSS.NewContext()
    engine.Text.Command = f'compile "{case.feeder.path}"'
    return engine


def losses_of_script(case, dispatch, folder):
    """The exported script in a plain OpenDSS, used as its header says."""
    (folder / "schedule.dss").write_text(schedule_script(case, dispatch))
    engine = plain_opendss(case)
    engine.Text.Command = f'redirect "{folder / "schedule.dss"}"'
    for _ in range(case.steps):
        engine.Text.Command = "solve"
        assert engine.ActiveCircuit.Solution.Converged
        yield engine.ActiveCircuit.Losses[0]


def assert_same_losses(case, folder):
    dispatch = random_dispatch(case)
    expected = [(v.conj() @ case.feeder.loss_form @ v).real for v in replay(case, dispatch)]
    assert list(losses_of_script(case, dispatch, folder)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("regulator", {}),
        ("regulator", {"controls": "nominal"}),
        ("pv_and_storage", {"replaces": ["pvsystem.roof"]}),
        ("multipliers", {}),
        ("yearly_mode", {}),
        ("opened_tie", {}),
    ],
)
def test_the_exported_schedule_gives_the_same_losses(tmp_path, name, keys):
    units = [unit("end", phase) for phase in ("a", "ca", "abc")]
    profiles = {"load": [0.5, 1.2, 0.8], "load:mb": [1, 0, 2]}
    case = make_case(tmp_path, FEEDERS / f"{name}.dss", units, profiles, 15, **keys)
    assert_same_losses(case, tmp_path)


def test_the_export_runs_past_midnight_and_from_a_later_row(tmp_path):
    assert_same_losses(random_case(tmp_path, seed=2, steps=60).window(5), tmp_path)


def test_a_unit_s_name_stays_a_comment_in_the_export(tmp_path):
    case = make_case(tmp_path)
    case = replace(case, units=replace(case.units, name=("x\r\nclear */ é",)))
    script = schedule_script(case, Dispatch.idle(case))
    assert [line[0] for line in script.splitlines() if "clear" in line] == ["!"]
    assert_same_losses(case, tmp_path)
