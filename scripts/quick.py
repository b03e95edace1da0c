"""Run the whole pipeline at the scale of params.quick.yaml, in a copy of the project.

Usage: python scripts/quick.py FOLDER
"""

import shutil
import subprocess
import sys
from pathlib import Path

import yaml

ROOT = Path(__file__).resolve().parent.parent


def copy_project(folder: Path) -> None:
    """Make `folder` a DVC project of its own, with the inputs and none of the committed results."""
    skipped = shutil.ignore_patterns("__pycache__", ".ipynb_checkpoints", "executed")
    for name in ("data", "lib", "notebooks", "scripts"):
        shutil.copytree(ROOT / name, folder / name, ignore=skipped, dirs_exist_ok=True)
    for name in ("dvc.yaml", ".dvcignore"):
        shutil.copy(ROOT / name, folder)
    (folder / "figures").mkdir(exist_ok=True)
    shutil.copy(ROOT / "figures" / "README.md", folder / "figures")
    (folder / ".dvc").mkdir(exist_ok=True)
    config = (ROOT / ".dvc" / "config").read_text().replace("[core]", "[core]\n    no_scm = true")
    (folder / ".dvc" / "config").write_text(config)

    params = yaml.safe_load((ROOT / "params.yaml").read_text())
    for section, changes in yaml.safe_load((ROOT / "params.quick.yaml").read_text()).items():
        if unknown := changes.keys() - params[section].keys():
            sys.exit(f"params.quick.yaml: {section} has no {', '.join(unknown)} in params.yaml")
        params[section] |= changes
    (folder / "params.yaml").write_text(yaml.safe_dump(params, sort_keys=False))


def run_dvc(folder: Path, *commands: list[str]) -> None:
    """Run DVC commands side by side."""
    dvc = [sys.executable, "-m", "dvc", "--wait-for-lock"]
    running = [subprocess.Popen([*dvc, *words], cwd=folder) for words in commands]
    codes = [process.wait() for process in running]
    if any(codes):
        sys.exit(f"`dvc {commands[0][0]}` failed in {folder}")


def reproduce(folder: Path) -> None:
    """At this scale start-up outweighs solving, so two stages run at once in place of Dask."""
    stages = yaml.safe_load((folder / "dvc.yaml").read_text())["stages"]
    solving = [name for name, stage in stages.items() if "studies" in stage["cmd"]]
    notebooks = [name for name in stages if name not in solving and "metrics" not in stages[name]]
    for group in (solving, notebooks):
        run_dvc(folder, *(["repro", "--single-item", *group[lane::2]] for lane in (0, 1)))
    run_dvc(folder, ["repro"])
    run_dvc(folder, ["status", "--quiet"])


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    copy_project(folder)
    reproduce(folder)
    print(
        f"\nThe small-scale run is done. Start at {folder}/figures/README.md, or read the notebooks"
        f"\nin {folder}/notebooks/executed. The results at the paper's scale are in figures/."
    )
