"""Where an array that does not move can hang: on the free floor, and indoors."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import loops
from jaxpinch.scene.areas import Area
from jaxpinch.scene.folding import fold_obstacles
from jaxpinch.scene.obstacles import Obstacles
from jaxpinch.scene.room import is_inside
from jaxpinch.scene.system import System

Point = Float[Array, "2"]

CLEARANCE_M = 0.25
"""From an obstacle, for an array that has to move. A designed waveguide keeps as much."""
DIRECTIONS = 64
RING_M, RING_GROWTH = 0.03, 1.02


def nearest_mount(
    system: System, obstacles: object, indoors: Area | None, wanted_m: Point, half_m: Point, is_free: np.ndarray
) -> Point:
    """The shortest way from `wanted_m` to a place for a line that reaches ±`half_m`. With none, it is zero.

    Ever wider rings are tried, and only along the axes that `is_free` marks.
    """
    turns = np.exp(2j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS)
    ways = np.stack([turns.real, turns.imag], 1) if is_free.all() else np.outer([1, -1], is_free)

    def try_ring(state: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        radius_m, _, _ = state
        points_m = wanted_m + radius_m * jnp.asarray(ways, float)
        fits = is_inside(system, points_m) & _is_clear(obstacles, points_m, half_m, CLEARANCE_M * (radius_m > 0))
        if indoors is not None:
            fits &= _is_within(indoors, points_m)
        # The middle of an arc that fits is the way to the nearest place.
        best = jnp.where(fits, (fits * np.exp(8 * ways @ ways.T)).sum(axis=1), 0).argmax()
        return radius_m * RING_GROWTH + RING_M, (points_m[best] - wanted_m) * fits.any(), fits.any()

    start, farthest_m = (jnp.zeros(()), jnp.zeros(2), jnp.array(False)), jnp.hypot(system.length_m, system.width_m)
    return loops.while_loop(lambda state: ~state[2] & (state[0] < farthest_m), try_ring, start)[1]


def _is_clear(obstacles: object, points_m: Float[Array, "P 2"], half_m: Point, margin_m: Array) -> Bool[Array, " P"]:
    (x_m, y_m), (dx_m, dy_m) = points_m.T, half_m
    start, end = (x_m - dx_m, y_m - dy_m), (x_m + dx_m, y_m + dy_m)

    def passes(clear: Bool[Array, " P"], one: Obstacles) -> Bool[Array, " P"]:
        return clear & (one.clearance_m(start, end) > margin_m) & ~one.touches(start, end)

    return fold_obstacles(passes, jnp.ones(len(points_m), bool), obstacles)


def _is_within(area: Area, points_m: Float[Array, "P 2"]) -> Bool[Array, " P"]:
    """An outline inside another is a hole."""
    point = (points_m[:, 0], points_m[:, 1])
    nowhere = jnp.zeros(len(points_m), bool)
    return fold_obstacles(lambda inside, one: inside ^ one.touches(point, point), nowhere, area.outlines)
