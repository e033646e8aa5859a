"""Find and read a table of labelled columns, however a spreadsheet saved it."""

import csv
import difflib
import io
import itertools
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxpinch.errors import InputError, warn
from jaxpinch.files import limits
from jaxpinch.files.quantities import decimal_marks, parse_quantity
from jaxpinch.files.text import read_text

DELIMITERS = ",;\t|"
HEADER_SEARCH_LINES = 100


class Column(NamedTuple):
    """The names a column may have, and its units. One without units holds labels."""

    names: tuple[str, ...]
    units: Mapping[str, float] | None


class Row(NamedTuple):
    """`values` has only the cells that are not empty."""

    line: int
    values: dict[str, Any]


Places = dict[str, tuple[int, str | None]]
"""Each column's index, and its unit if one is given."""


Records = Iterable[tuple[int, list[str]]]
"""Each row's number and cells."""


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
    text = read_text(path, limits.MAX_CSV_BYTES, legacy_code_pages=True)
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
        if {"x", "y"} <= (named := {match[0] for cell in cells if (match := _identify(cell, columns))}):
            found.append(Table(name, line, cells, named, records))
    return max(found, key=lambda table: len(table.columns), default=None)


def read_rows(table: Table, columns: Mapping[str, Column]) -> list[Row]:
    source, header_line, header, _, records, delimiter = table
    places = _locate(f"{source} {header_line}", header, columns)
    records = [
        (line, cells) for line, cells in filter(_has_contents, records) if line > header_line and cells != header
    ]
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

    return [read_row(line, cells) for line, cells in records]


def _has_contents(record: tuple[int, list[str]]) -> bool:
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


def _identify(title: str, columns: Mapping[str, Column]) -> tuple[str, str | None] | None:
    """The column that a title names, and whatever stands in the place of a unit."""
    title = title.lower().lstrip("#% ")
    bracketed = re.fullmatch(r"(.*?)\s*(?:[(\[]\s*(?:in )?(.*?)\s*[)\]]|/\s*(\S+)| in (\S+))", title)
    words = re.split(r"[\s_.,-]+", bracketed[1] if bracketed else title)
    unit = next((part for part in bracketed.groups()[1:] if part), None) if bracketed else None
    for name, column in columns.items():
        if "".join(words) in column.names:
            return name, unit
        if unit is None and "".join(words[:-1]) in column.names and words[-1] in (column.units or ()):
            return name, words[-1]
    return None


def _locate(where: str, header: list[str], columns: Mapping[str, Column]) -> Places:
    places: Places = {}
    for index, title in enumerate(header):
        if match := _identify(title, columns):
            name, unit = match
            if name in places:
                raise InputError(f"{where}: both {header[places[name][0]]!r} and {title!r} give {name}")
            _require_known_unit(where, title, unit, columns[name])
            places[name] = (index, unit)
    for title in header:
        if not _identify(title, columns) and (meant := _likely_meant(title, columns.keys() - places.keys())):
            warn(f"{where}: the column {title!r} is ignored. If it gives the {meant}, call it {meant!r}")
    return places


def _likely_meant(title: str, absent: Iterable[str]) -> str | None:
    """Other columns are welcome, but a misspelled one would lose its values without a word."""
    words = re.findall(r"[a-z]+", title.lower())
    close = (name for word in words for name in difflib.get_close_matches(word, absent, n=1, cutoff=0.8))
    return next((name for name in close if "weight" not in words), None)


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
