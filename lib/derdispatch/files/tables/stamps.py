"""One date and time, in any common spelling."""

import re
from contextlib import suppress
from datetime import datetime, timedelta, timezone

NO_DATE = datetime(2000, 1, 1)  # the day of a time that has none
EXCEL_EPOCH = datetime(1899, 12, 30)
MONTHS = (
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
)  # fmt: skip
# Hours east of UTC. Names with several meanings, such as IST, are left out.
ZONES = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1,
    "mesz": 2, "eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13,
    "est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_CLOCK = re.compile(
    r"(?:^|(?<=[\st,_]))(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>[a-z]{1,4})?"
    r" ?(?:(?P<sign>[+-])(?P<zone_hours>\d{1,2}):?(?P<zone_minutes>\d\d)?)?$"
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")


def has_no_date(cell: str) -> bool:
    return _CLOCK.match(cell.lower()) is not None


def parse_stamp(cell: str, day_first: bool) -> datetime:
    """The time in the cell, with its offset if it has one, or a ValueError.

    `day_first` tells 03/04/2026 apart. Dates with points are day first wherever they are used.
    """
    with suppress(ValueError):
        return datetime.fromisoformat(cell)
    text = _WEEKDAY.sub("", cell.lower())
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", text):  # Excel's count of days, 1954 to 2119
        return EXCEL_EPOCH + timedelta(seconds=round(float(text.replace(",", ".")) * 86400))
    clock = _CLOCK.search(text)
    if clock is None:
        return _date(text, day_first)
    day = re.sub(r"(?<=\d)t$| at $", "", text[: clock.start()]).strip(" ,_")
    hour, minute = int(clock["hour"]), int(clock["minute"])
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"]:
        if not 1 <= hour <= 12:
            raise ValueError(cell)
        hour = hour % 12 + 12 * (clock["half"] == "p")
    since_midnight = timedelta(hours=hour, minutes=minute, seconds=second)
    if minute > 59 or second >= 60 or since_midnight > timedelta(days=1):  # meters write 24:00
        raise ValueError(cell)
    stamp = (_date(day, day_first) if day else NO_DATE) + since_midnight
    return stamp.replace(tzinfo=_offset(clock))


def _offset(clock: re.Match[str]) -> timezone | None:
    if clock["sign"]:
        offset = timedelta(hours=int(clock["zone_hours"]), minutes=int(clock["zone_minutes"] or 0))
        return timezone(offset if clock["sign"] == "+" else -offset)
    if clock["zone"] is None:
        return None
    if clock["zone"] not in ZONES:
        raise ValueError(clock["zone"])
    return timezone(timedelta(hours=ZONES[clock["zone"]]))


def _date(text: str, day_first: bool) -> datetime:
    parts = re.split(r"[\s,./-]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text).rstrip("."))
    first, second, third = parts  # any other count is a ValueError too
    if len(first) == 4 and first.isdigit():
        year, month, day = parts
    elif second.isalpha() or (first.isdigit() and (day_first or "." in text)):
        day, month, year = parts
    else:
        month, day, year = first, second, third
    if len(year) not in (2, 4) or max(len(day), len(month) * month.isdigit()) > 2:
        raise ValueError(text)
    named = [k for k, name in enumerate(MONTHS, start=1) if name.startswith(month)]
    number = named[0] if named and len(month) > 2 else int(month)
    return datetime(int(year) + 2000 * (len(year) == 2), number, int(day))
