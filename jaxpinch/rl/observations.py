"""What an agent sees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpinch.engine import Number, checks
from jaxpinch.scene import Drops, Obstacles, Polygons, Shapes, System, bare_shapes, ends_of_waveguides, shapes_of

HIGHEST_OBSERVED = 1e3
"""Stands for an infinite loss."""
POINT_FIELDS = ("users", "centers", "vertices", "starts", "ends")
"""The fields of a drop that are places in the room."""
FAR_M = 1e3
"""Past this, float32 would round places by a noticeable share of a wavelength."""


def observe(drop: Drops, zero_m: Number = 0.0) -> Float[Array, " features"]:
    """The paper's state, in metres: the users, the obstacles' centres and their sizes. Other receivers follow."""
    parts = [
        leaf - zero_m if is_a_place(path) else leaf
        for path, leaf in jax.tree.leaves_with_path(
            Drops.unchecked(users=drop.users, obstacles=bare_shapes(drop.obstacles), others=drop.others)
        )
    ]
    features = jnp.concatenate([part.ravel() for part in parts]).astype(jnp.float32)
    return jnp.nan_to_num(features, posinf=HIGHEST_OBSERVED)


def is_a_place(path: jax.tree_util.KeyPath) -> bool:
    return getattr(path[-1], "name", "") in POINT_FIELDS or getattr(path[0], "name", "") == "others"


def observed_zero_m(system: System) -> Any:
    """The point that places are measured from: the origin or, in a room far from it, the room's corner."""
    xp: Any = jnp if checks.is_traced(system.origin_m) else np
    corner_m = xp.array(system.origin_m)
    return corner_m * (abs(corner_m).max() > FAR_M)


def observed_lines(system: System) -> Float[Array, "K 5"]:
    """Each waveguide's feed as it would be observed, its direction and its length."""
    feeds_m, ends_m = ends_of_waveguides(system).swapaxes(0, 1)
    lengths_m = jnp.asarray(system.lengths_m)[:, None]
    return jnp.hstack([feeds_m - observed_zero_m(system), (ends_m - feeds_m) / lengths_m, lengths_m])


def describe_obstacles(obstacles: Shapes) -> str:
    """What the numbers of an observation stand for, such as "4 Cylinders (centers, radii)"."""

    def describe(group: Obstacles) -> str:
        names = ", ".join(str(path[0]).lstrip(".") for path, _ in jax.tree.leaves_with_path(group.bare()))
        corners = f" of {list(group.counts)} vertices" if isinstance(group, Polygons) else ""
        return f"{group.count} {type(group).__name__}{corners} ({names})"

    return " and ".join(describe(group) for group in shapes_of(obstacles) if group.count) or "none"
