"""BFGS with a weak Wolfe line search, which also follows a sharp ridge. Each round is one evaluation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpinch.engine import inverse, iterate, select
from .implicit import as_root

Vector = Float[Array, " n"]
WithSlope = Callable[[PyTree, Vector], tuple[Float[Array, ""], Vector]]
"""`(parameters, x)` gives a value and its gradient in x. It must get every traced value through its arguments."""

TOLERANCE = 1e-6
LONGEST_STEP = 2.0
MOST_TRIES = 24
ENOUGH_GAIN, ENOUGH_BEND = 1e-4, 0.7
ANCHOR = 1e-4
"""A curvature that settles the derivative along directions in which nothing changes."""


class Ascent(NamedTuple):
    x: Vector
    value: Float[Array, ""]
    slope: Vector
    metric: Float[Array, "n n"]
    direction: Vector
    length: Float[Array, ""]
    bracket: Float[Array, "2"]
    tries: Int[Array, ""]
    rounds: Int[Array, ""]
    done: Bool[Array, ""]


def ascend(function: WithSlope, parameters: PyTree, start: Vector, max_rounds: int, skip: Bool[Array, ""]) -> Ascent:
    """Until a step promises next to nothing. It has no derivative; `as_optimum` gives that."""
    parameters, x = jax.lax.stop_gradient((parameters, start))
    zero, open_bracket = jnp.int32(0), jnp.array([0, jnp.inf])
    first = Ascent(x, jnp.array(-jnp.inf), 0 * x, jnp.eye(len(x)), 0 * x, jnp.ones(()), open_bracket, zero, zero, skip)
    return iterate(functools.partial(_round, function, max_rounds), parameters, first, max_rounds=max_rounds)


def _round(function: WithSlope, max_rounds: int, parameters: PyTree, now: Ascent) -> Ascent:
    step = now.length * now.direction
    value, slope = function(parameters, now.x + step)
    promise, change = (now.slope * step).sum(), now.slope - slope
    bend = (change * step).sum()
    is_higher, is_bent = value >= now.value + ENOUGH_GAIN * promise, bend >= (1 - ENOUGH_BEND) * promise
    is_taken = is_higher & (is_bent | (abs(step).max() >= LONGEST_STEP / 2) | (now.tries >= MOST_TRIES - 1))

    weight, image = jnp.where(is_bent & (bend > 0), inverse(abs(bend)), 0), (now.metric * change).sum(axis=1)
    half = weight * (step * (1 + weight * (image * change).sum()) / 2 - image)
    metric = now.metric + half[:, None] * step + step[:, None] * half
    direction = (metric * slope).sum(axis=1)
    length = jnp.minimum(1, LONGEST_STEP * inverse(abs(direction).max()))
    is_flat = ((slope * direction).sum() < TOLERANCE) & (value - now.value < TOLERANCE)
    rounds, open_bracket = now.rounds + 1, jnp.array([0, jnp.inf])
    taken = Ascent(now.x + step, value, slope, metric, direction, length, open_bracket, jnp.int32(0), rounds, is_flat)

    low, high = jnp.where(is_higher, now.length, now.bracket[0]), jnp.where(is_higher, now.bracket[1], now.length)
    length = jnp.where(high == jnp.inf, 2 * low, jnp.where(low == 0, high / 4, (low + high) / 2))
    again = now._replace(length=length, bracket=jnp.stack([low, high]), tries=now.tries + 1, rounds=rounds)
    after = select(is_taken, taken, again._replace(done=again.tries >= MOST_TRIES))
    return after._replace(done=after.done | (rounds >= max_rounds))


def as_optimum(function: WithSlope, parameters: PyTree, x: Vector) -> Vector:
    """`x`, with the derivative that keeps the function's gradient as it is."""

    def residual(anchored: tuple[PyTree, Vector], x: Vector) -> Vector:
        return function(anchored[0], x)[1] - ANCHOR * (x - anchored[1])

    return as_root(residual, (parameters, x), x)
