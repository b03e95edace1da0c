"""A table with named columns, whose faults are reported by file, row and column."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd

from derdispatch.errors import InputError
from derdispatch.files.findings import Findings
from derdispatch.files.tables.sheets import HEADER_WITHIN_ROWS, MERGED, Sheet, cell_text, read_sheet
from derdispatch.files.text import listing, nearest
from derdispatch.spelling.numbers import (
    FRACTION,
    MONEY,
    decimal_marks,
    has_thousands_mark,
    parse_number,
)

NO_VALUE = {"", "-", "\u2013", "\u2014", "n/a", "na", "none", "null"}


@dataclass(frozen=True)
class Layout:
    """What a kind of table holds."""

    title: str
    units: Mapping[str, str]  # of each known column; empty for text
    required: tuple[str, ...]
    max_rows: int
    aliases: Mapping[str, str] = field(default_factory=dict)

    def key(self, header: str) -> str:
        """The column's name, whatever its case, spacing or unit in brackets."""
        name, unit = split_unit(header)
        squeezed = re.sub(r"[\s_-]+", "", name).lstrip("#")
        known = {column.replace("_", ""): column for column in self.units} | dict(self.aliases)
        # Other brackets belong to a name, as in 'solar:PV (roof)'.
        return known.get(squeezed, name if unit in ("%", "pu", "p.u.", "kw") else header.lower())

    def count_known(self, headers: list[str]) -> int:
        return len({self.key(header) for header in headers[:200]} & set(self.units))


@dataclass(frozen=True)
class Table:
    source: str
    headers: dict[str, str]  # as written, by key
    columns: dict[str, list[str]]
    row_numbers: list[int]
    separator: str | None
    guessed_encoding: bool
    findings: Findings

    def __len__(self) -> int:
        return len(self.row_numbers)

    def place(self, row: int, key: str) -> str:
        return f"{self.source}, row {self.row_numbers[row]}, column {self.headers.get(key, key)}"

    def fault(self, key: str, causes: Mapping[int, str]) -> None:
        faults = [f"{self.place(row, key)}: {cause}" for row, cause in causes.items()]
        self.findings.add_alike(faults, f"{self.source}, column {self.headers.get(key, key)}")

    def refuse(self, key: str, wrong: np.ndarray, cause: Callable[[int], str]) -> None:
        self.fault(key, {int(row): cause(int(row)) for row in np.flatnonzero(wrong)})

    def note(self, key: str, chosen: np.ndarray, notice: str) -> None:
        if rows := [self.row_numbers[row] for row in np.flatnonzero(chosen)]:
            where = f"{'rows' if len(rows) > 1 else 'row'} {listing(rows)}"
            self.findings.notes.append(f"{self.source}, {where}, column {key}: {notice}")

    def text(self, key: str) -> list[str]:
        return self.columns.get(key, [""] * len(self))

    def is_empty(self, key: str) -> np.ndarray:
        return np.array([cell.lower() in NO_VALUE for cell in self.text(key)], dtype=bool)

    def numbers(self, units: Mapping[str, str]) -> dict[str, np.ndarray]:
        """Columns by key, each in its unit. An empty or faulty cell is NaN."""
        marks = decimal_marks(set(chain.from_iterable(self.text(key) for key in units)))
        if not marks and self.separator == ",":
            # Only a comma has a second meaning here: the file's writer uses decimal points.
            marks = set() if any("," in "".join(self.text(key)) for key in units) else {"."}
        mark = marks.pop() if len(marks) == 1 else None
        return {key: self._numbers(key, unit, mark) for key, unit in units.items()}

    def report_unknown(self, keys: Iterable[str], candidates: Iterable[str]) -> None:
        """A near miss of an absent column is a fault; any other column is left out, aloud."""
        absent = [name for name in candidates if name not in self.columns]
        for key in keys:
            where = f"{self.source}, column {self.headers[key]}"
            if match := nearest(key, absent, cutoff=0.72):
                self.findings.faults.append(f"{where}: is not known; did you mean '{match}'?")
            else:
                self.findings.notes.append(f"{where}: is not known and was not used")

    def _numbers(self, key: str, unit: str, mark: str | None) -> np.ndarray:
        percent = self._is_percent(key, unit)
        values, causes = np.full(len(self), np.nan), {}
        seen: dict[str, float] = {}
        for row, cell in enumerate(self.text(key)):
            try:
                if cell not in seen and cell.lower() not in NO_VALUE:
                    seen[cell] = parse_number(cell, mark, unit, percent)
                values[row] = seen.get(cell, np.nan)
            except ValueError as error:
                causes[row] = "is merged; give each row its value" if cell == MERGED else str(error)
        self.fault(key, causes)
        if grouped := {cell for cell in seen if has_thousands_mark(cell, mark)}:
            rows = np.array([cell in grouped for cell in self.text(key)])
            self.note(key, rows, f"{min(grouped)} was read as {seen[min(grouped)]:g}")
        return values

    def _is_percent(self, key: str, unit: str) -> bool:
        """Whether the header says percent. Any other unit but the column's own is a fault."""
        header = self.headers.get(key, key)
        stated = "" if header.lower() == key else split_unit(header)[1].replace(".", "")
        if unit == FRACTION and stated in ("%", "percent"):
            return True
        if unit == MONEY:
            fits = "mwh" not in stated
        else:
            fits = stated == unit.lower() or (unit == FRACTION and stated in ("-", "fraction"))
        if stated and not fits:
            wanted = {FRACTION: "as a fraction, or in %", MONEY: "for each kWh"}.get(unit)
            self.findings.faults.append(
                f"{self.source}, column {self.headers[key]}:"
                f" give the values {wanted or f'in {unit}'}"
            )
        return False


def split_unit(header: str) -> tuple[str, str]:
    """'Load (%)' as ('load', '%')."""
    header = header.strip().lower()
    match = re.fullmatch(r"(.+?) ?[(\[]([^()\[\]]*)[)\]]", header) if len(header) < 200 else None
    return (match[1], match[2].strip()) if match else (header, "")


def read_table(path: Path, layout: Layout, findings: Findings) -> Table:
    return _table(read_sheet(path, layout.title, layout.count_known), layout, findings)


def frame_table(frame: pd.DataFrame, layout: Layout, findings: Findings) -> Table:
    """A DataFrame, numbered as if it were saved with its header in row 1."""
    headers = [str(column) for column in frame.columns] or list(layout.required)
    rows = (
        ["" if pd.isna(value) else cell_text(value) for value in row]
        for row in frame.itertuples(index=False)
    )
    return _table(Sheet(layout.title, enumerate([headers, *rows], start=1)), layout, findings)


def _table(sheet: Sheet, layout: Layout, findings: Findings) -> Table:
    source, rows = sheet.source, iter(sheet.rows)
    top = list(islice(rows, HEADER_WITHIN_ROWS))
    counts = [layout.count_known(cells) for _, cells in top]
    if max(counts, default=0) < 2:
        found = f"its first row is '{listing(top[0][1])[:80]}'" if top else "it is empty"
        raise InputError(f"{source}: has no header with {', '.join(layout.required)}; {found}")
    at = counts.index(max(counts))
    header_row, header = top[at]
    if above := [number for number, cells in top[:at] if sum(map(bool, cells)) > 2]:
        findings.notes.append(f"{source}, row {listing(above)}: is above the header, and not used")
    width = max(k for k, name in enumerate(header) if name) + 1

    body, faults = [], []
    for number, cells in chain(top[at + 1 :], rows):
        is_comment = cells[0].startswith("#") and (cells[0][1:2] == " " or not any(cells[1:]))
        if is_comment or cells == header:
            findings.notes.append(f"{source}, row {number}: is a comment or a header, not data")
            continue
        if any(cells[width:]):
            faults.append(
                f"{source}, row {number}: has more cells than the header's {width}"
                + (
                    "; with decimal commas, separate by semicolons"
                    if sheet.separator == ","
                    else ""
                )
            )
        body.append((number, cells + [""] * (width - len(cells))))
        if len(body) > layout.max_rows:
            raise InputError(f"{source}: has more than the limit of {layout.max_rows:,} rows")
    findings.add_alike(faults, source)

    headers: dict[str, str] = {}
    columns = {}
    for k, name in enumerate(header[:width]):
        column, key = [cells[k] for _, cells in body], layout.key(name)
        if not name:
            if any(column):
                findings.notes.append(f"{source}, column {k + 1}: has no name and was not used")
        elif key in headers:
            findings.faults.append(
                f"{source}, row {header_row}: '{name}' repeats the column '{headers[key]}'"
            )
        else:
            headers[key], columns[key] = name, column
    findings.faults += [
        f"{source}, row {header_row}: the column '{key}' is missing"
        for key in layout.required
        if key not in columns
    ]
    if sheet.guessed_encoding:
        findings.notes.append(
            f"{source}: is not UTF-8 and was read as Windows-1252;"
            " if a name looks wrong, save it as UTF-8"
        )
    numbers = [number for number, _ in body]
    return Table(
        source, headers, columns, numbers, sheet.separator, sheet.guessed_encoding, findings
    )
