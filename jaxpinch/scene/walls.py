"""Walls with no thickness, and the plane geometry of all straight sides. All coordinates broadcast."""

import functools
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import root
from .obstacles import Point, Sides, Surfaces, squared_distance_m2

Segment = tuple[Point, Point]

SKEW = (0.8191725133961645, 0.5735471997134459)
"""A unit vector along which nothing is ever drawn."""
AT_A_WALL = 4
"""An antenna or a user within this many tolerances of a wall is at it, and on both of its sides."""


def tolerance_m() -> float:
    """What is closer than this touches. It is far above the rounding of coordinates, and far below a wavelength."""
    return 1e-6 if jnp.result_type(float) == jnp.float64 else 1e-4


def nudged(point: Point, sign: int) -> Point:
    """A hair to one side, so that what it lay on exactly is clearly on its left or its right."""
    return point[0] + sign * tolerance_m() * SKEW[0], point[1] + sign * tolerance_m() * SKEW[1]


def side_of(segment: tuple[Point | Array, Point | Array], point: Point | Array) -> Float[Array, "..."]:
    """How far the point is to the left of the segment's line, times the segment's length."""
    (x, y), (end_x, end_y) = segment
    return (end_x - x) * (point[1] - y) - (end_y - y) * (point[0] - x)


def _reaches_line(segment: Segment, other: Segment, beyond_m: float) -> Bool[Array, "..."]:
    """Whether the other's ends lie more than `beyond_m` out on both sides of the segment's line."""
    (x, y), (end_x, end_y) = segment
    # The sum of the two extents stands in for the length, which saves a root.
    beyond = beyond_m * (abs(end_x - x) + abs(end_y - y))
    here, there = side_of(segment, other[0]), side_of(segment, other[1])
    low, high = jnp.minimum(here, there), jnp.maximum(here, there)
    return (low < -beyond) & (high > beyond) if beyond_m > 0 else (low <= -beyond) & (high >= beyond)


def parts(segment: Segment, other: Segment) -> Bool[Array, "..."]:
    """Whether the segment's line parts the other's ends. An end on it is on its right, so a joint counts once."""
    return (side_of(segment, other[0]) > 0) != (side_of(segment, other[1]) > 0)


def changes_sides(link: Segment, wall: Segment) -> Bool[Array, "..."]:
    """Of the wall's line. To end on it is not enough."""
    return _reaches_line(wall, link, AT_A_WALL * tolerance_m())


def passes_through(link: Segment, wall: Segment) -> Bool[Array, "..."]:
    return changes_sides(link, wall) & _reaches_line(link, wall, -tolerance_m())


def meets(link: Segment, edge: Segment) -> Bool[Array, "..."]:
    """Whether the two have any point in common."""
    near_m = tolerance_m()
    met = _reaches_line(edge, link, -near_m) & _reaches_line(link, edge, -near_m)
    # On one line, they must also overlap.
    for (a, b), (c, d) in zip(zip(*link, strict=True), zip(*edge, strict=True), strict=True):
        met &= (jnp.minimum(a, b) <= jnp.maximum(c, d) + near_m) & (jnp.minimum(c, d) - near_m <= jnp.maximum(a, b))
    return met


def signed_gap_m(link: Segment, edge: Segment) -> Float[Array, "..."]:
    """Their distance or, if they cross, minus how far one must move to part them."""
    squares = [squared_distance_m2(*one, end) for one, other in ((link, edge), (edge, link)) for end in other]
    return jnp.where(parts(link, edge) & parts(edge, link), -1, 1) * root(functools.reduce(jnp.minimum, squares))


class Walls(Surfaces):
    """Straight walls with no thickness. `heights`, `loss_db` and `material` are as in `Obstacles`.

    A wall cuts the links that pass through it, but not one that ends on it, so an antenna may be at a wall.

    Attributes:
        starts: x and y in metres, (B, 2) or (n, B, 2).
        ends: Likewise.
    """

    pair_fields: ClassVar[tuple[str, ...]] = ("starts", "ends")
    point_fields: ClassVar[tuple[str, ...]] = pair_fields
    has_inside: ClassVar[bool] = False
    centers: ClassVar[None] = None  # type: ignore[misc]

    starts: Any
    ends: Any

    def clearance_m(self, start: Point, end: Point) -> Float[Array, "..."]:
        """The distance between the segment and the wall or, if they cross, minus how far one must move to part."""
        return signed_gap_m((start, end), self._segment)

    def touches(self, start: Point, end: Point) -> Bool[Array, "..."]:
        """Whether the segment passes through."""
        return passes_through((start, end), self._segment)

    def crossings(self, start: Point, end: Point, nudge: int) -> Bool[Array, "..."]:
        aside = (nudged(start, nudge), nudged(end, nudge))
        return changes_sides((start, end), self._segment) & parts(aside, self._segment)

    def sides(self) -> Sides:
        return self._as_sides(self.starts, self.ends, slice(None))

    @property
    def _segment(self) -> Segment:
        return (self.starts[0], self.starts[1]), (self.ends[0], self.ends[1])
