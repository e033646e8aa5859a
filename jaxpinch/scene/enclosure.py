"""What walls enclose, across their doors and windows. Geometries are shapely's, in metres."""

import math
from typing import Any

import numpy as np
import shapely
from shapely import Geometry

DOOR_M, USUAL_OPENING_M, WIDE_OPENING_M = 1.2, 2.6, 5.0
DEEPEST_DOORWAY_M = 0.7
"""Through a wall, so its thickness."""
ENCLOSED_SHARE = 0.4
"""Of their convex hull. If walls enclose less, openings of twice the width are tried."""
NOOK_SHARE, NOOK_AREA_SHARE = 0.3, 0.1
NARROWEST_FLOOR_M = 0.8
SMALLEST_ROOM_M2 = 4.0
MOST_OUTDOORS = 0.02
"""Of the users, if the walls are to count as a building's."""
_SQUARE: dict[str, Any] = {"cap_style": "square", "join_style": "mitre", "mitre_limit": 3.0}


def grown(geometry: Geometry, by_m: float) -> Geometry:
    """With square corners, so that growing and shrinking give a wall back."""
    with np.errstate(invalid="ignore"):  # GEOS raises this flag at some corners, and still gets them right.
        parts = shapely.buffer(shapely.get_parts(geometry), by_m, **_SQUARE)
    # A mitre can cross its own outline.
    return shapely.union_all(shapely.make_valid(parts, method="structure", keep_collapsed=False))


def bridged(geometry: Geometry, gap_m: float) -> Geometry:
    """With the gaps filled that are narrower than this."""
    return grown(grown(geometry, gap_m / 2), -gap_m / 2)


def at_least_wide(geometry: Geometry, width_m: float) -> Geometry:
    return grown(grown(geometry, -width_m / 2), width_m / 2).intersection(geometry)


def wall_or_polygon(corners: np.ndarray | list[list[float]]) -> Geometry:
    return shapely.LineString(corners) if len(corners) == 2 else shapely.make_valid(shapely.Polygon(corners))


def polygons_of(geometry: Geometry) -> list[Geometry]:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return [part for part in parts if part.geom_type == "Polygon" and part.area > 0]


def filled(geometry: Geometry, up_to_m2: float = math.inf) -> Geometry:
    """Its polygons, without the holes that are no larger than this."""
    return shapely.union_all(
        [
            shapely.Polygon(part.exterior, [ring for ring in part.interiors if shapely.Polygon(ring).area > up_to_m2])
            for part in polygons_of(geometry)
        ]
    )


def enclosed_by(walls: Geometry) -> Geometry:
    """The outline of each building, with its walls. It is empty if they enclose nothing."""
    inside = enclosed_across(walls, WIDE_OPENING_M)
    if inside.area < ENCLOSED_SHARE * shapely.convex_hull(walls).area:
        wider = enclosed_across(walls, 2 * WIDE_OPENING_M)
        inside = wider if wider.area > 2 * inside.area else inside
    # Bridging wide openings also fills nooks in the outer wall, which are open on much of their edge.
    sure = enclosed_across(walls, USUAL_OPENING_M)
    edge = inside.boundary.difference(grown(walls, 0.01)).buffer(1e-3)
    unsure = polygons_of(at_least_wide(inside.difference(sure), 0.05))
    doubtful = [part for part in unsure if part.area < NOOK_AREA_SHARE * sure.area]
    doubtful += [
        part
        for part in polygons_of(inside.difference(bridged(walls, DOOR_M).union(grown(walls, 1e-3))))
        if part.area < SMALLEST_ROOM_M2
    ]
    nooks = [part for part in doubtful if part.boundary.intersection(edge).length > NOOK_SHARE * part.length]
    return _rooms_of(inside.difference(grown(shapely.GeometryCollection(nooks), 1e-3)))


def enclosure_around(shapes: list[Geometry], users_m: np.ndarray) -> Geometry:
    """What these shapes enclose, or None if that is nothing or the users are not in there."""
    enclosed = enclosed_by(shapely.GeometryCollection(shapes)) if shapes else shapely.Polygon()
    is_outside = ~shapely.intersects_xy(enclosed, *users_m.reshape(-1, 2).T)
    return None if enclosed.is_empty or is_outside.sum() > MOST_OUTDOORS * is_outside.size else enclosed


def enclosed_across(walls: Geometry, opening_m: float) -> Geometry:
    """What they enclose if openings up to this width are closed."""
    return _rooms_of(grown(filled(grown(walls, opening_m / 2)), -opening_m / 2))


def _rooms_of(geometry: Geometry) -> Geometry:
    parts = polygons_of(at_least_wide(geometry, NARROWEST_FLOOR_M))
    return shapely.MultiPolygon([part for part in parts if part.area >= SMALLEST_ROOM_M2])


def width_m(polygon: Geometry) -> float:
    """Of a rectangle with the same area and perimeter, or of a square if there is none."""
    quarter_m = polygon.length / 4
    return quarter_m - max(quarter_m**2 - polygon.area, 0) ** 0.5
