"""`dvc repro`, with several stages at once.

Usage: python scripts/repro.py [--force] [--jobs N] [--crowded]

Stages start in the order of dvc.yaml as their inputs become ready. One with `meta: {alone: true}`
has the machine to itself, unless --crowded. A failure holds up only the stages that need it.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import partial

from dvc.repo import Repo


def schedule(
    needs: Mapping[str, set[str]], alone: Collection[str], jobs: int, run: Callable[[str], bool]
) -> list[str]:
    """Run each stage after those that it needs. Returns those that failed or could not start."""
    waiting, done = list(needs), set()
    running: dict[Future[bool], str] = {}
    with ThreadPoolExecutor(jobs) as pool:
        while True:
            for name in [name for name in waiting if needs[name] <= done]:
                exclusive = any(stage in alone for stage in (name, *running.values()))
                if len(running) < (1 if exclusive else jobs):
                    waiting.remove(name)
                    running[pool.submit(run, name)] = name
            if not running:
                return [name for name in needs if name not in done]
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                name = running.pop(future)
                if future.result():
                    done.add(name)


def run_stage(name: str, force: bool) -> bool:
    started = time.perf_counter()
    command = [sys.executable, "-m", "dvc", "--wait-for-lock", "repro", "--single-item", name]
    # The stages say `python`, which must be this one.
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    ended = subprocess.run(
        command + ["--force"] * force,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if ended.returncode or "Warning" in ended.stdout:
        print(ended.stdout, file=sys.stderr)
    outcome = "FAILED" if ended.returncode else "done"
    print(f"{name}: {outcome} after {time.perf_counter() - started:.0f} s", flush=True)
    return not ended.returncode


def reproduce(force: bool, jobs: int, crowded: bool) -> None:
    started = time.perf_counter()
    with Repo() as repo:
        if not force and not repo.status():
            print("Every stage is up to date.")
            return
        stages, graph = repo.index.stages, repo.index.graph
    needs = {stage.name: {before.name for before in graph[stage]} for stage in stages}
    alone = {stage.name for stage in stages if (stage.meta or {}).get("alone") and not crowded}
    print(f"Running {len(needs)} stages, {jobs} at a time.", flush=True)
    if left := schedule(needs, alone, jobs, partial(run_stage, force=force)):
        sys.exit(f"These stages failed, or need one that did: {', '.join(left)}")
    print(f"All stages are done after {(time.perf_counter() - started) / 60:.1f} minutes.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--force", action="store_true", help="also run what is up to date")
    parser.add_argument("--jobs", type=int, default=2, help="stages at once")
    parser.add_argument("--crowded", action="store_true", help="let no stage run alone")
    reproduce(**vars(parser.parse_args()))
