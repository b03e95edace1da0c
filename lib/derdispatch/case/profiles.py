"""The table of profiles."""

import pandas as pd

from derdispatch.case.model import Profiles, Units
from derdispatch.network.feeder import Feeder


def build_profiles(frame: pd.DataFrame, feeder: Feeder, units: Units) -> Profiles:
    """Profiles from a DataFrame with the columns of profiles.csv."""
    time = pd.DatetimeIndex(frame["time"])
    columns = {c: frame[c].to_numpy(float) for c in frame if c != "time"}
    return Profiles(
        time=time,
        step_hours=(time[1] - time[0]).total_seconds() / 3600,
        own_load={c[5:]: v for c, v in columns.items() if c.startswith("load:")},
        own_solar={c[6:]: v for c, v in columns.items() if c.startswith("solar:")},
        **{c: v for c, v in columns.items() if ":" not in c},
    )
