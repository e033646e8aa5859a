"""Warn of users and obstacles that are not where the model expects them. Traced values cannot be checked."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import checks
from jaxpinch.engine.batching import map_drops
from jaxpinch.engine.jax_internals import is_transformed
from jaxpinch.errors import warn
from jaxpinch.scene.boxes import Boxes
from jaxpinch.scene.folding import is_occupied
from jaxpinch.scene.obstacles import Cylinders, shapes_of
from jaxpinch.scene.room import warn_of_points_outside
from jaxpinch.scene.system import System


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
    if not is_transformed((users, obstacle_rows)) and (inside := users_in_obstacles(users, obstacle_rows)).any():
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
