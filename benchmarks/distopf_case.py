"""Time distopf on its own IEEE-123 battery case, and print the outcome as JSON."""

import json
import sys
from importlib.metadata import version
from statistics import median
from time import perf_counter

import distopf

STEPS = 24  # all that its schedule has

totals, solves = [], []
for _ in range(3):
    case = distopf.create_case(distopf.CASES_DIR / "csv" / "ieee123_30der_bat", n_steps=STEPS)
    started = perf_counter()
    result = case.run_opf(wrapper="pyomo", objective="substation", solver="highs")
    totals.append(perf_counter() - started)
    solves.append(result.solve_time)
    if not result.converged:
        sys.exit(f"distopf ended with {result.solver_status}")

size = f"{len(case.gen_data)} generators, {len(case.bat_data)} batteries, {STEPS} steps"
described = f"version {version('distopf')} on its IEEE-123 case ({size})"
print(json.dumps({"case": described, "total": median(totals), "solver": median(solves)}))
