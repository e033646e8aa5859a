"""What is solid: not the outline of a room, but some hatches and loose lines."""

import itertools
import math

import numpy as np
import shapely
from shapely import Geometry

from jaxpinch.errors import InputError
from jaxpinch.plans.naming import role_of
from jaxpinch.scene import at_least_wide, filled, grown, polygons_of, width_m
from .items import Item
from .shapes import Shape

NARROWEST_ROOM_M = 3.0
WIDEST_PIER_M = 1.2
"""On a layer of walls, a closed outline that is wider is a room."""
OVERHANG_M = 0.01
ROOMS_SHARE = 0.8
"""Outlines that fill this much of another are the rooms within its walls."""

NEAR_M = 0.01
NARROWEST_CLOSET_M = 1.5
THINGS = ("column", "fixture")


def hollowed(geometries: list[Geometry], may_be_room: list[bool]) -> dict[int, Geometry]:
    """By index, what is left of each outline that is not solid: a line, or the walls between it and its rooms."""
    areas, tree = shapely.area(geometries), shapely.STRtree(geometries)
    left: dict[int, Geometry] = {}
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


def _outermost(indices: list[int], geometries: list[Geometry]) -> list[int]:
    own = [geometries[i] for i in indices]
    outer, inner = shapely.STRtree(own).query(own, "covers")
    within_another = set(inner[shapely.area(own)[inner] < shapely.area(own)[outer]])
    return [i for place, i in enumerate(indices) if place not in within_another]


def is_enclosed(geometries: list[Geometry]) -> bool:
    """Whether walls run along at least half of the drawing's edge, and leave most of it free."""
    extent = shapely.box(*shapely.total_bounds(geometries))
    rim = extent.exterior.buffer(1e-3)
    along = shapely.make_valid([one for one in geometries if rim.intersects(one)])
    covered_m = extent.exterior.intersection(shapely.union_all(shapely.buffer(along, 1e-3))).length
    return bool(covered_m >= extent.length / 2 and shapely.area(geometries).sum() < extent.area / 2)


def with_solids(items: list[Item]) -> list[Item]:
    has_walls = any(role_of(item.layer) == "wall" for item in items)
    groups: dict[object, list[Item]] = {}
    for item in items:
        if item.shape.geometry.geom_type == "LineString":
            groups.setdefault((item.layer, item.levels_m), []).append(item)
    joined = {id(old): new for lines in groups.values() for old, new in _closed(lines, has_walls)}
    items = [new for item in items for new in joined.get(id(item), [item])]
    drawn = shapely.STRtree([item.shape.outline for item in items if not item.shape.is_hatch])
    if not (items := [new for item in items for new in (_hatched(item, drawn) if item.shape.is_hatch else [item])]):
        raise InputError(
            "it has only hatches that look like floors. If they are obstacles, give their layer solid = true"
        )
    return items


def _closed(lines: list[Item], has_walls: bool) -> list[tuple[Item, list[Item]]]:
    """Each line that runs round a rack or a pillar, and what takes its place: the first gets the outline."""
    first, role = lines[0], role_of(lines[0].layer)
    if first.settings.solid is not None:
        widest_m = math.inf if first.settings.solid else 0
    elif role in THINGS:
        widest_m = math.inf if has_walls else NARROWEST_ROOM_M  # With no other layer of walls, these may be them.
    else:
        widest_m = NARROWEST_CLOSET_M if role is None else 0
    if not widest_m:
        return []
    tree = shapely.STRtree([line.shape.geometry for line in lines])
    around = grown(filled(grown(shapely.GeometryCollection(list(tree.geometries)), NEAR_M)), -NEAR_M)
    replaced: list[tuple[Item, list[Item]]] = []
    for outline in polygons_of(at_least_wide(around, 2 * NEAR_M)):
        is_plain = outline.area > 0.9 * outline.convex_hull.area or role in THINGS or first.settings.solid
        if is_plain and 2 * shapely.maximum_inscribed_circle(outline).length < widest_m:
            solid = first._replace(shape=Shape(shapely.set_precision(outline.simplify(1e-4), 1e-6), may_be_room=True))
            own = (lines[i] for i in tree.query(grown(outline, 5 * NEAR_M), "covers"))
            replaced += zip(own, itertools.chain([[solid]], itertools.repeat([])), strict=False)
    return replaced


def _hatched(item: Item, drawn: shapely.STRtree) -> list[Item]:
    """A hatch adds nothing to its own outline. A wide one is a floor, unless it is a thing's."""
    hatch, role = item.shape.geometry, role_of(item.layer)
    near = shapely.union_all(shapely.buffer(drawn.geometries[drawn.query(hatch, "dwithin", NEAR_M)], NEAR_M))
    if hatch.boundary.difference(near).length < 0.1 * hatch.length or (
        role in ("door", "other") and not item.settings.solid
    ):
        return []
    if item.settings.solid or role in THINGS or at_least_wide(hatch, WIDEST_PIER_M).area < hatch.area / 2:
        return [item]
    rings = shapely.get_parts(hatch.boundary) if role == "wall" else ()
    return [item._replace(shape=Shape(ring)) for ring in rings]
