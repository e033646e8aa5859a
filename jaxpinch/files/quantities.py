"""Numbers and units as people write them in tables."""

import math
import re
from collections.abc import Iterable, Mapping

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
