"""The time column: its spelling, its zone, and an even step."""

from collections import Counter
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from derdispatch.files.tables.stamps import NO_DATE, has_no_date, parse_stamp
from derdispatch.files.tables.table import Table

HOUR = timedelta(hours=1)
Causes = dict[int, str]  # faults, by row


@dataclass(frozen=True)
class Timeline:
    """Evenly spaced times, at the first one's offset if any, and the table's rows in order."""

    time: pd.DatetimeIndex
    step_hours: float
    order: np.ndarray


def read_timeline(table: Table, zone: ZoneInfo | None) -> Timeline | None:
    """The table's times, or None after recording their faults."""
    cells = _cells(table)
    stamps, causes = _read(cells, zone, day_first=False)
    if not all(cell[:4].isdigit() for cell in cells):
        other, other_causes = _read(cells, zone, day_first=True)
        if not causes and not other_causes and other != stamps:
            row = next(k for k in stamps if stamps[k] != other[k])
            causes[row] = (
                f"'{cells[row]}' is ambiguous: it may be month first or day first;"
                f" write dates year first, as {stamps[row]:%Y-%m-%d} or {other[row]:%Y-%m-%d}"
            )
        elif (-len(other), len(other_causes)) < (-len(stamps), len(causes)):
            stamps, causes = other, other_causes
    table.fault("time", dict(sorted(causes.items())))
    if causes or len(stamps) < 2:
        return None

    notes = table.findings.notes
    order = sorted(stamps, key=stamps.__getitem__)
    if order != list(stamps):
        notes.append(f"{table.source}: the rows were put in order of time")
    first, step = stamps[order[0]], stamps[order[1]] - stamps[order[0]]
    if has_no_date(cells[0]):
        notes.append(f"{table.source}: the times have no date and start on {NO_DATE:%Y-%m-%d}")
    if len({stamp.utcoffset() for stamp in stamps.values()}) > 1:
        notes.append(f"{table.source}: the clocks change; results stay at {first:UTC%z} throughout")
    time = pd.date_range(first, periods=len(order), freq=step)
    return Timeline(pd.DatetimeIndex(time, freq=None), step / HOUR, np.array(order))


def _cells(table: Table) -> list[str]:
    """The time column, joined to a separate column of dates where it has none itself."""
    return [
        f"{date.removesuffix(' 00:00:00')} {time}".strip() if has_no_date(time) else time
        for date, time in zip(table.text("date"), table.text("time"), strict=True)
    ]


def _read(
    cells: list[str], zone: ZoneInfo | None, day_first: bool
) -> tuple[dict[int, datetime], Causes]:
    """Each readable row's time under one order of day and month, and all faults."""
    stamps: dict[int, datetime] = {}
    causes = {}
    previous = None
    for row, cell in enumerate(cells):
        try:
            stamp = parse_stamp(cell, day_first)
            if not 1900 <= stamp.year <= 2200:
                raise ValueError(cell)
        except (ValueError, OverflowError):
            cause = f"'{cell}' is not a date and time such as 2026-04-03 13:00"
            causes[row] = cause if cell else "is empty"
            continue
        if zone is not None:
            if stamp.tzinfo is None and _is_skipped(stamp, zone):
                causes[row] = f"{stamp} does not exist in {zone.key}, whose clocks skip it"
                continue
            stamp = _localise(stamp, zone, previous)
        if previous is not None and (stamp.tzinfo is None) != (previous.tzinfo is None):
            causes[row] = "some times have a zone and some do not; give it to all or to none"
            continue
        if previous is not None and has_no_date(cell):  # such times run on past midnight
            stamp += timedelta(days=max(0, (previous - stamp + 12 * HOUR).days))
        stamps[row] = previous = stamp
    return stamps, causes | _spacing_faults(stamps)


def _is_skipped(stamp: datetime, zone: ZoneInfo) -> bool:
    before, after = (stamp.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    return before > after


def _localise(stamp: datetime, zone: ZoneInfo, previous: datetime | None) -> datetime:
    """The time at the zone's offset. A repeated hour is its second pass once the first is over."""
    local = stamp.replace(tzinfo=zone) if stamp.tzinfo is None else stamp.astimezone(zone)
    if stamp.tzinfo is None and previous is not None and local.timestamp() <= previous.timestamp():
        local = local.replace(fold=1)
    # Python subtracts two times of one named zone by the wall clock, so fix the offset.
    return local.replace(tzinfo=timezone(local.utcoffset() or timedelta()), fold=0)


def _spacing_faults(stamps: dict[int, datetime]) -> Causes:
    pairs = list(pairwise(sorted(stamps, key=stamps.__getitem__)))
    gaps = [stamps[later] - stamps[earlier] for earlier, later in pairs]
    counts = Counter(gap for gap in gaps if gap)
    step = min(counts, key=lambda gap: (-counts[gap], gap), default=HOUR)
    causes = {}
    for (earlier, row), gap in zip(pairs, gaps, strict=True):
        if gap == step or (gap == step * (row - earlier) and row - 1 not in stamps):
            continue  # even, or uneven only because of unreadable rows in between
        stamp = stamps[row]
        if not gap:
            causes[row] = f"{stamp} is a duplicate of an earlier row"
        else:
            causes[row] = (
                f"{'uneven spacing' if gap % step else 'a gap'}: {stamp} comes {_span(gap)} after"
                f" {stamps[earlier]}, and the step is {_span(step)}"
            )
        if gap in (timedelta(), step + HOUR) and _may_be_clock_change(stamp):
            causes[row] += (
                "; if this is a daylight-saving change, name the zone in case.yaml"
                " (timezone: Europe/Berlin) or write each time with its offset"
            )
    return causes


def _may_be_clock_change(stamp: datetime) -> bool:
    in_season = stamp.month in (3, 4, 9, 10, 11)
    return stamp.tzinfo is None and in_season and (stamp.hour <= 4 or stamp.hour == 23)


def _span(gap: timedelta) -> str:
    seconds = gap.total_seconds()
    size, unit = next(
        p for p in ((3600, "h"), (60, "min"), (1, "s")) if p[0] == 1 or seconds % p[0] == 0
    )
    return f"{seconds / size:g} {unit}"
