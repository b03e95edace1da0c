import pytest

from derdispatch import solve
from helpers import make_case, unit

PROFILES = {"load": [1.0, 0.6, 0.8], "solar": [0.2, 0.9, 0.0], "price": [0.1, 0.3, 0.2]}


@pytest.fixture(scope="session")
def solved(tmp_path_factory):
    """A small case and its result. Tests must not change either."""
    units = [unit(), unit(phase="b")]
    case = make_case(tmp_path_factory.mktemp("case"), units=units, profiles=PROFILES)
    return case, solve(case)
