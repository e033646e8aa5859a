"""The walls of a system's room."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import checks, extremes, library_for
from jaxpinch.errors import warn

ROUNDING_SHARE = 1e-6
"""A float32 coordinate on a wall may round to just beyond it."""


class Room(Protocol):
    @property
    def origin_m(self) -> Any: ...
    @property
    def length_m(self) -> float: ...
    @property
    def width_m(self) -> float: ...


def corners_m(room: Room) -> tuple[tuple[float, float], tuple[float, float]]:
    """The lower left and the upper right."""
    x_m, y_m = room.origin_m
    return (x_m, y_m), (x_m + room.length_m, y_m + room.width_m)


def at_fractions(room: Room, fractions: Float[Array, "*shape 2"]) -> Float[Array, "*shape 2"]:
    """The points at these shares of the length and the width."""
    return jnp.array(room.origin_m) + fractions * jnp.array([room.length_m, room.width_m])


def is_inside(room: Room, points_m: Float[Array, "*shape 2"]) -> Bool[Array, "*shape"]:
    low_m, high_m = map(jnp.array, corners_m(room))
    return ((points_m >= low_m) & (points_m <= high_m)).all(axis=-1)


def describe_room(room: Room) -> str:
    corner = " with its corner at ({:g}, {:g})".format(*room.origin_m) if any(room.origin_m) else ""
    return f"the room of {room.length_m:g} m × {room.width_m:g} m{corner}"


def warn_of_points_outside(room: Room, name: str, points: Any, reach_m: Any = 0.0) -> None:
    """Warn if any of `points`, (..., 2), is farther than its `reach_m` outside the room."""
    if checks.is_traced((points, reach_m, corners_m(room))) or not np.size(points):
        return
    (low_m, high_m), (least_m, most_m) = np.array(corners_m(room)), extremes(points, of_points=True)
    # This runs on every call, and extremes are the fastest test.
    if (low_m <= least_m).all() and (most_m <= high_m).all():
        return
    with jax.ensure_compile_time_eval():
        xp = library_for(points, reach_m)
        points, allowed_m = xp.asarray(points), xp.asarray(reach_m) + ROUNDING_SHARE * max(room.length_m, room.width_m)
        if not (outside := xp.maximum(low_m - points, points - high_m).max(axis=-1) > allowed_m).any():
            return
    outside = np.asarray(outside)
    x_m, y_m = np.broadcast_to(points, (*outside.shape, 2))[outside][0]
    warn(
        f"{outside.sum():,} of {outside.size:,} {name} are outside {describe_room(room)}, "
        f"the first at ({x_m:g}, {y_m:g}). Give metres, and set origin_m, length_m and width_m to cover them"
    )
