import pandas as pd
import pytest

from derdispatch.errors import InputError
from derdispatch.files.feeders.opendss import read_feeder
from derdispatch.files.load import load_case, make_case
from helpers import TWO_BUS, write_case

DERS = pd.DataFrame({"name": ["roof"], "bus": "end", "phase": "a", "pv_kva": 50})
# Adds one-phase buses whose names look like numbers, and a bus behind an open switch.
FEEDER = TWO_BUS.replace(
    "set voltagebases",
    """new line.001 bus1=end.1 bus2=001.1 phases=1 r1=0.1 x1=0.1
new line.spur bus1=end.2 bus2=1e3.2 phases=1 r1=0.1 x1=0.1
new line.tie bus1=end bus2=island switch=yes
open line.tie 1
set voltagebases""",
)


@pytest.fixture
def load(tmp_path):
    """Load the small case with other tables, as text or bytes, and further keys."""

    def load(ders=None, profiles=None, keys=""):
        path = write_case(tmp_path, FEEDER)
        for name, content in {"ders.csv": ders, "profiles.csv": profiles}.items():
            if content is not None:
                data = content.encode() if isinstance(content, str) else content
                (tmp_path / name).write_bytes(data)
        path.write_text(f"feeder: feeder.dss\nders: ders.csv\nprofiles: profiles.csv\n{keys}")
        return load_case(path)

    return load


@pytest.fixture
def faults(load):
    def faults(*args, **kwargs):
        with pytest.raises(InputError) as caught:
            load(*args, **kwargs)
        return caught.value.problems

    return faults


@pytest.fixture(scope="module")
def two_bus(tmp_path_factory):
    (path := tmp_path_factory.mktemp("feeder") / "feeder.dss").write_text(TWO_BUS)
    return read_feeder(path)


@pytest.fixture
def read(tmp_path, monkeypatch, two_bus):
    """A case with one series from this text, and constants for the rest."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("derdispatch.files.load.read_feeder", lambda *_, **__: two_bus)

    def read(text, column="load", series=None, others=None, **keys):
        (tmp_path / "download.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        profiles = {"load": 1, "solar": 0, column: {"file": "download.csv"} | (series or {})}
        return make_case(two_bus.path, DERS, profiles | (others or {}), **keys)

    return read
