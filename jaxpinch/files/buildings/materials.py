"""A material for each name in a file."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxpinch.errors import InputError, unknown_name, warn
from jaxpinch.files.buildings.naming import material_named
from jaxpinch.scene.materials import as_material, plain_name

THICKEST_PARTITION_M = 0.16
SOLID_THROUGH = ("concrete", "brick", "marble")
"""A wall of these is as thick as it is drawn. Others are boards or panes, with their usual thickness."""
_BY_ROLE = {"glass": "glass", "door": "wood", "column": "concrete", "fixture": "metal"}


class Match(NamedTuple):
    """`setting` is what an obstacle's `material` takes, and `source` is "given", "matched" or "guessed"."""

    setting: Any
    source: str

    def __str__(self) -> str:
        if not isinstance(self.setting, dict):
            return self.setting or "its loss alone"
        return f"{self.setting.get('name', 'your own')}, {100 * self.setting.get('thickness_m', math.nan):.3g} cm"


def match(name: str, role: str, thickness_m: float | None, given: Any = None) -> Match:
    """By the user's word, else by the name, and else by what the thing is and how thick."""
    if given is not None and not isinstance(given, str):
        return Match(given, "given")
    if given is not None:
        material, source = plain_name(given), "given"
    elif (named := material_named(name)) is not None:
        material, source = named, "matched"
    else:
        is_light = thickness_m is not None and thickness_m < THICKEST_PARTITION_M
        material, source = _BY_ROLE.get(role, "plasterboard" if is_light else "concrete"), "guessed"
    if material in SOLID_THROUGH and thickness_m is not None:
        return Match({"name": material, "thickness_m": max(round(thickness_m, 2), 0.01)}, source)
    return Match(material, source)


def overrulings(materials: Any, names: Iterable[str]) -> dict[str, Any]:
    """The user's materials by the file's own spelling of each name, as plain settings."""
    if materials is None:
        return {}
    if not isinstance(materials, Mapping):
        raise InputError(f"materials must be a dict by the names in the file, got {materials!r:.60}")
    known, found = {name.casefold(): name for name in names}, {}
    for name, given in materials.items():
        if str(name).casefold() not in known:
            raise unknown_name("name in materials", name, known.values())
        material = as_material(f"materials[{name!r}]", given)
        fields = {key: value for key, value in vars(material).items() if value is not None} if material else None
        found[known[str(name).casefold()]] = given if isinstance(given, str) else fields
    return found


def warn_of_guesses(path: Path, matches: Mapping[str, Match]) -> None:
    if guessed := [f"{name!r} as {found}" for name, found in matches.items() if found.source == "guessed"]:
        warn(f"{path}: these materials were guessed: {'; '.join(guessed)}. Overrule them with materials")
