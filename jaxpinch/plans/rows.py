"""Obstacles and users as plain rows, which every reader gives and a scenario keeps, and from and to shapely."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Self

import numpy as np
import pydantic
import shapely
from jaxtyping import Float
from shapely import Geometry

from jaxpinch.errors import InputError
from jaxpinch.files.validation import Strict
from jaxpinch.scene import Boxes, Cylinders, Drops, Obstacles, Polygons, Shapes, Walls, as_material, wall_or_polygon

FULL_HEIGHT_M = 1e4
"""Stands for a blank height among given ones."""

Size = Annotated[float, pydantic.Field(ge=0)]
Vertex = Annotated[list[float], pydantic.Field(min_length=2, max_length=2)]


def _is_material(given: Any) -> Any:
    as_material("material", given)
    return given


MaterialSetting = Annotated[str | dict[str, str | float], pydantic.AfterValidator(_is_material)]
"""A name, or the settings of a `Material`."""


class ObstacleRow(Strict):
    """A pillar has a radius, a box a length and a width, a wall two vertices and a polygon more.

    Units are metres, degrees and dB.
    """

    x: float | None = None
    y: float | None = None
    radius: Size | None = None
    length: Size | None = None
    width: Size | None = None
    angle: float = 0.0
    height: Size | None = None
    loss: Size | None = None
    vertices: Annotated[list[Vertex], pydantic.Field(min_length=2)] | None = None
    material: MaterialSetting | None = None

    @pydantic.model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        given = {name for name in ("x", "y", "radius", "length", "width") if getattr(self, name) is not None}
        if self.vertices is not None:
            if given or self.angle:
                raise ValueError(f"vertices give the whole shape, so leave out {min(given or {'angle'})}")
        elif missing := {"x", "y"} - given:
            raise ValueError(f"{min(missing)} is missing")
        elif given - {"x", "y"} not in ({"radius"}, {"length", "width"}):
            raise ValueError(
                "give either a radius, for a pillar, or a length and a width, for a box, or the vertices of a polygon"
            )
        return self

    @property
    def kind(self) -> type:
        if self.vertices is None:
            return Boxes if self.radius is None else Cylinders
        return Walls if len(self.vertices) == 2 else Polygons


class UserList(Strict):
    """Each drop's users as [x, y] or [x, y, height], and the lines of `file` that they came from."""

    drops: list[list[Annotated[list[float], pydantic.Field(min_length=2, max_length=3)]]]
    file: str | None = None
    lines: list[list[int]] | None = None

    @pydantic.model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        if len({(len(drop), len(user)) for drop in self.drops for user in drop}) != 1 or not all(self.drops):
            raise ValueError("every drop needs the same number of users, all with a height or all without")
        return self

    def describe(self, drop: int, user: int) -> str:
        x, y, *_ = self.drops[drop][user]
        source = f"{self.file}, line {self.lines[drop][user]}" if self.lines else f"drop {drop}, user {user}"
        return f"{source}: the user at ({x:g}, {y:g})"


def build_obstacles(rows: Sequence[ObstacleRow]) -> Shapes:
    """One group, or a tuple with one for each kind and material."""
    groups = tuple(_groups(rows))
    return groups if len(groups) > 1 else next(iter(groups), None) or Cylinders([], [])


def grouped(rows: Sequence[ObstacleRow]) -> list[list[ObstacleRow]]:
    groups: dict[tuple[type, str], list[ObstacleRow]] = {}
    for row in sorted(rows, key=lambda row: (Cylinders, Boxes, Polygons, Walls).index(row.kind)):
        groups.setdefault((row.kind, str(row.material)), []).append(row)
    return list(groups.values())


def _groups(all_rows: Sequence[ObstacleRow]) -> Iterator[Obstacles]:
    for rows in grouped(all_rows):
        kind, centers, vertices = rows[0].kind, [(row.x, row.y) for row in rows], [row.vertices for row in rows]
        fields: dict[str, Any] = {"material": rows[0].material}
        if any(row.height is not None for row in rows):
            fields["heights"] = [FULL_HEIGHT_M if row.height is None else row.height for row in rows]
        if any(row.loss is not None for row in rows):
            fields["loss_db"] = [math.inf if row.loss is None else row.loss for row in rows]
        if kind is Cylinders:
            yield Cylinders(centers, [row.radius for row in rows], **fields)
        elif kind is Boxes:
            yield Boxes(centers, [(row.length, row.width) for row in rows], [row.angle for row in rows], **fields)
        elif kind is Polygons:
            yield Polygons(vertices, **fields)
        else:
            yield Walls(*np.swapaxes(np.array(vertices), 0, 1), **fields)


def build_drops(
    users: Float[np.ndarray, "n M columns"], obstacles: Shapes, user_height_m: float | None = None
) -> Drops:
    return Drops(users[..., :2], obstacles, users[..., 2] if users.shape[-1] == 3 else user_height_m)


def with_others(drops: Drops, name: str, rows: Float[np.ndarray, "n R columns"]) -> Drops:
    """With a group of other receivers from a table, which has one drop or as many as `drops`."""
    if len(rows) not in (1, len(drops)):
        raise InputError(f"the table of {name} has {len(rows)} drops, but there are {len(drops)} of users")
    rows = np.broadcast_to(rows, (len(drops), *rows.shape[1:]))
    heights = {name: rows[..., 2]} if rows.shape[-1] == 3 else {}
    return drops.replace(
        others=(drops.others or {}) | {name: rows[..., :2]}, other_heights=(drops.other_heights or {}) | heights
    )


def rows_of(geometry: Geometry, **fields: Any) -> Iterator[ObstacleRow]:
    """A polygon for each solid part, and a wall for each piece of a line."""
    for part in without_holes(geometry):
        points = [point for point, _ in itertools.groupby(shapely.get_coordinates(part).tolist())]
        if part.geom_type == "Polygon":
            yield ObstacleRow(vertices=points[:-1], **fields)
        else:
            yield from (ObstacleRow(vertices=sorted(ends), **fields) for ends in itertools.pairwise(points))


def geometry_of(row: ObstacleRow) -> Geometry:
    """Of a pillar, a wall or a polygon."""
    if row.vertices is None:
        return shapely.Point(row.x, row.y).buffer(row.radius)
    return wall_or_polygon(row.vertices)


def without_holes(geometry: Geometry) -> list[Geometry]:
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
