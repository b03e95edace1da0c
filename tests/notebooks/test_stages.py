"""dvc.yaml tells the truth about what each stage uses."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from dvc.repo import Repo

from helpers import ROOT

STAGES = yaml.safe_load((ROOT / "dvc.yaml").read_text())["stages"]
SOLVING = {name for name, stage in STAGES.items() if "studies" in stage["cmd"]}
ON_IEEE13 = {"scd", "misocp", "theorem"}
HOURS = {"hour_socp_nlp", "hour_nlp", "hour_certified"}
modules_of = runpy.run_path(str(ROOT / "scripts" / "stage_deps.py"))["modules_of"]
copy_project = runpy.run_path(str(ROOT / "scripts" / "quick.py"))["copy_project"]


def listed_modules(name):
    return [dep for dep in STAGES[name]["deps"] if dep.startswith("lib/")]


@pytest.mark.parametrize("name", STAGES)
def test_a_stage_lists_the_modules_that_it_imports(name):
    assert listed_modules(name) == modules_of(STAGES[name]), "run `make deps`"


def test_a_running_stage_loads_only_listed_modules(tmp_path):
    """This does not rely on reading the source, so it also sees imports by a computed name."""
    script = """
import json, pathlib, sys
from studies.hour import recede
recede("HH", "derdispatch.methods.paper.socp_nlp:SocpNlp", "paper_losses", 1, 1, "gridlabd", pathlib.Path())
names = [n for n, m in sys.modules.items() if "derdispatch." in n and not hasattr(m, "__path__")]
pathlib.Path("loaded.json").write_text(json.dumps(names))
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    names = json.loads((tmp_path / "loaded.json").read_text())
    loaded = {f"lib/{name.replace('.', '/')}.py" for name in names}
    assert "lib/derdispatch/plants/gridlabd.py" in loaded
    assert loaded <= set(listed_modules("hour_socp_nlp"))


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A copy of the project in which DVC takes every stage to be up to date."""
    folder = tmp_path_factory.mktemp("project")
    copy_project(folder)
    for stage in STAGES.values():
        for (out,) in stage["outs"] + stage.get("metrics", []):
            path = folder / out if Path(out).suffix else folder / out / "table.csv"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text("{}")
    subprocess.run([sys.executable, "-m", "dvc", "commit", "--force"], cwd=folder, check=True)
    return folder


def stale_after(project, path, edit):
    before = (project / path).read_text()
    assert edit(before) != before
    (project / path).write_text(edit(before))
    try:
        with Repo(str(project)) as repo:
            return {name.rpartition(":")[2] for name in repo.status()}
    finally:
        (project / path).write_text(before)


@pytest.mark.parametrize(
    ("path", "stale"),
    [
        ("lib/derdispatch/paper/problem.py", SOLVING - {"hour_nlp", "hour_certified"}),
        ("lib/derdispatch/certified/method.py", {"hour_certified", "scaling"}),
        ("data/feeders/ieee13/paper.dss", ON_IEEE13),
        ("data/profiles/irradiance.csv", SOLVING | {"01_case_study"}),
        ("lib/derdispatch/plots/style.py", set(STAGES) - SOLVING),
        ("notebooks/06_gap_sweep.ipynb", {"06_gap_sweep"}),
        ("lib/derdispatch/cli.py", set()),
    ],
)
def test_an_edit_makes_just_its_users_stale(project, path, stale):
    assert stale_after(project, path, lambda text: text + "\n") == stale


@pytest.mark.parametrize(
    ("old", "new", "stale"),
    [
        (
            "plant: gridlabd",
            "plant: opendss",
            HOURS | {"05_four_cases", "07_validation", "10_methods"},
        ),
        ("workers: 1", "workers: 8", set()),
    ],
)
def test_a_parameter_makes_just_its_users_stale(project, old, new, stale):
    assert stale_after(project, "params.yaml", lambda text: text.replace(old, new)) == stale


def test_the_papers_hour_is_apart_from_the_report_and_the_other_methods():
    packages = {Path(dep).parts[2] for dep in listed_modules("hour_socp_nlp")}
    assert not packages & {"report", "cli.py", "certified", "plots"}
