"""The methods by name. Each is imported only when asked for, since their solvers load slowly."""

from importlib import import_module
from time import perf_counter

import xarray as xr

from derdispatch.errors import InputError
from derdispatch.model.case import Case
from derdispatch.model.dispatch import Method
from derdispatch.planning.judge import to_dataset

METHODS = {
    "certified": ("derdispatch.methods.certified.method", "Certified"),
    "socp-nlp": ("derdispatch.methods.paper.socp_nlp", "SocpNlp"),
    "nlp": ("derdispatch.methods.nlp.coupled", "CoupledNlp"),
}


def make_method(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"unknown method {name!r}; the methods are {', '.join(METHODS)}")
    module, attribute = METHODS[name]
    return getattr(import_module(module), attribute)()


def solve(case: Case, method: str = "certified") -> xr.Dataset:
    """Dispatch one horizon, and replay the answer in the power flow.

    `method` is `certified`, `socp-nlp` or `nlp`. Read the result's `status` attribute before
    using it: an infeasible case gives its least-violating dispatch, and a failed one no usable one.
    """
    return solve_with(make_method(method), case)


def solve_with(method: Method, case: Case) -> xr.Dataset:
    """As `solve`, with a method that may keep its model and its last answer between calls."""
    started = perf_counter()
    result = to_dataset(case, method.solve(case))
    result.attrs["solve_seconds"] = perf_counter() - started
    return result
