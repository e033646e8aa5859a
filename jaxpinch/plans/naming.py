"""What the names of layers and of materials usually mean, in the languages that plans often come in."""

import functools
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from jaxpinch.errors import InputError, unknown_name, warn
from jaxpinch.scene import as_material, plain_name

Role = Literal["wall", "column", "glass", "fixture", "door", "fill", "other"]
"""A "fill" is the pattern of walls."""

_PATTERN = r"patt|hatch|schraff"
_NOT_STANDING = (
    r"\btext|\btxt|anno|\bdim|bema(ss|ß)|\bcot(e|a)s?\b|\biden|\bnotes?\b|\btags?\b|label|symb|grid|\bax(is|es)\b|"
    r"achse|raster|ovhd|overhead|\bdemo|title|border|defpoints|\belev(ations?)?\b|\bsect(ions?)?\b|fndn|foundat|"
    r"fundament|\bstem\b|footing|wall (lights|lighting|tiles?|furn\w*|doors?|elec\w*)\b"
)
"""Whatever else a name says."""
_FITTINGS = (
    r"furn|m(o|oe)bel|mobili|\bflor\b|\btiles?\b|pavi?ment|\btrees?\b|plant|\broof|\bdach|ceil|clng|stair|\bstrs\b|"
    r"trepp|\belev|\bsect|\blight|\belec|plumb|\bsite\b"
)
"""Beside a word for walls, these only say which walls."""
_ROLES: dict[Role, str] = {
    "door": r"(?<!in)(?<!out)door|\btu(e)?r(en)?\b|\bport(e|a)s?\b|puerta|\bdeur|двер|门|ドア",
    "glass": r"glaz|\bglas|window|fenster|fenetre|vitr|vidri|vetr|cr(y|i)stal|curtain|\bcwmg\b|"
    r"ventana|finestr|janela|окн|窗|窓",
    "column": r"\bcols?\b|colum|colonn|coluna|pill?ar|pilastr|stu(e)?tze|poteau|kolom|колонн|柱",
    "wall": r"wall|wa(e)?nd|mauer|\bmur(s|o|os|i)?\b|pared|paret|\bmuur|\bmuren|partition|cloison|tabique|\bvagg|"
    r"scian|duvar|стен|перегород|墙|牆|壁|벽",
    "fixture": r"obstacle|\brack|shel(f|v)|\bregal|machin",
    "other": r"\bfloor(s|ing)?$",
}
_MATERIALS = {
    "plasterboard": r"plaster ?board|gypsum|gips|dry ?wall|\bstuds?\b|\bgwb\b|platre|placo|trockenbau|yeso|cartongesso",
    "concrete": r"concre|beton|hormigon|calcestruzzo|\bcmu\b|cement|\bstb\b|бетон|混凝土|コンクリート",
    "brick": r"brick|masonry|ziegel|mauerwerk|kalksand|klinker|brique|ladrillo|matton|tijolo|baksteen|кирпич|砖",
    "glass": r"glas|glaz|verre|vitr|vidri|vetr|cr(y|i)stal|стекл|玻璃|ガラス",
    "plywood": r"plywood|sperrholz",
    "chipboard": r"chipboard|particle ?board|\bosb\b|\bmdf\b|spanplatte",
    "wood": r"wood|timber|holz|\bbois|mader|legno|\bhout|\boak\b|\bpine\b|\bclt\b|дерев|木",
    "marble": r"marble|marmo|marbre|granit|\bstone|naturstein",
    "metal": r"metal|steel|stahl|alumin|\biron\b|acier|acero|acciaio|\bstaal|стал|钢",
}

THICKEST_PARTITION_M = 0.16
SOLID_THROUGH = ("concrete", "brick", "marble")
"""A wall of these is as thick as it is drawn. Others are boards or panes, with their usual thickness."""
_BY_ROLE = {"glass": "glass", "door": "wood", "column": "concrete", "fixture": "metal"}


@functools.lru_cache(maxsize=4096)
def role_of(layer: str) -> Role | None:
    """None for a name that says nothing. What an external reference puts in front does not count."""
    words = _words(re.split(r"\$\d+\$|\|", layer)[-1])
    roles = [role for role, pattern in _ROLES.items() if re.search(pattern, words)]
    if re.search(_NOT_STANDING, words):
        return "other"
    if "wall" in roles:
        return "fill" if re.search(_PATTERN, words) else "glass" if "glass" in roles else "wall"
    return "other" if re.search(f"{_PATTERN}|{_FITTINGS}", words) else next(iter(roles), None)


def material_named(name: str) -> str | None:
    """The material of ITU-R P.2040 that a name suggests. A stud wall is plasterboard, whatever its studs are."""
    if re.search(r"wool|wolle|\bfoam|insulat(ion|ing)$", words := _words(name)):
        return None
    return next((material for material, pattern in _MATERIALS.items() if re.search(pattern, words)), None)


def is_masonry(name: str) -> bool:
    """Not a coat of cement on it."""
    is_coat = re.search(r"plaster|render|stucco|mortar|putz|enduit", _words(name))
    return material_named(name) in ("concrete", "brick") and not is_coat


def _words(name: str) -> str:
    plain = "".join(letter for letter in unicodedata.normalize("NFKD", name) if not "\u0300" <= letter <= "\u036f")
    return re.sub(r"[\W\d_]+", " ", unicodedata.normalize("NFC", plain)).strip().casefold()


class Match(NamedTuple):
    """`setting` is what an obstacle's `material` takes, and `source` is "given", "matched" or "guessed"."""

    setting: Any
    source: str

    def __str__(self) -> str:
        if not isinstance(self.setting, dict):
            return self.setting or "its loss alone"
        return f"{self.setting.get('name', 'your own')}, {100 * self.setting.get('thickness_m', math.nan):.3g} cm"


def match(name: str, role: str, thickness_m: float | None, given: object = None) -> Match:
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


def overrulings(materials: object, names: Iterable[str]) -> dict[str, Any]:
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
