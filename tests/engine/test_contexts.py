import pytest

from derdispatch.engine.circuit import Engine
from helpers import TWO_BUS


@pytest.mark.parametrize(
    ("before", "after", "is_reused"),
    [("set defaultbasefrequency=50\n", "", True), ("", "set seasonrating=yes", False)],
)
def test_an_engine_is_used_again_only_as_good_as_new(tmp_path, before, after, is_reused):
    (tmp_path / "first.dss").write_text(before + TWO_BUS + after)
    (tmp_path / "second.dss").write_text(TWO_BUS)
    with Engine(tmp_path / "first.dss") as first:
        context = first.context
    first.close()
    with Engine(tmp_path / "second.dss") as second, Engine(tmp_path / "second.dss") as third:
        assert (second.context is context) == is_reused
        assert third.context is not second.context
        assert second.circuit.Solution.Frequency == 60
        assert second.run("get seasonrating") == "No"
