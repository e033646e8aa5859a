"""The walls of a system's room."""

from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import checks
from jaxpinch.errors import warn

ROUNDING_SHARE = 1e-6
"""A float32 coordinate on a wall may round to just beyond it."""


ROW = 256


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
    if checks.is_traced((points, reach_m, corners_m(room))) or not (points := np.asarray(points)).size:
        return
    low_m, high_m = corners_m(room)
    # This runs on every call, and extremes are the fastest test.
    if all(low_m[axis] <= least and most <= high_m[axis] for axis, (least, most) in enumerate(_extremes(points))):
        return
    allowed_m = np.asarray(reach_m) + ROUNDING_SHARE * max(room.length_m, room.width_m)
    outside = np.maximum(low_m - points, points - high_m).max(axis=-1) > allowed_m
    if outside.any():
        x_m, y_m = np.broadcast_to(points, (*outside.shape, 2))[outside][0]
        warn(
            f"{outside.sum():,} of {outside.size:,} {name} are outside {describe_room(room)}, "
            f"the first at ({x_m:g}, {y_m:g}). Give metres, and set origin_m, length_m and width_m to cover them"
        )


def _extremes(points: np.ndarray) -> list[tuple[float, float]]:
    """Of x and of y. NumPy is several times as fast along long rows, where the points fill them."""
    lows = highs = points
    if points.size % ROW == 0:
        rows = points.reshape(-1, ROW)
        lows, highs = rows.min(axis=0).reshape(-1, 2), rows.max(axis=0).reshape(-1, 2)
    return [(lows[..., axis].min(), highs[..., axis].max()) for axis in (0, 1)]
