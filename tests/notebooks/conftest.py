import runpy

import nbformat
import pytest

from helpers import ROOT
from support import project


@pytest.fixture(scope="session")
def script():
    return lambda name: runpy.run_path(str(ROOT / "scripts" / f"{name}.py"))


@pytest.fixture
def run_cells(tmp_path, monkeypatch):
    """Run a notebook's code in this process, with `tmp_path` as the project's root."""
    monkeypatch.setattr(project, "ROOT", tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # so that what a notebook adds is undone

    def run(name, **parameters):
        names = {}
        for cell in nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", 4).cells:
            if cell.cell_type == "code":
                exec(cell.source, names)
            if "parameters" in cell.metadata.get("tags", []):
                names |= parameters
        return names

    return run
