"""What a table's cells mean: numbers and units as people write them, and the titles of columns."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

LENGTH = (
    dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0)
    | dict.fromkeys(("cm", "centimeters", "centimetres"), 0.01)
    | dict.fromkeys(("mm", "millimeters", "millimetres"), 0.001)
    | dict.fromkeys(("ft", "foot", "feet"), 0.3048)
    | dict.fromkeys(("in", "inch", "inches"), 0.0254)
    | {"dm": 0.1, "km": 1000.0}
)
ANGLE = dict.fromkeys(("deg", "degree", "degrees", "°"), 1.0) | dict.fromkeys(("rad", "radians"), 180 / math.pi)
LEVEL = {"db": 1.0}

_CELL = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?[.,]?)(?P<exponent>e[+-]?\d+)? ?(?P<unit>[a-z°]*)"
)
_COULD_BE_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")

FILLERS = frozenset(
    "user ue receiver obstacle object pillar column wall box rack shelf desk".split()
    + "index idx id no nr num number name type".split()
)
"""Words that leave a title's meaning as it is, as in "Desk height" and "drop_index"."""


def _match(cell: str) -> re.Match[str] | None:
    return _CELL.fullmatch(cell.lower().replace("\u2212", "-").replace("\u2019", "'").lstrip("'"))


def _certain_mark(digits: str) -> str | None:
    """The decimal mark, if this number alone shows which it is."""
    marks = [character for character in digits if character in ".,"]
    if not marks or _COULD_BE_GROUPED.fullmatch(digits):
        return None
    return marks[-1] if marks.count(marks[-1]) == 1 else {".": ",", ",": "."}[marks[-1]]


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that a file's numbers are seen to use."""
    matches = (_match(cell) for cell in cells if "." in cell or "," in cell)
    return {mark for match in matches if match and (mark := _certain_mark(match["digits"]))}


def parse_quantity(cell: str, units: Mapping[str, float], header_unit: str | None, marks: set[str]) -> float:
    """The cell's value in base units, given the file's decimal `marks`. Raises ValueError with the cause."""
    match = _match(cell)
    if match is None:
        raise ValueError("is not a number")
    digits, unit = match["digits"], match["unit"] or header_unit
    if unit is not None and unit not in units:
        raise ValueError(f"has the unknown unit {unit!r}")
    if unit and header_unit and units[unit] != units[header_unit]:
        raise ValueError(f"is in {unit}, but the header says {header_unit}")
    mark = _certain_mark(digits)
    if _COULD_BE_GROUPED.fullmatch(digits):
        if len(marks) != 1:
            plain = digits[:-4] + digits[-3:]
            raise ValueError(f"could mean {digits[:-4]}.{digits[-3:]} or {plain}; write {digits}0 or {plain}")
        (mark,) = marks
    whole, _, fraction = digits.partition(mark or ".")
    if not re.fullmatch(r"\d*|\d{1,3}([.,' ]\d{3})+", whole) or not re.fullmatch(r"\d*", fraction):
        raise ValueError("is not a number")
    whole = re.sub(r"\D", "", whole)
    value = float(f"{match['sign']}{whole}.{fraction}{match['exponent'] or ''}")
    if not math.isfinite(value):
        raise ValueError("is too large")
    # Rounded, so that 115 cm is the same float as 1.15 m.
    return value if unit is None or units[unit] == 1 else float(f"{value * units[unit]:.15g}")


class Column(NamedTuple):
    """The names a column may have, and its units. One without units holds labels.

    A title with one of the words in `hints` may mean this column, and may not.
    """

    names: tuple[str, ...]
    units: Mapping[str, float] | None
    hints: tuple[str, ...] = ()


def identify(title: str, columns: Mapping[str, Column]) -> tuple[str, str | None] | None:
    """The column that a title names, and whatever stands in the place of a unit."""
    title = title.lower().strip("#%: ")
    bracketed = re.fullmatch(r"(.*?)\s*(?:[(\[]\s*(?:in )?(.*?)\s*[)\]]|/\s*(\S+)| in (\S+))", title[:200])
    words = [word for word in re.split(r"[\s_.,-]+", bracketed[1] if bracketed else title) if word not in FILLERS]
    unit = next((part for part in bracketed.groups()[1:] if part), None) if bracketed else None
    for name, column in columns.items():
        if "".join(words) in column.names:
            return name, unit
        if unit is None and "".join(words[:-1]) in column.names and words[-1] in (column.units or ()):
            return name, words[-1]
    return None


def perhaps_meant(title: str, cells: list[str], absent: Mapping[str, Column]) -> str | None:
    """The absent column that an unknown one may be, by a word or by its unit. One that begins with "note" is none."""
    words = re.findall(r"[^\W\d_]+|°", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", title).lower())
    if not words or words[0].startswith("note") or not any(cells):
        return None
    has_numbers = any(re.match(r"[-+.,]?\d", cell) for cell in cells)
    units = {*words[1:][-1:], *re.findall(r"[a-z°]+(?=[)\]]?$)", cells[0].lower())}
    by_unit = None
    for name, column in absent.items():
        # Labels that never repeat, such as the times of a survey, group no rows.
        if not (has_numbers if column.units else name == "material" or 1 < len(set(cells)) < len(cells)):
            continue
        spellings = [one for one in (*column.names, *column.hints) if len(one) > 3]
        for word in (*words, "".join(words)):
            if word in column.hints or (word != "weight" and difflib.get_close_matches(word, spellings, 1, 0.8)):
                return name
        by_unit = by_unit or (name if column.hints and units & set(column.units or ()) else None)
    return by_unit
