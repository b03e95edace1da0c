"""Rewrite the lib modules among each stage's deps in dvc.yaml, from what the stage imports.

Usage: python scripts/stage_deps.py

A stage starts from the modules that its command names and those that its notebook imports. Imports
inside functions count, and so does a module named in a string. The packages' __init__ files hold
no logic and are left out. So is the table of methods by name, as a stage imports its own methods.
"""

import ast
import json
import re
from pathlib import Path

from ruamel.yaml import YAML

ROOT = Path(__file__).resolve().parent.parent
MODULE = re.compile(r"derdispatch(?:\.\w+)+")
METHODS_BY_NAME = "lib/derdispatch/methods.py"


def modules_of(stage: dict) -> list[str]:
    """The files under lib that a stage can reach."""
    waiting = set(MODULE.findall(stage["cmd"]))
    for dep in stage["deps"]:
        if dep.endswith(".ipynb"):
            for cell in json.loads((ROOT / dep).read_text(encoding="utf-8"))["cells"]:
                if cell["cell_type"] == "code":
                    waiting |= imported("".join(cell["source"]))
    found: set[str] = set()
    while waiting:
        path = f"lib/{waiting.pop().replace('.', '/')}.py"
        if path not in found and path != METHODS_BY_NAME and (ROOT / path).is_file():
            found.add(path)
            waiting |= imported((ROOT / path).read_text(encoding="utf-8"))
    return sorted(found)


def imported(source: str) -> set[str]:
    names: set[str] = set()
    texts: set[str] = set()
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import():
                names |= {alias.name for alias in node.names}
            case ast.ImportFrom():
                names |= {f"{node.module}", *(f"{node.module}.{a.name}" for a in node.names)}
            case ast.Constant(value=str(text)):
                texts.add(text)
    # f"derdispatch.plants.{name}" may become any module that another string of the file names.
    packages = {text for text in texts if text.startswith("derdispatch.") and text.endswith(".")}
    names |= texts | {package + text for package in packages for text in texts}
    return set(filter(MODULE.fullmatch, names))


if __name__ == "__main__":
    yaml = YAML()
    yaml.indent(mapping=2, sequence=4, offset=2)
    yaml.width = 200
    pipeline = yaml.load(ROOT / "dvc.yaml")
    for stage in pipeline["stages"].values():
        stage["deps"] = [d for d in stage["deps"] if not d.startswith("lib/")] + modules_of(stage)
    yaml.dump(pipeline, ROOT / "dvc.yaml")
