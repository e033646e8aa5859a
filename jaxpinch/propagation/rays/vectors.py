"""Vectors in space, as three arrays that broadcast."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

Vector = tuple[Any, ...]


def dot(a: Vector, b: Vector) -> Array:
    return functools.reduce(operator.add, map(operator.mul, a, b))


def along(start: Vector, direction: Vector, distance: Any) -> Vector:
    return tuple(x + distance * step for x, step in zip(start, direction, strict=True))


def minus(a: Vector, b: Vector) -> Vector:
    return tuple(map(operator.sub, a, b))


def unit_and_length(a: Vector) -> tuple[Vector, Array]:
    length = jnp.sqrt(dot(a, a))
    return tuple(x / length for x in a), length


def mirrored(point: Vector, normal: Vector, offset: Any = 0.0) -> Vector:
    """In the plane where normal·p = offset. A normal of zero changes nothing."""
    return along(point, normal, -2 * (dot(normal, point) - offset))
