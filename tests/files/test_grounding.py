"""Units on three-wire sections, where no current returns through the ground."""

import pytest

from derdispatch import solve
from derdispatch.app.init.starter import init_case
from derdispatch.errors import InputError
from derdispatch.files.load import load_case
from derdispatch.model.feeder import GROUND
from derdispatch.model.result import dispatch_of, voltage_of
from derdispatch.plants.validate import validate
from helpers import TWO_BUS, make_case, unit

DELTA = TWO_BUS.replace(
    "set voltagebases",
    """new transformer.t buses=[end low] conns=[delta delta] kvs=[4.16 4.16] kvas=[500 500]
new load.d bus1=low.1.2 phases=1 conn=delta kv=4.16 kw=90 kvar=40
set voltagebases""",
)


def test_a_three_phase_unit_is_in_delta_only_where_there_is_no_ground(tmp_path):
    case = make_case(tmp_path, DELTA, [unit("end", "abc"), unit("low", "abc")])
    assert list(case.units.terminals.minus == GROUND) == [True] * 3 + [False] * 3
    assert "in delta" in " ".join(case.notes)
    result = solve(case)
    assert result.attrs["status"] in ("optimal", "feasible")
    assert validate(case, dispatch_of(result), voltage_of(result), "opendss").passed


def test_a_unit_to_a_ground_that_is_not_there_is_refused(tmp_path):
    with pytest.raises(InputError, match="bus low has no ground") as caught:
        make_case(tmp_path, DELTA, [unit("end", "a"), unit("low", "a"), unit("low", "ab")])
    assert len(caught.value.problems) == 1


def test_the_placeholder_avoids_a_wye_load_on_a_delta(tmp_path):
    (tmp_path / "f.dss").write_text(DELTA + "new load.y bus1=low kv=4.16 kw=300 model=2")
    case = load_case(init_case(tmp_path / "f.dss", tmp_path / "study").path)
    assert (case.units.bus, case.units.phase) == (("low",), ("ab",))
