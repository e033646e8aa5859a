"""Find and read a table of labelled columns, however a spreadsheet saved it."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxpinch.errors import InputError
from jaxpinch.files import limits
from jaxpinch.files.text import read_text
from .cells import Column, decimal_marks, identify, parse_quantity, perhaps_meant

DELIMITERS = ",;\t|"
HEADER_SEARCH_LINES = 100
SAMPLED_ROWS = 10_000
_TOTAL = re.compile(
    r"((grand |sub-?)?total(s|e|es)?|sum(me|a|s)?|somme|gesamt\w*|average|mean|итого|合计|合計|σ)( of .*| \(.*\))? ?:?"
)


class Row(NamedTuple):
    """`values` has only the cells that are not empty."""

    line: int
    values: dict[str, Any]


Places = dict[str, tuple[int, str | None]]
"""Each column's index, and its unit if one is given."""


Record = tuple[int, list[str]]
"""A row's number and cells."""
Records = Iterable[Record]


class Number(str):
    """A cell that was stored as a number, so that its decimal mark is a point."""


class Table(NamedTuple):
    """`name` is followed by a row's number in messages. `columns` are those that its header names."""

    name: str
    header_line: int
    header: list[str]
    columns: set[str]
    records: Records
    delimiter: str = ""


def csv_table(path: Path, columns: Mapping[str, Column]) -> Table:
    text = read_text(path, limits.MAX_CSV_BYTES, "cp1252")
    if text.count("\n") > limits.MAX_CSV_ROWS + HEADER_SEARCH_LINES:
        raise InputError(f"{path} has more than the limit of {limits.MAX_CSV_ROWS:,} rows")
    found = [
        table._replace(records=_records(path, text, delimiter), delimiter=delimiter)
        for delimiter in DELIMITERS
        if (table := find_table(f"{path}, line", _records(path, text[:65536], delimiter), columns))
    ]
    if not found:
        raise InputError(f"{path}: no header row with columns x and y, separated by commas, semicolons or tabs")
    return max(found, key=lambda table: (len(table.columns), -table.header_line, table.delimiter))


def find_table(name: str, records: Records, columns: Mapping[str, Column]) -> Table | None:
    """The header is the line near the top that names x, y and the most other columns."""
    found = []
    for line, cells in itertools.islice(filter(_has_contents, records), HEADER_SEARCH_LINES):
        if {"x", "y"} <= (named := {match[0] for cell in cells if (match := identify(cell, columns))}):
            found.append(Table(name, line, cells, named, records))
    return max(found, key=lambda table: len(table.columns), default=None)


def read_rows(table: Table, columns: Mapping[str, Column]) -> list[Row]:
    source, header_line, header, _, records, delimiter = table
    places = _locate(f"{source} {header_line}", header, columns)
    records = [
        (line, cells) for line, cells in filter(_has_contents, records) if line > header_line and cells != header
    ]
    absent = {name: column for name, column in columns.items() if name not in places}
    _refuse_doubtful_columns(f"{source} {header_line}", header, records, absent, columns)
    records = _without_totals(source, records)
    if records and _is_row_of_units(records[0][1], places, columns):
        line, unit_cells = records[0]
        places = _with_units(f"{source} {line}", unit_cells, places, columns)
        records = [(line, cells) for line, cells in records if cells != unit_cells]
    numeric = [index for name, (index, _) in places.items() if columns[name].units is not None]
    texts = [cells[i] for _, cells in records for i in numeric if i < len(cells) and not isinstance(cells[i], Number)]
    # Semicolons are what spreadsheets use where the comma is decimal; points are the rule elsewhere.
    if not (marks := decimal_marks(texts)) and delimiter:
        seen = {mark for cell in texts for mark in ".," if mark in cell}
        marks = seen if seen == ({","} if delimiter == ";" else {"."}) else set()

    def read_row(line: int, cells: list[str]) -> Row:
        if delimiter and any(cells[len(header) :]):
            hint = " With decimal commas, separate cells by semicolons." if delimiter == "," else ""
            raise InputError(f"{source} {line}: {len(cells)} cells under a header of {len(header)}.{hint}")
        values: dict[str, Any] = {}
        for name, (index, unit) in places.items():
            if index < len(cells) and (cell := cells[index]):
                units, its_marks = columns[name].units, {"."} if isinstance(cell, Number) else marks
                try:
                    values[name] = cell if units is None else parse_quantity(cell, units, unit, its_marks)
                except ValueError as error:
                    raise InputError(f"{source} {line}: {name} = {cell[:40]!r} {error}") from None
        return Row(line, values)

    if rows := [read_row(line, cells) for line, cells in records]:
        _refuse_sums(source, rows)
    return rows


def _has_contents(record: Record) -> bool:
    """Whether a row is neither empty nor a comment."""
    cells = record[1]
    return any(cells) and not (re.match(r"#(\s|$)", cells[0]) and not any(cells[1:]))


def _records(path: Path, text: str, delimiter: str) -> Records:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, list(map(tidy, cells))
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None


def tidy(cell: str) -> str:
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip(" \t\n\u200b\ufeff")


def _locate(where: str, header: list[str], columns: Mapping[str, Column]) -> Places:
    places: Places = {}
    for index, title in enumerate(header):
        if match := identify(title, columns):
            name, unit = match
            if name in places:
                raise InputError(f"{where}: both {header[places[name][0]]!r} and {title!r} give {name}")
            _require_known_unit(where, title, unit, columns[name])
            places[name] = (index, unit)
    return places


def _refuse_doubtful_columns(
    where: str, header: list[str], records: list[Record], absent: Mapping[str, Column], columns: Mapping[str, Column]
) -> None:
    """Other columns are welcome, but not one whose values the study may need."""
    for index, title in enumerate(header if absent else ()):
        cells = [cells[index] for _, cells in records[:SAMPLED_ROWS] if index < len(cells)]
        if not identify(title, columns) and (meant := perhaps_meant(title, cells, absent)):
            raise InputError(
                f"{where}: the column {title!r} may give the {meant}. If it does, call it {meant!r}. "
                "If not, begin its title with 'note'"
            )


def _without_totals(source: str, records: list[Record]) -> list[Record]:
    """Rows that say so at the end of the table. Further up, such a word may be a thing's name."""
    is_total = [bool(_TOTAL.fullmatch(next(filter(None, cells)).casefold())) for _, cells in records]
    count = len(records) - sum(1 for _ in itertools.takewhile(bool, reversed(is_total)))
    if any(is_total[:count]):
        raise InputError(f"{source} {records[is_total.index(True)][0]}: this looks like a row of totals; delete it")
    return records[:count]


def _refuse_sums(source: str, rows: list[Row]) -> None:
    """A last row that adds up the rest, and has no label to say so."""
    *above, (line, last) = rows
    if len(above) * len(last) < 6 or any(isinstance(value, str) for value in last.values()):
        return
    for axis in "xy":
        values = [row.values.get(axis, 0) for row in above]
        if not all(values) or not math.isclose(sum(values), last.get(axis, math.nan)):
            return
    raise InputError(f"{source} {line}: x and y are the sums of the rows above. Delete a row of totals, or move it up")


def _require_known_unit(where: str, title: str, unit: str | None, column: Column) -> None:
    if unit is not None and column.units is not None and unit not in column.units:
        raise InputError(f"{where}: unknown unit {unit!r} in {title!r}; use {next(iter(column.units))} or none")


def _unit_in(cells: list[str], index: int) -> str | None:
    """A unit as a row of them has it: `m`, `(m)`, `[mm]` or `in cm`. A dash stands for none."""
    cell = cells[index] if index < len(cells) else ""
    return cell.lower().strip("#%()[]<>/-–—. ").removeprefix("in ") or None


def _is_row_of_units(cells: list[str], places: Places, columns: Mapping[str, Column]) -> bool:
    """It has no number where one belongs, and some known unit."""
    given = [(_unit_in(cells, i), units) for name, (i, _) in places.items() if (units := columns[name].units)]
    return any(unit in units for unit, units in given) and not any(re.search(r"\d", unit or "") for unit, _ in given)


def _with_units(where: str, cells: list[str], places: Places, columns: Mapping[str, Column]) -> Places:
    updated = dict(places)
    for name, (index, in_header) in places.items():
        if (units := columns[name].units) and (unit := _unit_in(cells, index)):
            _require_known_unit(where, name, unit, columns[name])
            if in_header is not None and units[unit] != units[in_header]:
                raise InputError(f"{where}: {name} is in {unit}, but the header says {in_header}")
            updated[name] = (index, unit)
    return updated
