"""The manual's commands run, its links lead somewhere, and its figures are the pipeline's."""

import json
import re

import pytest

from derdispatch import open_result
from derdispatch.app.cli import main
from helpers import ROOT, code_blocks, run_markdown

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("[a-z]*/README.md")]


def test_the_readme_and_the_python_page_run(tmp_path, monkeypatch):
    run_markdown(ROOT / "README.md", tmp_path, skip=("pip ", "make "))
    assert open_result(tmp_path / "day/result").gap_at_these_positions_percent < 0.1
    assert (tmp_path / "day/result/report.html").exists()

    monkeypatch.chdir(tmp_path)
    assert main(["example", "ieee123-hh", "hh"]) == 0
    names = {}
    exec("".join(code_blocks(ROOT / "docs/api.md", "python")), names)
    assert names["result"].status == "optimal"
    assert names["run"].sizes["time"] == 3


def test_the_readme_names_real_make_targets():
    named = set(re.findall(r"\bmake ([a-z]+)", (ROOT / "README.md").read_text()))
    assert named >= {"quick", "test", "repro"}
    assert named <= set(re.findall(r"^([a-z]+):", (ROOT / "Makefile").read_text(), re.MULTILINE))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)\s]*\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_quotes_the_pipeline():
    """Timings aside, as they change with the machine."""
    metrics = json.loads((ROOT / "results/metrics.json").read_text())
    quotes = [
        "| {worst_gap_percent:.1f} %, on its proxy",
        "| {certified_worst_gap_percent:.4f} %, on physical",
        "{socp_nlp_least_excess_losses_percent:.1f} to {socp_nlp_most_excess_losses_percent:.1f} %",
        "{least_objective_above_physical_loss_percent:.0f} to",
        "to {objective_above_physical_loss_percent:.0f} % above",
        "costs {ieee123_day_unmanaged_cost:,.0f} and",
        "in {ieee123_day_unmanaged_broken_steps:.0f} of 48",
        "at {ieee123_day_live_cost:,.0f} with",
        "costs {ieee123_day_scheduled_cost:,.0f}, which",
        "within {ieee123_day_scheduled_gap_percent:.2f} %",
        "all {claims} claims",
    ]
    readme = (ROOT / "README.md").read_text()
    assert [quote for quote in quotes if quote.format(**metrics) not in readme] == []
