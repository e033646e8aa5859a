"""Warn of users and obstacles that are not where the model expects them. Traced values cannot be checked."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import checks
from jaxpinch.engine.batching import is_transformed, map_drops
from jaxpinch.errors import warn
from jaxpinch.scene.boxes import Boxes
from jaxpinch.scene.folding import is_occupied
from jaxpinch.scene.obstacles import Cylinders, shapes_of
from jaxpinch.scene.system import System

ROUNDING_SHARE = 1e-6
"""A float32 coordinate on a wall may round to just beyond it."""


def warn_of_points_outside(system: System, name: str, points: Any, reach_m: Any = 0.0) -> None:
    """Warn if any of `points`, (..., 2), is farther than its `reach_m` outside the room."""
    if checks.is_traced((points, reach_m, system.length_m, system.width_m)) or not points.size:
        return
    points, room_m = np.asarray(points), (system.length_m, system.width_m)
    # This runs on every call, and whole-array extremes are the fastest test.
    if points.min() >= 0 and points.max() <= room_m[0] and points[..., 1].max() <= room_m[1]:
        return
    outside = np.maximum(-points, points - room_m).max(axis=-1) > np.asarray(reach_m) + ROUNDING_SHARE * max(room_m)
    if outside.any():
        x_m, y_m = np.broadcast_to(points, (*outside.shape, 2))[outside][0]
        warn(
            f"{outside.sum():,} of {outside.size:,} {name} are outside the room of {room_m[0]:g} m × {room_m[1]:g} m, "
            f"the first at ({x_m:g}, {y_m:g}). Give metres from the room's corner, or set length_m and width_m"
        )


def warn_of_obstacles_outside(system: System, obstacles: Any) -> None:
    """Such an obstacle blocks nothing. How far a shape of the user's own reaches is not known."""
    for group in shapes_of(obstacles):
        if isinstance(group, Cylinders):
            warn_of_points_outside(system, "pillars", group.centers, group.radii)
        elif isinstance(group, Boxes) and not checks.is_traced(group.sizes):
            warn_of_points_outside(
                system, "boxes", group.centers, np.hypot(*np.moveaxis(np.asarray(group.sizes), -1, 0)) / 2
            )


def warn_of_users_in_obstacles(users: Float[Array, "n M 2"], obstacle_rows: Any) -> None:
    if not is_transformed() and (inside := users_in_obstacles(users, obstacle_rows)).any():
        drop, user = np.argwhere(inside)[0]
        warn(
            f"{inside.sum():,} of {inside.size:,} users are inside a pillar or other obstacle, which cuts their links; "
            f"the first is user {user} of drop {drop}. sample_drops draws users on the free floor"
        )


def users_in_obstacles(users: Any, obstacle_rows: Any) -> Bool[np.ndarray, "n M"]:
    """`obstacle_rows` has a leading axis of n or of 1 on every leaf."""
    count = sum(group.count for group in shapes_of(obstacle_rows))
    if not count:
        return np.zeros(users.shape[:2], bool)
    return np.asarray(map_drops(_inside, (), (obstacle_rows, users), bytes_per_drop=64 * users.shape[1] + 48 * count))


def _inside(_: Any, row: tuple[Any, Float[Array, "M 2"]]) -> Bool[Array, " M"]:
    return is_occupied(*row)
