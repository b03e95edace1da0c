"""The table of units, checked against the feeder."""

import numpy as np
import pandas as pd

from derdispatch.case.model import Units
from derdispatch.network.feeder import GROUND, Feeder

DEFAULTS = {
    **dict.fromkeys(["pv_kva", "battery_kva", "battery_kw", "battery_kwh", "soc_min"], 0.0),
    **dict.fromkeys(["soc_max", "eta_charge", "eta_discharge"], 1.0),
    "soc_initial": 0.5,
}


def build_units(frame: pd.DataFrame, feeder: Feeder) -> Units:
    """Units from a DataFrame with the columns of ders.csv."""
    frame = frame.reindex(columns=["name", "bus", "phase", *DEFAULTS])
    buses = tuple(str(bus).lower() for bus in frame.bus)
    plus, minus, owner = [], [], []
    for k, (bus, phase) in enumerate(zip(buses, frame.phase, strict=True)):
        nodes = [feeder.node_index[bus, "abc".index(p) + 1] for p in phase]
        for pair in [nodes] if len(nodes) == 2 else [[n, GROUND] for n in nodes]:
            plus.append(pair[0])
            minus.append(pair[1])
            owner.append(k)
    return Units(
        name=tuple(frame.name),
        bus=buses,
        phase=tuple(frame.phase),
        terminals=feeder.terminals(plus, minus),
        terminal_unit=np.array(owner, dtype=int),
        **{c: frame[c].astype(float).fillna(v).to_numpy() for c, v in DEFAULTS.items()},
    )
