"""The four cases in receding horizon, by one method.

Usage: python -m studies.hour STAGE MODULE:CLASS OBJECTIVE

The command names the method's module, so that each method's stage depends on that method alone.
"""

import hashlib
import shutil
import sys
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import yaml

from derdispatch.planning.horizon import simulate
from studies.four_cases import CASE_NAMES, named_case
from support.project import Tables, project_root, read_params, write_results
from support.runner import run_all


def recede(
    name: str,
    method: str,
    objective: str,
    horizon_steps: int,
    steps: int,
    plant: str,
    journals: Path,
) -> Tables:
    case = named_case(name, horizon_steps, steps, objective=objective)
    journals.mkdir(parents=True, exist_ok=True)
    result = simulate(case, steps, resolve_name(method)(), plant, journal=journals / name)
    table = result[[key for key, value in result.items() if value.dims == ("time",)]].to_dataframe()
    table.insert(0, "minute", np.arange(len(table)))
    table.insert(0, "case", name)
    return {"steps": table.assign(stored_kwh=result.soc_kwh.sum("unit").to_numpy())}


def journal_folder(stage: str, settings: object) -> Path:
    """Where an interrupted run left its steps. Any change to the stage's inputs starts afresh."""
    root = project_root()
    digest = hashlib.sha256(repr(settings).encode())
    for dep in yaml.safe_load((root / "dvc.yaml").read_bytes())["stages"][stage]["deps"]:
        for path in sorted([root / dep, *(root / dep).rglob("*")]):
            digest.update(path.read_bytes() if path.is_file() else b"")
    return root / "build" / "journals" / stage / digest.hexdigest()[:16]


def main(stage: str, method: str, objective: str) -> None:
    settings = {"method": method, "objective": objective}
    settings |= read_params("paper") | read_params("hour")
    journals = journal_folder(stage, settings)
    tasks = [{"name": name, "journals": journals, **settings} for name in CASE_NAMES]
    write_results(stage, run_all(recede, tasks, **read_params("dask")))
    shutil.rmtree(journals.parent, ignore_errors=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
