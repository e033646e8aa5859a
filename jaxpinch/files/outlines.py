"""Shapely's geometries as rows of obstacles."""

import itertools
from collections.abc import Iterator
from typing import Any

import shapely

from jaxpinch.files.rows import ObstacleRow
from jaxpinch.scene.enclosure import wall_or_polygon


def rows_of(geometry: Any, **fields: Any) -> Iterator[ObstacleRow]:
    """A polygon for each solid part, and a wall for each piece of a line."""
    for part in without_holes(geometry):
        points = [point for point, _ in itertools.groupby(shapely.get_coordinates(part).tolist())]
        if part.geom_type == "Polygon":
            yield ObstacleRow(vertices=points[:-1], **fields)
        else:
            yield from (ObstacleRow(vertices=sorted(ends), **fields) for ends in itertools.pairwise(points))


def geometry_of(row: ObstacleRow) -> Any:
    """Of a pillar, a wall or a polygon."""
    if row.vertices is None:
        return shapely.Point(row.x, row.y).buffer(row.radius)
    return wall_or_polygon(row.vertices)


def without_holes(geometry: Any) -> list[Any]:
    """Its lines and polygons, each polygon cut through its holes."""
    parts = []
    for part in shapely.get_parts(geometry):
        if part.geom_type == "Polygon" and part.interiors:
            (left, bottom, right, top), cut = part.bounds, shapely.Polygon(part.interiors[0]).centroid.x
            halves = shapely.box(left, bottom, cut, top), shapely.box(cut, bottom, right, top)
            parts += [piece for half in halves for piece in without_holes(part.intersection(half)) if piece.area]
        elif part.length:
            parts.append(part)
    return parts
