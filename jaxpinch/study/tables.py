"""Find and read a table in a CSV file, however a spreadsheet saved it."""

import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxpinch.errors import InputError
from jaxpinch.study import limits
from jaxpinch.study.quantities import decimal_marks, parse_quantity
from jaxpinch.study.text_files import read_text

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


def read_table(path: Path, columns: Mapping[str, Column]) -> list[Row]:
    """The rows under the first line that names columns x and y."""
    text = read_text(path, limits.MAX_CSV_BYTES, legacy_code_pages=True)
    if text.count("\n") > limits.MAX_CSV_ROWS + HEADER_SEARCH_LINES:
        raise InputError(f"{path} has more than the limit of {limits.MAX_CSV_ROWS:,} rows")
    delimiter, header_line, header = _find_header(path, text, columns)
    places = _locate(f"{path}, line {header_line}", header, columns)
    records = [
        (line, cells) for line, cells in _records(path, text, delimiter) if line > header_line and cells != header
    ]
    numeric = [index for name, (index, _) in places.items() if columns[name].units is not None]
    marks = decimal_marks(cells[index] for _, cells in records for index in numeric if index < len(cells))
    # Semicolons are what spreadsheets use where the comma is decimal; points are the rule elsewhere.
    if not marks:
        seen = {mark for _, cells in records for i in numeric if i < len(cells) for mark in ".," if mark in cells[i]}
        marks = seen if seen == ({","} if delimiter == ";" else {"."}) else set()

    def read_row(line: int, cells: list[str]) -> Row:
        if any(cells[len(header) :]):
            hint = " With decimal commas, separate cells by semicolons." if delimiter == "," else ""
            raise InputError(f"{path}, line {line}: {len(cells)} cells under a header of {len(header)}.{hint}")
        values: dict[str, Any] = {}
        for name, (index, unit) in places.items():
            if index < len(cells) and (cell := cells[index]):
                units = columns[name].units
                try:
                    values[name] = cell if units is None else parse_quantity(cell, units, unit, marks)
                except ValueError as error:
                    raise InputError(f"{path}, line {line}: {name} = {cell[:40]!r} {error}") from None
        return Row(line, values)

    return [read_row(line, cells) for line, cells in records]


def _records(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Rows that are neither empty nor comments, with their line numbers."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            cells = [_tidy(cell) for cell in cells]
            is_comment = bool(cells) and re.match(r"#(\s|$)", cells[0]) and not any(cells[1:])
            if any(cells) and not is_comment:
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None


def _tidy(cell: str) -> str:
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell)).strip(" \t\n\u200b\ufeff")


def _find_header(path: Path, text: str, columns: Mapping[str, Column]) -> tuple[str, int, list[str]]:
    found = []
    for delimiter in DELIMITERS:
        for line, cells in itertools.islice(_records(path, text[:65536], delimiter), HEADER_SEARCH_LINES):
            named = [match[0] for cell in cells if (match := _identify(cell, columns))]
            if "x" in named and "y" in named:
                found.append((len(named), -line, delimiter, cells))
    if not found:
        raise InputError(f"{path}: no header row with columns x and y, separated by commas, semicolons or tabs")
    _, line, delimiter, cells = max(found)
    return delimiter, -line, cells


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


def _locate(where: str, header: list[str], columns: Mapping[str, Column]) -> dict[str, tuple[int, str | None]]:
    places: dict[str, tuple[int, str | None]] = {}
    for index, title in enumerate(header):
        if match := _identify(title, columns):
            name, unit = match
            units = columns[name].units
            if name in places:
                raise InputError(f"{where}: both {header[places[name][0]]!r} and {title!r} give {name}")
            if unit is not None and units is not None and unit not in units:
                raise InputError(
                    f"{where}: unknown unit {unit!r} in {title!r}; use {', '.join(list(units)[:1])} or none"
                )
            places[name] = (index, unit)
    return places
