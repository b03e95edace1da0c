"""The same zone, unit or time in other words gives the same values."""

import numpy as np
import pandas as pd
import pytest

from derdispatch.errors import InputError

NOON = pd.date_range("2026-06-01 12:00", periods=2, freq="15min")
BERLIN = "Europe/Berlin"


def text(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


@pytest.mark.parametrize(
    ("header", "hours"),
    {
        "time +08:00": 8,
        "time_utc_minus_3": -3,
        "time (UTC\u20137)": -7,
        "time (Zulu)": 0,
        "Time (Greenwich Mean Time)": 0,
        "EET time": 3,
        "eet_eest_timestamp": 3,
        "JST datetime": 9,
        "time (America/New York)": -4,
        "Pacific Time": -7,
        "Time (China Standard Time)": 8,
        "Time (Australian Eastern Standard Time)": 10,
        "Time (Local Standard Time)": 1,
        "All times are UTC\ntime": 0,
        "Times in EST\ntime": -5,
        "Load (UTC)\ntime": 0,
        "# saved at time 09:30 in UTC\ntime": 2,
    }.items(),
)
def test_zones(read, header, hours):
    case = read(text(f"{header},load", NOON, [1, 1]), timezone=BERLIN)
    assert case.time[0] == NOON[0].tz_localize("UTC") - pd.Timedelta(hours=hours)


@pytest.mark.parametrize("header", ["time_XYT", "Time (Fiji Standard Time)"])
def test_an_unknown_zone_is_named(read, header):
    case = read(text(f"{header},load", NOON, [1, 1]), timezone=BERLIN)
    assert "was not taken as a zone" in " ".join(case.notes)


@pytest.mark.parametrize(
    ("column", "header", "value"),
    [
        *(("load", f"Use ({unit})", 120) for unit in ("kW-h", "kW·h", "kW hours", "kW-hr")),
        ("load", "Feeder W kWh", 120),
        ("load", "Verbrauch (Kilowattstunden)", 120),
        *(("solar", unit, 1000) for unit in ("ghi_w_m2", "G (Wm-2)", "G (W·m⁻²)", "P (W/kWp)")),
        ("solar", "P (MW/MWp)", 1),
        *(("price", f"p ({unit}/kWh)", 100) for unit in ("GBp", "USc", "c$", "gr", "centavos")),
        *(("price", f"Price ({unit}/kWh)", 1) for unit in ("GBP", "C$")),
        *(("price", name, 1000) for name in ("LMP CT ($/MWh)", "ct_usd_mwh", "Price (EURMWh)")),
    ],
)
def test_units(read, column, header, value):
    case = read(text(f"time,{header}", NOON, [value] * 2), column)
    assert case.column(column) == pytest.approx(1)


@pytest.mark.parametrize("unit", ["1000 kW", "kW x 1000", "0.1 kWh", "kWh/day"])
def test_a_scaled_unit_is_refused(read, unit):
    with pytest.raises(InputError, match="load takes"):
        read(text(f"time,Use ({unit})", NOON, [1, 1]))


STARTS = pd.date_range("2026-06-01", periods=48, freq="h")
ENDS = STARTS + pd.Timedelta("1h")
VALUES = np.arange(48) / 10
CLOSING = STARTS.strftime("%Y-%m-%d,") + ENDS.strftime("%H:%M")


@pytest.mark.parametrize(
    "content",
    [
        text("Date,Time,load", CLOSING, VALUES),
        text("Date,End Time,load", CLOSING[::-1], VALUES[::-1]),
        text("Date,Time,load", STARTS.strftime("%Y%m%d,%H%M"), VALUES),
        text("time,load", STARTS.astype(str) + "-" + ENDS.astype(str), VALUES),
        pd.Series(VALUES, STARTS).to_csv(),
        pd.DataFrame({"time": STARTS, "x": VALUES}).to_csv(),
    ],
    ids=["closing midnight", "newest first", "1300", "two stamps", "no name", "numbered rows"],
)
def test_times(read, content):
    case = read(content, series={"unit": "pu"})
    assert list(case.time) == list(STARTS)
    assert case.column("load") == pytest.approx(VALUES)


@pytest.mark.parametrize(
    "content",
    [
        "time,price\n06:00,0.3\n21:00,0.1",
        text("hour,price", range(24), [0.1] * 6 + [0.3] * 15 + [0.1] * 3),
        text("hour,price", range(1, 25), [0.1] * 6 + [0.3] * 15 + [0.1] * 3),
    ],
    ids=["changes", "from 0", "from 1"],
)
def test_a_daily_tariff(read, content):
    case = read(content, "price", start="2026-06-01", step_minutes=60)
    assert case.column("price") == pytest.approx([0.1] * 6 + [0.3] * 15 + [0.1] * 3)


def test_commas_between_semicolons_are_decimal_marks(read):
    case = read(f"Zeit;kW\n{NOON[0]};120,000\n{NOON[1]};240,000")
    assert case.column("load") == pytest.approx([0.25, 0.5])


@pytest.mark.parametrize("header", ["Demand (kW),solar", "load,pv_kw", "load,solar,load:la (MW)"])
def test_a_column_of_power_under_any_name_is_pointed_to_rated_kw(faults, header):
    ones = [[1, 1]] * len(header.split(","))
    assert "rated_kw" in " ".join(faults(profiles=text(f"time,{header}", NOON, *ones)))


@pytest.mark.parametrize("key", ["soc_start", "initial_soc", "start_soc", "export_price"])
def test_no_hint_leads_to_a_key_of_another_meaning(faults, key):
    assert "did you mean" not in faults(keys=f"{key}: 0.5")[0]
