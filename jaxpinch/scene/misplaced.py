"""Warn of users and obstacles that are not where the model expects them. Traced values cannot be checked."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import checks
from jaxpinch.engine.batching import map_drops
from jaxpinch.engine.jax_internals import is_transformed
from jaxpinch.engine.residence import library_for
from jaxpinch.errors import warn
from jaxpinch.scene.boxes import Boxes
from jaxpinch.scene.folding import is_occupied
from jaxpinch.scene.obstacles import Cylinders, own_numbers, shapes_of
from jaxpinch.scene.polygons import Polygons
from jaxpinch.scene.room import warn_of_points_outside
from jaxpinch.scene.system import System
from jaxpinch.scene.walls import Walls


def warn_of_obstacles_outside(system: System, obstacles: Any) -> None:
    """Such an obstacle blocks nothing. How far a shape of the user's own reaches is not known."""
    for group in shapes_of(obstacles):
        if isinstance(group, Cylinders):
            warn_of_points_outside(system, "pillars", group.centers, group.radii)
        elif isinstance(group, Boxes) and not checks.is_traced(group.sizes):
            with jax.ensure_compile_time_eval():
                reach_m = library_for(group.sizes).linalg.norm(group.sizes, axis=-1) / 2
            warn_of_points_outside(system, "boxes", group.centers, reach_m)
        elif isinstance(group, Walls | Polygons) and group.count and not checks.is_traced(group):
            with jax.ensure_compile_time_eval():
                low_m, high_m = _extents_m(group)
                middles_m, reach_m = (low_m + high_m) / 2, (high_m - low_m).max(axis=-1) / 2
            warn_of_points_outside(system, "walls and polygons", middles_m, reach_m)


def _extents_m(group: Walls | Polygons) -> tuple[Float[Array | np.ndarray, "... B 2"], ...]:
    """A plan that all drops share is fetched, once. Obstacles for each drop stay where they are."""
    xp = library_for(*group.per_drop_fields().values())
    if isinstance(group, Walls):
        return xp.minimum(group.starts, group.ends), xp.maximum(group.starts, group.ends)
    firsts, vertices = np.cumsum(group.counts) - group.counts, xp.asarray(group.vertices)
    return xp.minimum.reduceat(vertices, firsts, axis=-2), xp.maximum.reduceat(vertices, firsts, axis=-2)


def warn_of_users_in_obstacles(users: Float[Array, "n M 2"], obstacle_rows: Any, name: str = "users") -> None:
    if not is_transformed((users, obstacle_rows)) and (inside := users_in_obstacles(users, obstacle_rows)).any():
        inside = np.asarray(inside)
        drop, user = np.argwhere(inside)[0]
        first = f"{'user' if name == 'users' else 'number'} {user} of drop {drop}"
        warn(
            f"{inside.sum():,} of {inside.size:,} {name} are inside a pillar or other obstacle, which cuts their "
            f"links; the first is {first}. sample_drops draws {name} on the free floor"
        )


def users_in_obstacles(users: Any, obstacle_rows: Any) -> Bool[Array | np.ndarray, "n M"]:
    """`obstacle_rows` has a leading axis of n or of 1 on every leaf."""
    if not any(group.count for group in shapes_of(obstacle_rows)):
        return np.zeros(users.shape[:2], bool)
    bytes_per_drop = 64 * users.shape[1] + 16 * own_numbers(obstacle_rows)
    inside = map_drops(_inside, (), (obstacle_rows, users), bytes_per_drop=bytes_per_drop)
    return library_for(inside).asarray(inside)


def _inside(_: Any, row: tuple[Any, Float[Array, "M 2"]]) -> Bool[Array, " M"]:
    return is_occupied(*row)
