"""What the titles of a table's columns mean."""

import difflib
import re
from collections.abc import Mapping
from typing import NamedTuple

FILLERS = frozenset(
    "user ue receiver obstacle object pillar column wall box rack shelf desk".split()
    + "index idx id no nr num number name type".split()
)
"""Words that leave a title's meaning as it is, as in "Desk height" and "drop_index"."""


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
