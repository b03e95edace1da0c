"""Where a run of the pipeline finds its parameters and keeps its results."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from derdispatch.errors import InputError

Tables = Mapping[str, pd.DataFrame]


def project_root() -> Path:
    """The nearest folder with a params.yaml: the checkout, or the copy that `make quick` uses."""
    here = Path.cwd()
    for folder in (here, *here.parents):
        if (folder / "params.yaml").is_file():
            return folder
    raise InputError(f"no params.yaml in {here} or above it: run this inside the repository")


def read_params(section: str) -> Any:
    return yaml.safe_load((project_root() / "params.yaml").read_text(encoding="utf-8"))[section]


def write_results(stage: str, parts: Iterable[Tables]) -> None:
    """Stack the tables of one name from all parts into results/<stage>/<name>.csv."""
    stacks: dict[str, list[pd.DataFrame]] = {}
    for part in parts:
        for name, table in part.items():
            stacks.setdefault(name, []).append(table)
    folder = project_root() / "results" / stage
    folder.mkdir(parents=True, exist_ok=True)
    for name, stack in stacks.items():
        rows = [row for table in stack for row in table.to_dict("records")]
        pd.DataFrame(rows).to_csv(
            folder / f"{name}.csv", index=False, float_format="%.9g", lineterminator="\n"
        )


def read_result(stage: str, name: str) -> pd.DataFrame:
    path = project_root() / "results" / stage / f"{name}.csv"
    return pd.read_csv(path, dtype=dict.fromkeys(("bus", "from_bus", "to_bus", "node"), str))
