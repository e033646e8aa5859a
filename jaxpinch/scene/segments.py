"""Plane geometry of segments, for obstacles with straight sides. All coordinates broadcast."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine.arithmetic import root
from jaxpinch.scene.obstacles import Point, squared_distance_m2

Segment = tuple[Point, Point]


def side_of(segment: Segment, point: Point) -> Float[Array, "..."]:
    """How far the point is to the left of the segment's line, times the segment's length."""
    (x, y), (end_x, end_y) = segment
    return (end_x - x) * (point[1] - y) - (end_y - y) * (point[0] - x)


def _straddle(segment: Segment, other: Segment) -> Float[Array, "..."]:
    """Negative if the other's ends are on both sides of the segment's line."""
    return side_of(segment, other[0]) * side_of(segment, other[1])


def passes_through(link: Segment, wall: Segment) -> Bool[Array, "..."]:
    """From one side of the wall to the other. To end on it is not enough."""
    return (_straddle(wall, link) < 0) & (_straddle(link, wall) <= 0)


def meets(link: Segment, edge: Segment) -> Bool[Array, "..."]:
    """Whether the two have any point in common."""
    met = (_straddle(edge, link) <= 0) & (_straddle(link, edge) <= 0)
    # On one line, they must also overlap.
    for (a, b), (c, d) in zip(zip(*link, strict=True), zip(*edge, strict=True), strict=True):
        met &= (jnp.minimum(a, b) <= jnp.maximum(c, d)) & (jnp.minimum(c, d) <= jnp.maximum(a, b))
    return met


def signed_gap_m(link: Segment, edge: Segment) -> Float[Array, "..."]:
    """Their distance or, if they cross, minus how far one must move to part them."""
    squares = [squared_distance_m2(*one, end) for one, other in ((link, edge), (edge, link)) for end in other]
    return jnp.where(passes_through(link, edge), -1, 1) * root(functools.reduce(jnp.minimum, squares))
