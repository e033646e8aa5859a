"""Visit every obstacle of a drop in bounded memory."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import loops
from jaxpinch.scene.obstacles import Obstacles, shapes_of

Total = TypeVar("Total")


def fold_obstacles(combine: Callable[[Total, Obstacles], Total], total: Total, obstacles: Any) -> Total:
    """Fold `combine` over one drop's obstacles, one at a time."""
    for group in shapes_of(obstacles):
        for rows, fused in group.uniform_groups() if group.count else ():
            total, _ = loops.scan(lambda t, one: (combine(t, one), None), total, rows, unroll=fused)
    return total


def is_occupied(obstacles: Any, points: Float[Array, "*shape 2"]) -> Bool[Array, "*shape"]:
    """Whether each point of the floor lies in one of a drop's obstacles."""
    point = (points[..., 0], points[..., 1])
    nowhere = jnp.zeros(points.shape[:-1], bool)
    return fold_obstacles(lambda inside, one: inside | one.touches(point, point), nowhere, obstacles)
