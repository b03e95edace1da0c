"""Time the methods side by side on case HH, and write benchmarks/results.md.

Ours is timed by `solve_seconds`, a baseline by `solver_seconds`. docs/benchmarks.md says why.
"""

import argparse
import importlib.util
import json
import os
import platform
import resource
import subprocess
import sys
import tempfile
import tracemalloc
from collections import defaultdict
from pathlib import Path
from statistics import median
from time import perf_counter

import pandas as pd
import xarray as xr
from threadpoolctl import threadpool_limits

from derdispatch import load_case, solve
from derdispatch.app.examples import load_example, write_example
from derdispatch.app.scenario import paper_case
from derdispatch.model.case import Case
from derdispatch.planning.solve import make_method, solve_with

HERE = Path(__file__).parent
WARM_STEPS = 6
Row = tuple[str, str, str, str]


def checked(result: xr.Dataset, method: str) -> xr.Dataset:
    wanted = ("optimal",) if method == "certified" else ("optimal", "feasible")
    if result.method != method or result.status not in wanted:
        sys.exit(f"{method} ended as {result.method}, {result.status}: {result.notes}")
    return result


def fresh(steps: int) -> Case:
    """Read anew each time, so that no factorisation is left from an earlier solve."""
    return paper_case(minutes=300).with_settings(objective="losses", horizon_steps=steps)


def warm_seconds() -> list[float]:
    case, method, soc, seconds = fresh(30), make_method("certified"), None, []
    for step in range(WARM_STEPS + 1):
        result = checked(solve_with(method, case.window(step, soc)), "certified")
        soc = result.soc_kwh[0].to_numpy()
        seconds.append(result.solve_seconds)
    return seconds[1:]


def peak_megabytes(steps: int) -> float:
    case = fresh(steps)
    tracemalloc.start()
    checked(solve(case), "certified")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(repeats: int) -> dict[str, float]:
    """Medians. Each round runs every method, so that a slow spell of the machine hits them all."""
    for method in ("certified", "nlp", "socp-nlp"):  # load the solvers
        solve(fresh(1), method)
    samples = defaultdict(list)
    for _ in range(repeats):
        samples["cold"] += [checked(solve(fresh(30)), "certified").solve_seconds for _ in range(3)]
        samples["warm"] += warm_seconds()
        samples["long"].append(checked(solve(fresh(300)), "certified").solve_seconds)
        samples["nlp"].append(checked(solve(fresh(30), "nlp"), "nlp").solver_seconds)

        paper, case = make_method("socp-nlp"), load_example("ieee123-hh")
        first = checked(solve_with(paper, case), "socp-nlp")
        second = checked(solve_with(paper, case.window(1, first.soc_kwh[0].to_numpy())), "socp-nlp")
        samples["paper"].append(first.solver_seconds)
        samples["paper_build"].append(first.build_seconds)
        samples["paper_step"].append(second.solve_seconds)
    return {name: median(values) for name, values in samples.items()}


def ratio(what: str, a: float, b: float, unit: str, target: float, at_least: bool) -> Row:
    met = a / b >= target if at_least else a / b <= target
    wanted = f"{'at least' if at_least else 'at most'} {target:g}x: {'met' if met else 'MISSED'}"
    return what, f"{a:.3g} {unit} / {b:.3g} {unit}", f"{a / b:.1f}x", wanted


def command_seconds(repeats: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = write_example("ieee123-hh", Path(folder) / "case")
        command = [
            sys.executable,
            "-m",
            "derdispatch",
            "solve",
            str(path),
            "--out",
            f"{folder}/out",
        ]
        seconds = []
        for _ in range(repeats):
            started = perf_counter()
            subprocess.run(command, check=True, capture_output=True)
            seconds.append(perf_counter() - started)
    return median(seconds)


def peak_rss_gigabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def large_case(path: Path) -> Row:
    case = load_case(path)
    result = checked(solve(case), "certified")
    size = f"{case.feeder.size} nodes, {len(case.units)} units, {case.steps} steps"
    measured = f"{result.solve_seconds:.3g} s, gap {result.gap_percent:.1g} %"
    return f"Certified on {case.feeder.name} ({size})", measured, "", ""


def distopf(python: str | None) -> Row:
    what = "distopf (a linear model; Pyomo and HiGHS)"
    if python is None and importlib.util.find_spec("distopf") is None:
        return what, "not installed", "", ""
    command = [python or sys.executable, str(HERE / "distopf_case.py")]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    run = json.loads(output.splitlines()[-1])
    return f"{what}, {run['case']}", f"{run['total']:.3g} s, {run['solver']:.3g} s solving", "", ""


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.machine())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--case", type=Path, help="also time this case.yaml, once")
    parser.add_argument("--distopf-python", help="an interpreter that has distopf installed")
    options = parser.parse_args()

    with threadpool_limits(limits=1):
        t = measure(options.repeats)
        memory = peak_megabytes(300), peak_megabytes(30)
        rows = [
            ratio("Ipopt on the coupled NLP / certified", t["nlp"], t["cold"], "s", 10, True),
            ratio("The paper's SOCP-NLP / certified", t["paper"], t["cold"], "s", 15, True),
            ratio("The paper's SOCP-NLP / a warm step", t["paper"], t["warm"], "s", 40, True),
            ratio("Certified, 300 steps / 30: time", t["long"], t["cold"], "s", 12, False),
            ratio("Certified, 300 steps / 30: memory", *memory, "MB", 12, False),
            ("The paper's SOCP-NLP: building, once", f"{t['paper_build']:.3g} s", "", ""),
            ("The paper's SOCP-NLP: a whole receding step", f"{t['paper_step']:.3g} s", "", ""),
            (
                "`derdispatch solve`, start to exit",
                f"{command_seconds(options.repeats):.3g} s",
                "",
                "",
            ),
            *([large_case(options.case)] if options.case else []),
            ("Peak memory of this whole run", f"{peak_rss_gigabytes():.2g} GB", "", ""),
            distopf(options.distopf_python),
        ]
    table = pd.DataFrame(rows, columns=["what", "measured", "ratio", "target"])
    text = (
        "# Benchmark results\n\nWritten by `make bench`; [the method](../docs/benchmarks.md). "
        f"IEEE-123 case HH with 30 steps unless stated, medians of {options.repeats} rounds. "
        f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}.\n\n"
        f"{table.to_markdown(index=False)}\n"
    )
    (HERE / "results.md").write_text(text)
    print(text)


if __name__ == "__main__":
    main()
