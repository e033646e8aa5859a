"""Tell the outline of a room from that of something solid."""

from typing import Any

import numpy as np
import shapely

from jaxpinch.scene.enclosure import width_m

NARROWEST_ROOM_M = 3.0
WIDEST_PIER_M = 1.2
"""On a layer of walls, a closed outline that is wider is a room."""
OVERHANG_M = 0.01
ROOMS_SHARE = 0.8
"""Outlines that fill this much of another are the rooms within its walls."""


def hollowed(geometries: list[Any], may_be_room: list[bool]) -> dict[int, Any]:
    """By index, what is left of each outline that is not solid: a line, or the walls between it and its rooms."""
    areas, tree = shapely.area(geometries), shapely.STRtree(geometries)
    left: dict[int, Any] = {}
    for index in map(int, np.argsort(-areas)):
        outline = geometries[index]
        if not may_be_room[index] or width_m(outline) < NARROWEST_ROOM_M or not outline.is_valid:
            continue
        # A copy of the outline, a line along it and what only overlaps it are not inside.
        within = np.intersect1d(
            tree.query(outline.buffer(-1e-3), "intersects"), tree.query(outline.buffer(OVERHANG_M), "covers")
        )
        inside = [int(i) for i in within if areas[i] < 0.999 * areas[index]]
        if not inside:
            continue
        rooms = [i for i in inside if may_be_room[i] and geometries[i].is_valid and outline.covers(geometries[i])]
        floor = shapely.union_all([geometries[i] for i in rooms])
        if floor.area < ROOMS_SHARE * areas[index]:
            left.setdefault(index, outline.exterior)
            continue
        left.setdefault(index, outline.difference(floor))
        for i in _outermost(rooms, geometries):
            # Where rooms abut there is only a line between them, and the walls already have the other sides.
            left[i] = geometries[i].exterior.difference(left[index].buffer(1e-6))
    return left


def _outermost(indices: list[int], geometries: list[Any]) -> list[int]:
    own = [geometries[i] for i in indices]
    outer, inner = shapely.STRtree(own).query(own, "covers")
    within_another = set(inner[shapely.area(own)[inner] < shapely.area(own)[outer]])
    return [i for place, i in enumerate(indices) if place not in within_another]


def is_enclosed(geometries: list[Any]) -> bool:
    """Whether walls run along at least half of the drawing's edge, and leave most of it free."""
    extent = shapely.box(*shapely.total_bounds(geometries))
    rim = extent.exterior.buffer(1e-3)
    along = shapely.make_valid([one for one in geometries if rim.intersects(one)])
    covered_m = extent.exterior.intersection(shapely.union_all(shapely.buffer(along, 1e-3))).length
    return bool(covered_m >= extent.length / 2 and shapely.area(geometries).sum() < extent.area / 2)
