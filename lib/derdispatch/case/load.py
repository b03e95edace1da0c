"""From case.yaml and the files that it names to a checked Case."""

from pathlib import Path

import pandas as pd
import yaml

from derdispatch.case.model import Case, Settings
from derdispatch.case.profiles import build_profiles
from derdispatch.case.units import build_units
from derdispatch.network.opendss import read_feeder


def load_case(path: str | Path) -> Case:
    """Read a case."""
    path = Path(path).resolve()
    keys = yaml.safe_load(path.read_text())
    feeder = read_feeder(path.parent / keys.pop("feeder"), keys.pop("controls", "settled"))
    ders = pd.read_csv(path.parent / keys.pop("ders"), dtype={"name": str, "bus": str})
    units = build_units(ders, feeder)
    profiles = build_profiles(pd.read_csv(path.parent / keys.pop("profiles")), feeder, units)
    return Case(feeder, units, profiles, Settings(**keys), path)
