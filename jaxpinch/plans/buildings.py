"""From the pieces of a building, whatever file they came from, to its obstacles and its floor.

The reader of each kind of file needs an extra, so it is found by name.
"""

import math
import pkgutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely
from shapely import Geometry

from jaxpinch.errors import InputError, warn
from jaxpinch.scene import MAX_OBSTACLES, at_least_wide, bridged, filled, grown, polygons_of
from .floor_plans import is_drawing, is_model
from .naming import Match
from .rows import ObstacleRow, geometry_of, rows_of

THICKEST_WALL_M = 0.6
THINNEST_SOLID_M = 4e-3
SMALLEST_CLOSET_M2 = 0.7
STRAIGHT_M = 5e-3
"""Outlines are simplified to this, since every face costs time."""
USERS_GAP_M = 0.05
PRECISION_M = 1e-4
FULL_HEIGHT_GAP_M = 0.25
Box = tuple[float, float, float, float]


class NotABuilding(InputError):
    """The file can be read, but which of its shapes make a building is not clear."""


class Stuff(NamedTuple):
    """What some pieces are made of. `name` is the file's own word: a layer or a material."""

    name: str
    height_m: float | None = None
    loss_db: float | None = None


class Piece(NamedTuple):
    """A shapely line or polygon in metres. A round column has its centre and radius too."""

    geometry: Geometry
    stuff: Stuff
    circle: tuple[float, float, float] | None = None


class Survey(NamedTuple):
    """`floor` is where users stand, as a shapely geometry."""

    rows: list[ObstacleRow]
    floor: Geometry
    extent_m: Box
    ceiling_m: float | None
    unit_m: float
    materials: dict[str, Match]


def window_of(window: Geometry, unit_m: float) -> Geometry:
    """As a shapely box in metres, or None."""
    if window is None:
        return None
    try:
        corners = np.reshape(np.array(window, float), (2, 2)) * unit_m
    except (ValueError, TypeError):
        corners = np.full((2, 2), np.nan)
    if not np.isfinite(corners).all() or not np.ptp(corners, axis=0).all():
        raise InputError(f"window must be two opposite corners, as ((x0, y0), (x1, y1)), got {window!r:.60}")
    return shapely.box(*corners.min(axis=0), *corners.max(axis=0))


def within(window: Geometry, pieces: list[Piece]) -> list[Piece]:
    if window is None:
        return pieces
    cut = [
        piece if window.covers(piece.geometry) else Piece(window.intersection(piece.geometry), piece.stuff)
        for piece in pieces
    ]
    if not (cut := [piece for piece in cut if piece.geometry.length]):
        raise empty_window()
    return cut


def empty_window() -> InputError:
    return InputError("the window holds no walls. Give it in the file's own units and coordinates")


def survey(
    path: Path,
    pieces: list[Piece],
    materials: dict[str, Match],
    outline: Geometry,
    *,
    unit_m: float,
    ceiling_m: float | None,
    joins_lines: bool = False,
) -> Survey:
    """`outline` is what is indoors, with its walls. With `joins_lines`, lines that run side by side are one wall."""
    if outline.is_empty:
        raise NotABuilding("its walls enclose no floor. Choose other layers, or read it with load_obstacles")
    near = outline.envelope.buffer(outline.envelope.length / 2)
    if strays := sum(not near.intersects(piece.geometry) for piece in pieces):
        warn(f"{path}: left out {strays:,} shapes that are far from the building")

    groups: dict[tuple[float | None, float | None, str], list[Piece]] = {}
    for piece in filter(lambda piece: near.intersects(piece.geometry), pieces):
        name, height_m, loss_db = piece.stuff
        is_low = height_m is not None and (ceiling_m is None or height_m < ceiling_m - FULL_HEIGHT_GAP_M)
        groups.setdefault((height_m if is_low else None, loss_db, str(materials[name].setting)), []).append(piece)
    rows, taken = list[ObstacleRow](), shapely.Polygon()
    # Where two overlap, the higher and then the larger has the place, so that no loss counts twice.
    for (height_m, loss_db, _), group in sorted(
        groups.items(), key=lambda item: (-(item[0][0] or math.inf), -len(item[1]))
    ):
        fields = {"height": height_m, "loss": loss_db, "material": materials[group[0].stuff.name].setting}
        solid, lines, circles = _merged(group, joins_lines, taken)
        rows += [ObstacleRow(x=x, y=y, radius=radius, **fields) for x, y, radius in circles]
        rows += [*rows_of(solid, **fields), *rows_of(lines, **fields)]
        taken = taken.union(solid)
    if len(rows) > MAX_OBSTACLES:
        raise InputError(f"it has {len(rows):,} obstacles, and the limit is {MAX_OBSTACLES:,}")

    shapes = shapely.GeometryCollection([geometry_of(row) for row in rows])
    free = at_least_wide(outline.difference(grown(shapes, USERS_GAP_M)), 0.3)
    floor = shapely.union_all([part for part in polygons_of(free) if part.area >= SMALLEST_CLOSET_M2])
    if floor.is_empty:
        raise NotABuilding("its walls leave no free floor. If a room was read as solid, give its layer solid = false")
    extent_m = tuple(np.round(shapely.total_bounds([shapes, outline]), 4).tolist())
    return Survey(rows, _tidy(floor), extent_m, ceiling_m, unit_m, materials)


def _merged(pieces: list[Piece], joins_lines: bool, taken: Geometry) -> tuple[Geometry, Geometry, list[Geometry]]:
    """Solids that touch as one, the lines that are in no solid, and round columns. None is on what is `taken`."""
    shapes = shapely.GeometryCollection([piece.geometry for piece in pieces if piece.circle is None])
    parts = shapely.get_parts(shapely.get_parts(shapes))
    solid = shapely.union_all(polygons_of(shapes))
    lines = shapely.union_all([part for part in parts if shapely.get_dimensions(part) == 1], grid_size=PRECISION_M)
    if joins_lines and not lines.is_empty:
        # Solids take no part, or the gap between two racks would be a wall.
        solid = solid.union(filled(bridged(lines, THICKEST_WALL_M), SMALLEST_CLOSET_M2))
    solid = _tidy(at_least_wide(bridged(solid, 2 * STRAIGHT_M).difference(taken), THINNEST_SOLID_M))
    covered = solid.union(taken)
    # A line reaches a little into the solid that it ends on, so that no gap opens between them.
    loose = shapely.get_parts(lines.difference(grown(covered, 2 * STRAIGHT_M)))
    loose = shapely.union_all([line for line in loose if line.length > 4 * STRAIGHT_M])
    loose = lines.intersection(loose.buffer(3 * STRAIGHT_M)).difference(grown(covered, -STRAIGHT_M))
    loose = shapely.line_merge(
        shapely.MultiLineString([one for one in shapely.get_parts(loose) if one.length > 8 * STRAIGHT_M])
    )
    circles = {piece.circle for piece in pieces if piece.circle is not None and not covered.covers(piece.geometry)}
    return solid, loose.simplify(STRAIGHT_M), sorted(circles)


def _tidy(polygons: Geometry) -> Geometry:
    simple = shapely.union_all(polygons_of(polygons)).simplify(STRAIGHT_M)
    snapped = shapely.MultiPolygon(polygons_of(shapely.set_precision(shapely.make_valid(simple), PRECISION_M)))
    return shapely.set_precision(snapped, 0)


def survey_file(
    path: Path,
    storey: str | None = None,
    layers: object = None,
    units: str | None = None,
    window: Geometry = None,
    materials: object = None,
) -> Survey:
    if _is_model(path):
        if layers is not None or units is not None:
            raise InputError(f"layers and units are for DXF drawings. {path} is an IFC model: choose a storey")
        return _found("models.building:survey_model")(path, storey, window, materials)
    if storey is not None:
        raise InputError(f"storey is for IFC models. {path} is a drawing: choose layers or a window")
    return _found("drawings.building:survey_drawing")(path, layers, units, window, materials)


def describe_file(path: Path) -> tuple[list[str], list[list[object]]]:
    """A table of its layers or storeys, with its header."""
    return _found("models.building:describe_model" if _is_model(path) else "drawings.building:describe_drawing")(path)


def _is_model(path: Path) -> bool:
    if not (is_model(path) or is_drawing(path)):
        raise InputError(f"{path} is neither a .dxf drawing nor an .ifc model. A table is read by load_obstacles")
    return is_model(path)


def _found(name: str) -> Callable[..., Any]:
    return pkgutil.resolve_name(f"jaxpinch.plans.{name}")
