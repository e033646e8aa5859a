"""Tables on the sheets of an Excel workbook. It needs the `excel` extra."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from jaxpinch.errors import InputError, missing_extra, unknown_name
from jaxpinch.files import limits
from jaxpinch.files.text import read_bytes
from .cells import ANGLE, LENGTH, LEVEL, Column
from .tables import HEADER_SEARCH_LINES, Number, Table, find_table, tidy

MOST_COLUMNS = 256
UNSAVED_RESULT = "=formula with no saved result"

Cells = dict[int, list[str]]


def workbook_tables(path: Path, sheet: str | None, columns: Mapping[str, Column]) -> dict[str, Table]:
    """By sheet: the one that is named, or all that are shown and have a table."""
    data = read_bytes(path, limits.MAX_CSV_BYTES)
    if not data.startswith(b"PK"):
        raise InputError(f"{path} is a workbook in the old .xls format, or has a password; save it as plain .xlsx")
    try:
        with warnings.catch_warnings(action="ignore"):  # They are of styles and extensions, which are not read.
            sheets = dict(_sheets(path, data, sheet))
    except (InputError, ModuleNotFoundError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl raise a dozen types for damage.
        raise InputError(f"{path} is a workbook or an archive, but cannot be read as .xlsx: {error}") from None
    tables = {name: find_table(f"{path}, sheet {name!r}, row", rows.items(), columns) for name, rows in sheets.items()}
    if not any(tables.values()):
        raise InputError(f"{path}: no header row with columns x and y in the sheets {', '.join(map(repr, sheets))}")
    return {name: table for name, table in tables.items() if table}


def _sheets(path: Path, data: bytes, wanted: str | None) -> Iterator[tuple[str, Cells]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.MAX_UNPACKED_WORKBOOK_BYTES:
            raise InputError(f"{path} unpacks to more than the limit of {limits.MAX_UNPACKED_WORKBOOK_BYTES >> 20} MiB")
    with missing_extra("excel"):
        from openpyxl.reader.excel import ExcelReader
    # Only the second reading shows a formula whose result was never saved.
    values, formulas = (ExcelReader(io.BytesIO(data), read_only=True, data_only=flag) for flag in (True, False))
    values.read_manifest()
    values.read_workbook()
    listed = list(values.parser.find_sheets())
    parts = {entry.name: relation.target for entry, relation in listed if "chartsheet" not in relation.Type}
    names = [
        entry.name for entry, _ in listed if entry.name in parts and (entry.state == "visible" or wanted is not None)
    ]
    if wanted is not None and not (names := [name for name in names if name.casefold() == str(wanted).casefold()]):
        raise unknown_name(f"sheet of {path}", wanted, parts)
    for name in names:
        # Counted in the text, since parsing a million rows takes minutes.
        texts = values.archive.read(parts[name]).split(b"row>")
        if sum(b"v>" in text or b"is>" in text for text in texts) > limits.MAX_CSV_ROWS + HEADER_SEARCH_LINES:
            raise _too_long(path)
    values.read()
    formulas.read()
    for name in names:
        rows = _cells(path, values.wb[name], formulas.wb[name])
        yield name, _with_merged_cells(rows, values.archive.read(parts[name]))


def _cells(path: Path, *readings: Any) -> Cells:
    for sheet in readings:
        sheet.reset_dimensions()  # Some programs state a wrong size, and the rest would be cut off.
    rows = {}
    for line, (results, formulas) in enumerate(zip(*(sheet.iter_rows() for sheet in readings), strict=True), 1):
        if any(cells := list(map(_text, results[:MOST_COLUMNS], formulas))):
            rows[line] = cells
        if line > 2 * limits.MAX_CSV_ROWS:
            raise _too_long(path)
    return rows


def _too_long(path: Path) -> InputError:
    return InputError(f"{path} has more than the limit of {limits.MAX_CSV_ROWS:,} rows")


def _text(cell: Any, as_written: Any) -> str:
    if cell.value is None:
        return UNSAVED_RESULT if as_written.data_type == "f" and cell.data_type == "n" else ""
    if type(cell.value) not in (int, float):
        return tidy(str(cell.value))
    # A format such as 0 "mm" shows a unit, and the reader of the sheet believes it.
    shown = "".join(map("".join, re.findall(r'"([^"]*)"|\\(.)', cell.number_format.partition(";")[0]))).strip().lower()
    return Number(repr(cell.value).removesuffix(".0") + shown * (shown in LENGTH | ANGLE | LEVEL))


def _with_merged_cells(rows: Cells, xml: bytes) -> Cells:
    """A value that is merged down a column is stored in the first of its rows alone."""
    from openpyxl.utils import range_boundaries

    for reference in re.findall(rb"""mergeCell ref=["']([A-Z]+\d+:[A-Z]+\d+)""", xml):
        column, first, _, last = range_boundaries(reference.decode())
        top = rows.get(first, [])
        if column <= len(top) and (value := top[column - 1]):
            for cells in filter(None, map(rows.get, range(first + 1, min(last, next(reversed(rows))) + 1))):
                cells += [""] * (column - len(cells))
                cells[column - 1] = value
    return rows
