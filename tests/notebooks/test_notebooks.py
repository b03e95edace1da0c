"""The notebooks, the gallery and the ledger are complete and fit to be read."""

import re
import runpy

import nbformat
import pandas as pd
import papermill
import pytest
import yaml
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output

from helpers import ROOT
from support.publish import Publisher, listed, span, verdict

STAGES = yaml.safe_load((ROOT / "dvc.yaml").read_text())["stages"]
OUTS = {out for stage in STAGES.values() for (out,) in stage["outs"]}
SOURCES = sorted((ROOT / "notebooks").glob("*.ipynb"))


def script(name):
    return runpy.run_path(str(ROOT / "scripts" / f"{name}.py"))


@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.stem)
def test_a_source_has_no_outputs_and_its_stage_tracks_what_it_reads(path):
    notebook, stage = nbformat.read(path, 4), STAGES[path.stem]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    assert list(papermill.inspect_notebook(path)) == stage.get("params", [])
    text = "\n".join(cell.source for cell in notebook.cells)
    for results in re.findall(r'read_result\("(\w+)"', text):
        assert f"results/{results}" in stage["deps"]
    for linked in re.findall(r"\]\((\w+\.ipynb)\)", text):
        assert (path.parent / linked).is_file()


def test_the_pipeline_makes_every_item_of_the_paper():
    items = [(f"fig{n:02}", suffix) for n in range(1, 11) for suffix in ("pdf", "png")]
    items += [(f"table{n}", suffix) for n in range(1, 5) for suffix in ("csv", "md", "tex")]
    for item, suffix in items:
        assert any(re.fullmatch(rf"figures/{item}_\w+\.{suffix}", out) for out in OUTS)


def test_the_gallery_shows_every_output_and_nothing_else():
    links = re.findall(r'(?:\]\(|src=")([^)"]+)', (ROOT / "figures" / "README.md").read_text())
    linked = {link[3:] if link.startswith("../") else f"figures/{link}" for link in links}
    shown = {out for out in OUTS if out.startswith(("figures/", "notebooks/"))}
    assert linked - {"docs/reviewer.md"} == shown


@pytest.mark.parametrize(
    ("tests", "expected"),
    [
        ([True, True], "reproduced"),
        ([True, False], "partly reproduced"),
        (pd.Series([2.2, float("nan")]) <= 2.1, "not reproduced"),
        ([], "not tested"),
    ],
)
def test_the_verdict_follows_the_rule(tests, expected):
    assert verdict(tests) == expected


def test_numbers_in_a_sentence():
    assert [listed("abc"[:n]) for n in range(4)] == ["none", "a", "a and b", "a, b and c"]
    assert span([2.104, float("nan"), 0.5]) == "0.50 to 2.10"
    assert span([1.001, 1.002]) == "1.00"


def test_a_table_is_written_three_ways(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "params.yaml").touch()
    table = pd.DataFrame({"Name": [r"$\eta_c$ eta_charge"], "Gap (%)": [2.104]})
    Publisher("notebook").table(table, "gaps")
    written = {path.suffix: path.read_text() for path in (tmp_path / "figures").iterdir()}
    assert written[".csv"] == "Name,Gap (%)\n$\\eta_c$ eta_charge,2.10\n"
    assert "| 2.10" in written[".md"]
    assert r"Gap (\%)" in written[".tex"] and r"$\eta_c$ eta\_charge & 2.10" in written[".tex"]


def test_an_executed_copy_has_prose_and_no_trace_of_the_machine():
    said = new_output("display_data", {"text/markdown": "The gap is 2 %."})
    warned = new_output("stream", name="stderr", text="/somewhere/module.py: a warning")
    cells = [
        new_code_cell("say(...)", outputs=[said, warned], metadata={"tags": ["prose"]}),
        new_code_cell("draw()", outputs=[warned], metadata={"papermill": {"duration": 1}}),
    ]
    kernel = {"name": "python3", "display_name": "Python 3"}
    metadata = {"kernelspec": kernel, "papermill": {"input_path": "/somewhere/x.ipynb"}}
    copy = script("notebook")["for_reading"](new_notebook(cells=cells, metadata=metadata))
    assert [(cell.cell_type, cell.source) for cell in copy.cells] == [
        ("markdown", "The gap is 2 %."),
        ("code", "draw()"),
    ]
    assert not re.search("somewhere|papermill", nbformat.writes(copy))


def test_the_pages_link_to_each_other(tmp_path):
    for name, text in {"01_a": "# First\n\nSee [more](02_b.ipynb).", "02_b": "# Second"}.items():
        nbformat.write(new_notebook(cells=[new_markdown_cell(text)]), tmp_path / f"{name}.ipynb")
    script("pages")["write_pages"](tmp_path / "html", tmp_path)
    links = {
        page.stem: set(re.findall(r'<a href="([\w.]+)"', page.read_text()))
        for page in (tmp_path / "html").iterdir()
    }
    assert links == {
        "index": {"01_a.html", "02_b.html"},
        "01_a": {"index.html", "02_b.html"},
        "02_b": {"index.html", "01_a.html"},
    }
