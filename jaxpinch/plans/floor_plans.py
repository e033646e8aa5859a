"""A user's own obstacles and users, from CSV files, workbooks and drawings."""

import math
import os
import pkgutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydantic

from jaxpinch.errors import InputError, unknown_name, warn
from jaxpinch.files.text import WORKBOOK_SIGNATURES, first_bytes
from jaxpinch.files.validation import explain
from jaxpinch.scene import ITU_MATERIALS, MAX_OBSTACLES, Drops, Shapes, plain_name
from jaxpinch.scene.others import by_name
from jaxpinch.scene.sampling import MAX_USERS
from .cells import ANGLE, LENGTH, LEVEL, Column
from .naming import material_named
from .rows import ObstacleRow, UserList, build_drops, build_obstacles, with_others
from .tables import Row, Table, csv_table, read_rows
from .workbooks import workbook_tables

DRAWING_SUFFIXES = (".dxf", ".dwg")
MODEL_SUFFIXES = (".ifc", ".ifczip")
SHAPE_COLUMNS = {"radius", "diameter", "length", "width", "polygon"}


def _coordinate(axis: str) -> Column:
    words = ("center", "centre", "pos", "position", "coordinate")
    return Column((axis, *(axis + word for word in words), *(word + axis for word in words)), LENGTH)


def _hints(words: str) -> tuple[str, ...]:
    return tuple(words.split())


_PLACE = {"x": _coordinate("x"), "y": _coordinate("y")}
_HEIGHTS = ("height", "heights", "h", "ht", "hgt")
_HEIGHT_HINTS = _hints("h z top tall high elevation altitude höhe hoehe hauteur altura altezza hoogte высота 高度")
OBSTACLE_COLUMNS = _PLACE | {
    "height": Column((*_HEIGHTS, "sizez"), LENGTH, _HEIGHT_HINTS),
    "angle": Column(
        ("angle", "rotation", "rotationangle", "orientation", "rot", "yaw"),
        ANGLE,
        _hints("rot yaw theta θ phi turn heading bearing azimuth direction winkel drehung угол 角度"),
    ),
    "loss": Column(
        ("loss", "penetrationloss", "attenuation"), LEVEL, _hints("att atten db dämpfung perte pérdida затухание 损耗")
    ),
    "radius": Column(("radius", "r", "radii"), LENGTH),
    "diameter": Column(("diameter",), LENGTH),
    "length": Column(("length", "sizex", "l"), LENGTH),
    "width": Column(("width", "sizey", "w"), LENGTH),
    "polygon": Column(("polygon", "outline", "polygonid"), None),
    "material": Column(
        ("material", "materials"), None, _hints("mat madeof construction werkstoff baustoff материал 材料")
    ),
    "material thickness": Column(("materialthickness", "slabthickness"), LENGTH, ("thickness",)),
}
USER_COLUMNS = _PLACE | {
    "height": Column((*_HEIGHTS, "z"), LENGTH, _HEIGHT_HINTS),
    "drop": Column(
        ("drop", "drops", "dropid", "dropno", "dropindex", "dropnumber"),
        None,
        _hints("trial run snapshot realisation scenario scene episode frame sample seed iteration step time t"),
    ),
}


class Plan(NamedTuple):
    """A drawing also has its `extent_m`, as x and y of two corners, and may be `enclosed` by walls along it.

    The polygons of `outside` fill what its outer wall leaves of the extent.
    """

    rows: list[ObstacleRow]
    extent_m: tuple[float, float, float, float] | None = None
    enclosed: bool = False
    outside: Sequence[ObstacleRow] = ()


def read_plan(path: Path, layers: object = None, units: str | None = None, sheet: str | None = None) -> Plan:
    if is_model(path):
        raise InputError(f"{path} is an IFC model. Read it with load_plan or, in a scenario, as plan")
    if is_drawing(path):
        if sheet is not None:
            raise InputError(f"{path} is a drawing, which has no sheets; choose by layers")
        return Plan(*pkgutil.resolve_name("jaxpinch.plans.drawings.plan:read_drawing")(path, layers, units))
    if layers is not None or units is not None:
        raise InputError(
            f"layers and units are for DXF drawings. {path} is a table: give units in its header, as x (mm)"
        )
    table = _table(path, sheet, of_obstacles=True)
    rows = _obstacle_rows(table.name, read_rows(table, OBSTACLE_COLUMNS))
    if len(rows) > MAX_OBSTACLES:
        raise InputError(f"{path} has {len(rows):,} obstacles; the limit is {MAX_OBSTACLES:,}")
    if not rows:
        warn(f"{path} has no obstacles under its header, so the room is empty")
    return Plan(rows)


def is_drawing(path: Path) -> bool:
    return path.suffix.lower() in DRAWING_SUFFIXES or _signature(path).startswith((b"AC10", b"AutoCAD Binary"))


def is_model(path: Path) -> bool:
    return path.suffix.lower() in MODEL_SUFFIXES or _signature(path).startswith(b"ISO-1030")


def _signature(path: Path) -> bytes:
    """A pipe can be read only once, so it is taken for text."""
    return first_bytes(path) if path.is_file() else b""


def _table(path: Path, sheet: str | None, *, of_obstacles: bool) -> Table:
    """A workbook may hold both: its obstacles are on the sheet that has their sizes, and its users on another."""
    if not _signature(path).startswith(WORKBOOK_SIGNATURES):
        if sheet is not None:
            raise InputError(f"{path} is not a workbook, so it has no sheet {sheet!r}")
        return csv_table(path, OBSTACLE_COLUMNS if of_obstacles else USER_COLUMNS)
    tables = workbook_tables(path, sheet, OBSTACLE_COLUMNS | USER_COLUMNS)
    fitting = {name: one for name, one in tables.items() if bool(one.columns & SHAPE_COLUMNS) == of_obstacles} or tables
    if len(fitting) > 1:
        raise InputError(f"{path} has a table on each of the sheets {', '.join(map(repr, fitting))}; name one as sheet")
    return next(iter(fitting.values()))


def _obstacle_rows(source: str, table: list[Row]) -> list[ObstacleRow]:
    """Rows with one label under `polygon`, and no size, are the vertices of one outline."""
    shapes: dict[object, Row] = {}
    for line, values in table:
        if "material" in values:
            values["material"] = _material(f"{source} {line}", values["material"])
        if "diameter" in values:
            radius = values.pop("diameter") / 2
            if not math.isclose(values.setdefault("radius", radius), radius):
                raise InputError(f"{source} {line}: the radius and the diameter disagree")
        if (label := values.pop("polygon", None)) is None or values.keys() & SHAPE_COLUMNS:
            shapes[line] = Row(line, values)
            continue
        if missing := {"x", "y"} - values.keys():
            raise InputError(f"{source} {line}: {min(missing)} is missing")
        outline = shapes.setdefault(label.casefold(), Row(line, {"vertices": []})).values
        outline["vertices"].append([values.pop("x"), values.pop("y")])
        for name, value in values.items():
            if outline.setdefault(name, value) != value:
                raise InputError(f"{source} {line}: polygon {label!r} has another {name} further up")
    rows = []
    for label, (line, values) in shapes.items():
        if len(values.get("vertices", ())) == 1:
            raise InputError(f"{source} {line}: polygon {label!r} has one vertex; give each a row with the same label")
        if (thickness_m := values.pop("material thickness", None)) is not None:
            if "material" not in values:
                raise InputError(f"{source} {line}: a material thickness needs a material")
            values["material"] = {"name": values["material"], "thickness_m": thickness_m}
        try:
            rows.append(ObstacleRow(**values))
        except pydantic.ValidationError as error:
            raise InputError(f"{source} {line}: {explain(error, ObstacleRow)}") from None
    return rows


def _material(where: str, name: str) -> str:
    """One of ITU-R P.2040, or another word for it, as on a drawing's layer."""
    known = {known.replace("_", ""): known for known in ITU_MATERIALS}
    if material := known.get(plain_name(name).replace("_", "")) or material_named(name):
        return material
    raise InputError(f"{where}: {unknown_name('material', name, ITU_MATERIALS)}. An empty cell gives the default")


def read_user_list(path: Path, sheet: str | None = None) -> UserList:
    found = _table(path, sheet, of_obstacles=False)
    table, source = read_rows(found, USER_COLUMNS), found.name
    if not table:
        raise InputError(f"{path} has no users under its header")
    needed = ["x", "y", *(name for name in ("height", "drop") if any(name in row.values for row in table))]
    by_drop: dict[str, list[Row]] = {}
    for row in table:
        if missing := [name for name in needed if name not in row.values]:
            raise InputError(f"{source} {row.line}: {missing[0]} is empty")
        by_drop.setdefault(row.values.get("drop", "").casefold(), []).append(row)
    (first_label, first), *_ = by_drop.items()
    for label, rows in by_drop.items():
        if len(rows) != len(first):
            raise InputError(
                f"{source} {rows[0].line}: drop {label!r} has {len(rows)} users but drop {first_label!r} "
                f"has {len(first)}; every drop needs the same number"
            )
    if len(first) > MAX_USERS:
        raise InputError(
            f"{path} has {len(first):,} users in a drop, and the limit is {MAX_USERS:,}. Group them by drop"
        )
    return UserList(
        drops=[[[row.values[name] for name in needed if name != "drop"] for row in rows] for rows in by_drop.values()],
        file=path.name,
        lines=[[row.line for row in rows] for rows in by_drop.values()],
    )


def load_obstacles(
    path: str | os.PathLike[str],
    layers: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    units: str | None = None,
    sheet: str | None = None,
) -> Shapes:
    """Read a floor plan from a CSV file, an Excel workbook or a DXF drawing, as a `layout` for `sample_drops`.

    A table has pillars (x, y, radius), boxes (x, y, length, width, angle) and polygons (polygon, x, y), each perhaps
    with a height, a loss and a material. A drawing's coordinates stay as drawn, in metres, and a warning says what was
    skipped. Every shape is taken as it is drawn; `load_plan` makes a building of an architect's plan.

    Args:
        path: The file. Workbooks need the `excel` extra, and drawings the `dxf` extra.
        layers: The layers of a drawing to read; by default all that are shown. As a dict, it gives each a dict with
            any of `height` in metres, `loss` in dB, `material`, and `solid`, which says whether closed outlines are
            filled.
        units: Those of a drawing, such as "mm" or "in", where it has none or the wrong ones.
        sheet: The sheet of a workbook, where several have a table.
    """
    return build_obstacles(read_plan(Path(path), layers, units, sheet).rows)


def load_drops(
    path: str | os.PathLike[str],
    obstacles: Shapes = None,
    *,
    sheet: str | None = None,
    others: Mapping[str, Any] | None = None,
) -> Drops:
    """Read users (x, y, and optionally height and drop) from a CSV file or a workbook, among the given obstacles.

    `others` names a table of the same form for each group of other receivers, as in `{"targets": "targets.csv"}`, or
    a workbook and its sheet as a pair. A table with one drop serves for all.
    """
    drops = build_drops(np.array(read_user_list(Path(path), sheet).drops), obstacles)
    for name, source in by_name("others", others).items():
        file, own_sheet = source if isinstance(source, tuple) else (source, None)
        if not isinstance(file, str | os.PathLike):
            raise InputError(f"others[{name!r}] must name a file, got {source!r:.60}")
        drops = with_others(drops, name, np.array(read_user_list(Path(file), own_sheet).drops))
    return drops
