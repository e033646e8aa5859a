"""What the names of layers and of materials usually mean, in the languages that plans often come in."""

import functools
import re
import unicodedata
from typing import Literal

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
