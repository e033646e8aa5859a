"""What walls enclose, across their doors and windows. Geometries are shapely's, in metres."""

import math
from typing import Any

import shapely

WIDEST_OPENINGS_M = (5.0, 10.0)
"""The second is tried only if walls with openings of the first width enclose little."""
ENCLOSED_SHARE = 0.4
"""Of their convex hull."""
NARROWEST_FLOOR_M = 0.8
SMALLEST_ROOM_M2 = 4.0
_SQUARE: dict[str, Any] = {"cap_style": "square", "join_style": "mitre", "mitre_limit": 3.0}


def grown(geometry: Any, by_m: float) -> Any:
    """With square corners, so that growing and shrinking give a wall back."""
    return shapely.union_all(shapely.buffer(shapely.get_parts(geometry), by_m, **_SQUARE))


def bridged(geometry: Any, gap_m: float) -> Any:
    """With the gaps filled that are narrower than this."""
    return grown(grown(geometry, gap_m / 2), -gap_m / 2)


def at_least_wide(geometry: Any, width_m: float) -> Any:
    return grown(grown(geometry, -width_m / 2), width_m / 2).intersection(geometry)


def polygons_of(geometry: Any) -> list[Any]:
    parts = shapely.get_parts(shapely.get_parts(geometry))
    return [part for part in parts if part.geom_type == "Polygon" and part.area > 0]


def filled(geometry: Any, up_to_m2: float = math.inf) -> Any:
    """Its polygons, without the holes that are no larger than this."""
    return shapely.union_all(
        [
            shapely.Polygon(part.exterior, [ring for ring in part.interiors if shapely.Polygon(ring).area > up_to_m2])
            for part in polygons_of(geometry)
        ]
    )


def enclosed_by(walls: Any) -> Any:
    """The outline of each building, with its walls. It is empty if they enclose nothing."""
    for opening_m in WIDEST_OPENINGS_M:
        inside = at_least_wide(grown(filled(grown(walls, opening_m / 2)), -opening_m / 2), NARROWEST_FLOOR_M)
        inside = shapely.union_all([part for part in polygons_of(inside) if part.area >= SMALLEST_ROOM_M2])
        if inside.area >= ENCLOSED_SHARE * shapely.convex_hull(walls).area:
            return inside
        if opening_m == WIDEST_OPENINGS_M[0]:
            tightest = inside
    return inside if inside.area > 2 * tightest.area else tightest


def width_m(polygon: Any) -> float:
    """Of a rectangle with the same area and perimeter, or of a square if there is none."""
    quarter_m = polygon.length / 4
    return quarter_m - max(quarter_m**2 - polygon.area, 0) ** 0.5
