"""The CSV summary, and the rule that no output replaces other results."""

import csv
import re
from pathlib import Path
from typing import Any

import pandas as pd
import scipy.io

from jaxpinch.errors import InputError
from jaxpinch.study.results import open_results

SUFFIXES = (".nc", ".csv", ".mat")
_MONTHS = "jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|(sept?|nov|dec)(ember)?|oct(ober)?"
NOT_TEXT = re.compile(rf"(true|false|({_MONTHS})[-./ ]*\d[-\d.,/: ]*)\s*", re.IGNORECASE)
"""What starts with a letter and is still converted, such as "Mar-1" or "SEPT2"."""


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


def _as_text(value: Any) -> Any:
    """An apostrophe stops a spreadsheet from reading a label as a formula, a number or a date."""
    is_safe = not isinstance(value, str) or (
        (value[:1].isalpha() or value[:1] == "_") and not NOT_TEXT.fullmatch(value)
    )
    return value if is_safe else f"'{value}"
