"""The long stage goes on after an interruption, but never from steps of other code."""

import pandas as pd
import pytest

from derdispatch.methods.certified.method import Certified
from studies.hour import journal_folder, recede


def test_an_interrupted_hour_goes_on(tmp_path, monkeypatch):
    def run(folder):
        method = "derdispatch.methods.certified.method:Certified"
        return recede("HH", method, "losses", 2, 3, "opendss", tmp_path / folder)["steps"]

    whole, solve, starts = run("whole"), Certified.solve, []

    def interrupted_once(self, case):
        starts.append(case.start)
        if starts == [0, 1, 2]:
            raise KeyboardInterrupt
        return solve(self, case)

    monkeypatch.setattr(Certified, "solve", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run("resumed")
    resumed = run("resumed")
    assert starts == [0, 1, 2, 2]
    pd.testing.assert_series_equal(resumed.losses_kw, whole.losses_kw, rtol=1e-4)


def test_any_changed_input_starts_a_new_journal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    files = {"params.yaml": "", "model.py": "a", "data/feeder.dss": "b"}
    for name, text in (files | {"dvc.yaml": "stages: {hour: {deps: [model.py, data]}}"}).items():
        (tmp_path / name).write_text(text)
    folders = [journal_folder("hour", {"steps": steps}) for steps in (60, 60, 30)]
    for name in ("model.py", "data/feeder.dss"):
        (tmp_path / name).write_text("changed")
        folders.append(journal_folder("hour", {"steps": 60}))
    assert folders[0] == folders[1]
    assert len(set(folders)) == 4
