"""Obstacles seen from above, as plain outlines, and the building that they make."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxpinch.engine import checks
from .boxes import Boxes
from .drops import Drops
from .enclosure import enclosure_around, wall_or_polygon
from .obstacles import Cylinders, Shapes, shapes_of
from .polygons import Polygons
from .regions import Area
from .system import System
from .walls import Walls

OUTLINE_POINTS = 48
Polygon = Float[np.ndarray, "corners 2"]

SPANNED_SHARE = 0.9


class Footprint(NamedTuple):
    corners: Polygon
    height_m: float


def footprints(obstacles: Shapes) -> Iterator[Footprint]:
    """One drop's obstacles as polygons."""
    around = np.exp(2j * np.pi * np.arange(OUTLINE_POINTS) / OUTLINE_POINTS)
    for group in jax.device_get(shapes_of(obstacles)):
        if isinstance(group, Polygons | Walls):
            outlines: Any = (
                group.outlines if isinstance(group, Polygons) else np.stack([group.starts, group.ends], axis=1)
            )
            yield from map(
                Footprint, outlines, np.full(group.count, np.inf if group.heights is None else group.heights)
            )
            continue
        for index in range(group.count):
            one = jax.tree.map(lambda leaf, index=index: leaf[index], group.bare())
            if isinstance(one, Cylinders):
                offsets = one.radii * around
            elif isinstance(one, Boxes):
                corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]]) * one.sizes / 2
                offsets = (corners @ [1, 1j]) * np.exp(1j * np.radians(one.angles_deg))
            else:
                offsets = _reach_m(one, around) * around
            height_m = np.inf if one.heights is None else float(one.heights)
            yield Footprint(one.centers + np.stack([offsets.real, offsets.imag], axis=1), height_m)


def _reach_m(obstacle: Any, directions: np.ndarray) -> Float[np.ndarray, " directions"]:
    """How far a shape of the user's own extends from its centre."""
    steps_m = np.geomspace(1e-2, 1e2, 800)[:, None]
    point = (obstacle.centers[0] + steps_m * directions.real, obstacle.centers[1] + steps_m * directions.imag)
    return (np.asarray(obstacle.touches(point, point)) * steps_m).max(axis=0)


def indoors_of(system: System, drops: Drops) -> Area | None:
    """What the walls of all drops enclose, if the users are in there or, where they are traced, it spans the room."""
    walls = [one for one in shapes_of(drops.obstacles) if not (one.per_drop_fields() or isinstance(one, Cylinders))]
    if not walls or checks.is_traced(walls):
        return None
    users_m = np.zeros((0, 2)) if checks.is_traced(drops.users) else np.asarray(drops.users)
    with jax.ensure_compile_time_eval():
        enclosed = enclosure_around([wall_or_polygon(corners) for corners, _ in footprints(walls)], users_m)
        if enclosed is None:
            return None
        sides_m = system.length_m, system.width_m
        spans_room = checks.is_traced(sides_m) or enclosed.envelope.area > SPANNED_SHARE * np.prod(sides_m)
        return Area(enclosed) if users_m.size or spans_room else None
