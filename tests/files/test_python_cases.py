"""`make_case` and `with_settings` check as a case.yaml is checked."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

from derdispatch.errors import InputError
from derdispatch.files.data import feeder_path
from derdispatch.files.load import load_case, make_case
from derdispatch.files.results.origin import fingerprints
from helpers import write_case


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_case(tmp_path_factory.mktemp("case"), profiles={"load": [0.1, 1 / 3, 0.7]})


@pytest.fixture(scope="module")
def case(path):
    return load_case(path)


@pytest.mark.parametrize("as_index", [False, True])
def test_frames_give_the_files_case_and_are_not_shared(path, case, as_index):
    ders = pd.read_csv(path.with_name("ders.csv"))
    profiles = pd.read_csv(path.with_name("profiles.csv"), parse_dates=["time"])
    if as_index:
        ders, profiles = ders.set_index("name"), profiles.set_index("time").rename_axis(None)
    made = make_case(path.with_name("feeder.dss"), ders, profiles, horizon_steps=np.int64(3))
    profiles.loc[:, "load"], ders.loc[:, "pv_kva"] = 9.0, 1
    assert fingerprints(made, 3) == fingerprints(case, 3) and made.path is None


def test_an_index_with_a_zone_through_the_repeated_hour(path):
    time = pd.date_range("2026-10-25 01:00", periods=8, freq="30min", tz="Europe/Berlin")
    profiles = pd.DataFrame({"load": np.arange(8), "solar": 0}, time)
    made = make_case(
        path.with_name("feeder.dss"), path.with_name("ders.csv"), profiles, start=time[4]
    )
    assert list(made.time) == list(time[4:]) and made.profiles.load.tolist() == [4, 5, 6, 7]


def test_make_case_lists_every_fault(path):
    ders = pd.DataFrame({"name": ["x"], "bus": "nowhere", "phase": "a", "pv_kva": 1})
    with pytest.raises(InputError) as caught:
        make_case(
            path.with_name("feeder.dss"), ders, pd.DataFrame({"load": [1, 1], "solar": 0}), alpha=-1
        )
    assert [fault.split(":")[0] for fault in caught.value.problems] == [
        "make_case, key alpha",
        "ders, row 2, column bus",
        "profiles",
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"line_limits_kva": {"mian": 5}}, "no energised line 'mian'; did you mean 'main'?"),
        ({"objektive": "losses"}, "did you mean 'objective'?"),
        ({"objective": "energy_cost"}, "needs the column 'price'"),
        ({"voltage_min_pu": 1.2}, "is not below voltage_max_pu"),
        ({"voltage_max_pu": 105}, "give it per unit"),
        ({"alpha": float("nan")}, "is not a number"),
        ({"horizon_steps": True}, "is not a number"),
        ({"start": "2026-06-01"}, "give it to make_case"),
    ],
)
def test_with_settings_refuses(case, changes, message):
    with pytest.raises(InputError) as caught:
        case.with_settings(**changes)
    (fault,) = caught.value.problems
    assert message in fault


def test_with_settings_takes_numpy_and_keeps_its_own_copies(case):
    lines = {"Line.MAIN": np.float32(250)}
    spans = {"end": np.array([0.9, 1.1])}
    changed = case.with_settings(
        horizon_steps=np.int64(2), line_limits_kva=lines, voltage_limits_by_bus=spans
    )
    lines.clear()
    assert changed.settings.line_limits_kva == {"main": 250} and changed.steps == 2
    assert fingerprints(pickle.loads(pickle.dumps(changed)), 2) == fingerprints(changed, 2)


def test_a_long_horizon_shrinks_with_a_note_that_lasts_as_long_as_it_is_true(case):
    longer = case.with_settings(horizon_steps=10**6, voltage_max_pu=np.inf)
    assert longer.steps == 3 and "the profiles end after 3 steps" in longer.notes[-1]
    assert longer.with_settings(horizon_steps=2).notes == case.notes


def test_with_settings_moves_the_taps_that_controls_names(tmp_path):
    def load(controls):
        feeder = feeder_path("ieee13", "published")
        unit = pd.DataFrame({"name": ["x"], "bus": "680", "phase": "a", "pv_kva": 1})
        keys = {"start": "2026-06-01", "step_minutes": 60, "horizon_steps": 1, "controls": controls}
        return make_case(feeder, unit, {"load": 1, "solar": 0}, **keys)

    settled, nominal = load("settled"), load("nominal")
    assert fingerprints(settled, 1)["feeder"] != fingerprints(nominal, 1)["feeder"]
    assert fingerprints(settled.with_settings(controls="nominal"), 1) == fingerprints(nominal, 1)
    live = nominal.with_settings(controls="automatic")
    assert live.controls == "automatic" and live.feeder.controls == "settled"


def test_a_copy_of_a_case_is_read_only_too(load):
    with pytest.raises(ValueError, match="read-only"):
        copy.deepcopy(load().profiles).load[0] = 2


def test_an_index_of_text_holds_the_names_and_the_times(two_bus):
    ders = pd.DataFrame({"bus": "end", "phase": "a", "pv_kva": 5}, ["roof"])
    profiles = pd.DataFrame({"load": 1, "solar": 0}, ["2026-06-01 10:00", "2026-06-01 11:00"])
    case = make_case(two_bus.path, ders, profiles)
    assert (case.units.name, case.time[1].hour) == (("roof",), 11)
