"""The CSV summary, and a `.mat` file that MATLAB, Octave and SciPy read alike. No output replaces other results."""

import csv
import re
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
import xarray as xr

from jaxpinch.errors import InputError
from .results import open_results

SUFFIXES = (".nc", ".csv", ".mat")
_MONTHS = "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|(sept?|nov|dec)(ember)?|oct(ober)?"
NOT_TEXT = re.compile(rf"(true|false|({_MONTHS})[-./ ]*\d[-\d.,/: ]*)\s*", re.IGNORECASE)
"""What starts with a letter and is still converted, such as "Mar-1" or "SEPT2"."""

LONGEST_NAME = 63
# Tags and classes of MAT-file level 5.
_INT8, _INT32, _UINT32, _MATRIX, _UTF16, _UTF32 = 1, 5, 6, 14, 17, 18
_CELL, _CHAR = 1, 4


def check_output(path: Path, fingerprint: str, overwrite: bool) -> None:
    """A file may be replaced only on request, or by results of the very same scenario."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: results are saved as {', '.join(SUFFIXES)}")
    if path.is_dir():
        raise InputError(f"{path} is a folder")
    if path.exists() and not overwrite and _stored_fingerprint(path) != fingerprint:
        raise InputError(f"{path} exists and holds other results; choose another name or pass --overwrite")


def _stored_fingerprint(path: Path) -> str | None:
    try:
        if path.suffix.lower() == ".nc":
            with open_results(path) as results:
                return results.attrs["scenario_id"]
        if path.suffix.lower() == ".mat":
            return scipy.io.loadmat(path, variable_names=["scenario_id"])["scenario_id"].item()
        with path.open(encoding="utf-8-sig", newline="") as file:
            (only,) = {row["scenario_id"] for row in csv.DictReader(file)}
        return only.removeprefix("s")
    except Exception:  # Whatever cannot be read is not ours to replace.
        return None


def write_csv(path: Path, summary: pd.DataFrame, fingerprint: str) -> None:
    """With a byte-order mark, without which Excel misreads UTF-8."""
    # The letter keeps a spreadsheet from taking the digest for a number.
    table = summary.map(_as_text).rename(columns=_as_text).assign(scenario_id=f"s{fingerprint}")
    table.to_csv(path, index=False, encoding="utf-8-sig")


def _as_text(value: object) -> object:
    """An apostrophe stops a spreadsheet from reading a label as a formula, a number or a date."""
    is_safe = not isinstance(value, str) or (
        (value[:1].isalpha() or value[:1] == "_") and not NOT_TEXT.fullmatch(value)
    )
    return value if is_safe else f"'{value}"


def write_mat(path: Path, results: xr.Dataset) -> None:
    """Every variable, coordinate and attribute, and `dimensions`, which names each variable's axes."""
    contents = results.attrs | {name: variable.values for name, variable in results.variables.items()}
    names = _identifiers(contents)
    numbers: dict[str, Any] = {}
    texts = []
    for name, values in contents.items():
        if isinstance(values, str):
            texts.append(_characters(values, names[name]))
        elif (kind := np.asarray(values).dtype.kind) in "OUT":
            texts.append(_matrix(_CELL, len(values), names[name], b"".join(map(_characters, values))))
        else:
            # MATLAB rounds all arithmetic on integers.
            numbers[names[name]] = values if kind == "b" else np.asarray(values, np.float64)
    numbers["dimensions"] = {
        name: np.array([names.get(str(axis), axis) for axis in variable.dims], object)
        for name, variable in results.data_vars.items()
    }
    with path.open("wb") as file:
        scipy.io.savemat(file, numbers, long_field_names=True)
        file.writelines(texts)


def _identifiers(names: Iterable[Any]) -> dict[Any, str]:
    """A swept setting may be named after a method's label, which can be any text."""
    found: dict[str, str] = {}
    for name in names:
        plain = re.sub(r"\W", "_", name, flags=re.ASCII)[:LONGEST_NAME]
        found[name] = f"{plain[: LONGEST_NAME - 4]}_{len(found)}" if plain in found.values() else plain
    return found


def _characters(text: str, name: str = "") -> bytes:
    """SciPy writes UTF-8 and counts characters, where Octave counts bytes and cuts the text short.

    With one code unit for each character, all readers agree on the length.
    """
    tag, encoding = (_UTF16, "utf-16") if all(ord(letter) < 2**16 for letter in text) else (_UTF32, "utf-32")
    marked = text.encode(encoding)  # In this machine's byte order, as SciPy's part of the file is.
    return _matrix(_CHAR, len(text), name, _element(tag, marked.removeprefix("".encode(encoding))))


def _matrix(kind: int, length: int, name: str, contents: bytes) -> bytes:
    flags, shape = struct.pack("=II", kind, 0), struct.pack("=ii", min(length, 1), length)
    return _element(
        _MATRIX, _element(_UINT32, flags) + _element(_INT32, shape) + _element(_INT8, name.encode()) + contents
    )


def _element(tag: int, data: bytes) -> bytes:
    return struct.pack("=II", tag, len(data)) + data + bytes(-len(data) % 8)
