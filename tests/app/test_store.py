import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from derdispatch import InputError, SolverError, load_case, open_result, save_result, solve
from derdispatch.app.cli import main
from derdispatch.files.results.tables import text_cell
from helpers import make_case, unit, write_case

STORED = Path(__file__).parent / "stored"


def test_a_result_comes_back_as_it_was(tmp_path, solved):
    _, result = solved
    save_result(result, tmp_path)
    xr.testing.assert_identical(open_result(tmp_path), result)
    table = pd.read_csv(tmp_path / "dispatch.csv", float_precision="round_trip")
    assert " ".join(table) == "time name pv_kw pv_kvar battery_kw battery_kvar soc_kwh"
    np.testing.assert_array_equal(table.battery_kw, result.battery_kw.to_numpy().ravel())
    volts = pd.read_csv(tmp_path / "voltages.csv")
    assert " ".join(volts) == "time bus node magnitude_v magnitude_pu angle_deg"
    np.testing.assert_allclose(volts.magnitude_v, result.magnitude_v.to_numpy().ravel(), 1e-11)


def test_the_stored_result_of_format_1_still_opens_and_validates():
    result = open_result(STORED / "format1")
    summary = json.loads((STORED / "format1" / "summary.json").read_text())
    assert result.format_version == 1
    assert result.losses_kw.sum() * result.step_hours == pytest.approx(summary["losses_kwh"])
    assert main(["validate", str(STORED / "format1"), "--plant", "opendss"]) == 0


def test_a_stored_result_whose_header_named_a_zone_still_validates(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    profiles = tmp_path / "case" / "profiles.csv"
    profiles.write_text(profiles.read_text().replace("time", "time (UTC)", 1))
    assert load_case(tmp_path / "case").time.tz is not None
    words = ["validate", str(tmp_path / "format1"), "--case", str(tmp_path / "case" / "case.yaml")]
    assert main([*words, "--plant", "opendss"]) == 0


@pytest.mark.parametrize("only", ["result.nc", "summary.json"])
def test_a_newer_format_is_refused(tmp_path, solved, only):
    save_result(solved[1].assign_attrs(format_version=2), tmp_path)
    for other in {"result.nc", "summary.json"} - {only}:
        (tmp_path / other).unlink()
    with pytest.raises(InputError, match=r"format version 2.*upgrade"):
        open_result(tmp_path)


def test_what_is_not_a_result_is_refused(tmp_path):
    with pytest.raises(InputError, match="no such folder"):
        open_result(tmp_path / "absent")
    with pytest.raises(InputError, match="holds no result"):
        open_result(tmp_path)
    (tmp_path / "result.nc").write_bytes((STORED / "format1" / "result.nc").read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged"):
        open_result(tmp_path)


@pytest.mark.parametrize("name", ["dispatch.csv", "summary.json", "result.nc"])
def test_a_users_file_with_a_results_name_is_not_overwritten(tmp_path, solved, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(InputError, match="would be overwritten"):
        save_result(solved[1], tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_failed_result_is_not_saved(tmp_path, solved):
    shutil.copytree(STORED / "format1", tmp_path, dirs_exist_ok=True)
    with pytest.raises(SolverError):
        save_result(solved[1].assign_attrs(status="failed"), tmp_path)
    assert open_result(tmp_path).status == "optimal"


def test_names_stay_text_in_the_table_and_exact_in_the_dataset(tmp_path):
    names = ["=1+1", "'=1+1", "@sum", "-x", "<script>", 'a,"b"', "001", "1e3", "o'neill", "süd"]
    case = make_case(tmp_path, units=[unit(name=name, pv_kva=10) for name in names])
    save_result(solve(case), tmp_path / "out", case)
    written = pd.read_csv(tmp_path / "out" / "dispatch.csv", dtype=str).name[: len(names)]
    assert list(written) == ["'" + name for name in names[:4]] + names[4:]
    assert open_result(tmp_path / "out")["unit"].to_numpy().tolist() == names
    assert text_cell("\t=1") == '"\'\t=1"'


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_times_keep_their_zone_across_a_change_of_clocks(tmp_path, zone):
    path = write_case(tmp_path, horizon_steps=3)
    times = pd.date_range("2026-10-25 01:00", periods=3, freq="h", tz="Europe/Berlin")
    table = pd.DataFrame({"time": times, "load": 1, "solar": 0})
    table.to_csv(tmp_path / "profiles.csv", index=False)
    case = load_case(path)
    if zone:
        case = replace(case, profiles=replace(case.profiles, time=times))
    save_result(solve(case), tmp_path / "out", case)
    reopened = open_result(tmp_path / "out").indexes["time"]
    assert list(map(str, reopened)) == list(map(str, case.time))
    written = pd.read_csv(tmp_path / "out" / "dispatch.csv").time
    assert list(pd.to_datetime(written, utc=True)) == list(times)


def test_the_result_of_another_case_is_refused(tmp_path, solved):
    with pytest.raises(InputError, match="not of this case"):
        save_result(solved[1], tmp_path / "out", make_case(tmp_path))
