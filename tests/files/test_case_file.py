"""case.yaml, and faults across files."""

from dataclasses import fields

import pytest

from derdispatch.errors import InputError
from derdispatch.files.case_file import FILE_KEYS, READERS
from derdispatch.files.load import case_files, load_case
from derdispatch.model.settings import Settings
from helpers import ROOT, write_case


def test_every_key_is_read_as_people_type_it(load):
    keys = """
Horizon-Steps: "2"
voltage_min_pu: 0,925
voltage_max_pu: 106 %
objective: Paper Losses
voltage_limits_at:\tall_nodes
line_limits_kva: {001: 1e3, Line.MAIN: 250 kVA}
final_soc: 0.6
alpha: 1e-5
socp_solver: Clarabel
controls: nominal
"""
    case = load(keys=keys)
    assert case.feeder.controls == "nominal"
    assert case.settings == Settings(
        horizon_steps=2,
        voltage_min_pu=0.925,
        voltage_max_pu=1.06,
        objective="paper_losses",
        voltage_limits_at="all_nodes",
        line_limits_kva={"001": 1000, "main": 250},
        final_soc=0.6,
        alpha=1e-5,
        socp_solver="clarabel",
    )


def test_every_setting_has_a_reader_and_is_documented():
    assert {field.name for field in fields(Settings)} <= set(READERS)
    manual = (ROOT / "docs" / "case-format.md").read_text(encoding="utf-8")
    assert [key for key in (*FILE_KEYS, *READERS) if f"`{key}`" not in manual] == []


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("horizon_step: 2", "line 4: unknown key 'horizon_step'; did you mean 'horizon_steps'?"),
        ("alpha: 1\nalpha: 2", "line 4, key alpha: is given again in line 5"),
        ("horizon_steps: 1.5", "is not a whole number"),
        ("horizon_steps: 0", "is not a whole number of 1 or more"),
        ("horizon_steps: yes", "'yes' is not a number"),
        ("horizon_steps: [1]", "must be one value"),
        ("horizon_steps:", "has no value"),
        ("horizon_steps: 3", "profiles.csv has too few rows (2) for 3 steps"),
        ("horizon_steps: 1000000", "above the limit of 10,000"),
        ("voltage_min_pu: 95", "give it per unit"),
        ("voltage_min_pu: 1.05", "1.05 is not below voltage_max_pu"),
        ("alpha: -1", "-1 is negative"),
        ("objective: loses", "did you mean 'losses'?"),
        ("objective: energy_cost", "needs the column 'price' in profiles.csv"),
        ("objective: head_tracking", "needs the column 'head_kw'"),
        ("line_limits_kva: 400", "must give each line's name"),
        ("line_limits_kva: {mian: 400}", "no energised line 'mian'; did you mean 'main'?"),
        ("line_limits_kva: {main: 0}", "line main: must be above 0"),
        ("line_limits_kva: {main: 1, MAIN: 2}", "line main: is given twice"),
        ("final_soc: full", "is not free, initial or a fraction"),
        ("replaces: [load.la]", "'load.la' is not pvsystem.NAME"),
        ("timezone: Europe/Berln", "did you mean 'Europe/Berlin'?"),
        ("objective: losses: yes", "line 4: is not valid YAML"),
    ],
)
def test_faults(faults, keys, message):
    (fault,) = faults(keys=keys)
    assert fault.startswith("case.yaml") and message in fault


def test_final_charge_must_be_reachable(load, faults):
    # Two hours at 10 kW and 90 % add 18 kWh to the 20 kWh of a 100 kWh battery.
    ders = "name,bus,phase,battery_kw,battery_kwh,soc_initial,eta_charge\nx,end,a,10,100,0.2,0.9\n"
    assert load(ders, keys="final_soc: 0.38").settings.final_soc == 0.38
    assert "x (at most 0.38)" in faults(ders, keys="final_soc: 0.39")[0]


def test_faults_of_all_files_come_together(faults):
    found = faults(
        "name,bus,phase,pv_kva\nx,nowhere,a,1\ny,end,d,-1\n",
        "time,load,solar\n2026-06-01 10:00,x,0\n2026-06-01 10:00,1,0\n",
        "horizon_steps: 5\nobjectiv: losses",
    )
    assert sorted(fault.split(":")[0] for fault in found) == [
        "case.yaml, line 4, key horizon_steps",
        "case.yaml, line 5",
        "ders.csv, row 2, column bus",
        "ders.csv, row 3, column phase",
        "ders.csv, row 3, column pv_kva",
        "profiles.csv, row 2, column load",
        "profiles.csv, row 3, column time",
    ]


def test_tables_are_checked_even_without_a_feeder(tmp_path):
    path = write_case(tmp_path, profiles={"solar": [0, 700]}, feeder="feedr.dss")
    with pytest.raises(InputError) as caught:
        load_case(path)
    missing, solar = caught.value.problems
    assert "no file 'feedr.dss'" in missing and "did you mean 'feeder.dss'?" in missing
    assert "700" in solar


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_case_file_from_windows(tmp_path, encoding):
    folder = write_case(tmp_path / "Données neuves" / "new").parent
    text = (
        'feeder: "Données neuves\\new\\FEEDER.dss"\r\n'
        "ders: .\\données neuves\\new\\ders.csv\r\n"
        'profiles: "Données neuves\\\\new\\\\profiles.csv"\r\n'
    )
    (tmp_path / "case.yaml").write_bytes(text.encode(encoding))
    assert case_files(tmp_path)["ders"] == folder / "ders.csv"
    assert load_case(tmp_path).steps == 2


@pytest.mark.parametrize(
    ("name", "message"), [("absent.yaml", "cannot be read"), ("feeder.dss", "derdispatch init")]
)
def test_not_a_case_file(tmp_path, name, message):
    write_case(tmp_path)
    with pytest.raises(InputError, match=message):
        load_case(tmp_path / name)


@pytest.mark.parametrize("limit", ["MAX_NODES", "MAX_NODE_STEPS"])
def test_size_limits(faults, monkeypatch, limit):
    monkeypatch.setattr(f"derdispatch.files.load.{limit}", 5)
    assert "above the limit of 5" in faults()[0]
