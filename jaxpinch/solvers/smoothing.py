"""A problem with constraints and minima, and smooth functions that approach it as their `softness` falls."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.engine.arithmetic import lowest, negligible
from jaxpinch.engine.records import Record

Vector = Float[Array, " n"]
Least = Callable[[Float[Array, "... options"]], Float[Array, "..."]]
"""The least along the last axis, of values that are not negative."""

MOST_MULTIPLIER = 1e3
"""With a cap, a problem that has no solution ends where it misses its constraints by least."""
MOST_GROWTH = 20.0


class Outcome(NamedTuple):
    """Each slack is relative to its limit, and must not be negative. `guide` only shapes the way to the optimum."""

    score: Float[Array, ""]
    slacks: Float[Array, " constraints"]
    guide: Float[Array, ""] | float = 0.0


class Program(Record, abc.ABC):
    """What to maximise over a real vector x."""

    @abc.abstractmethod
    def evaluate(self, x: Vector, least: Least) -> Outcome:
        """It must be smooth, but for what `least` gives."""

    @abc.abstractmethod
    def metric(self, x: Vector) -> Float[Array, "n n"]:
        """A positive definite G, such that a step d is large if dᵀ·G·d is 1."""

    @abc.abstractmethod
    def drift(self, x: Vector) -> Float[Array, ""]:
        """Something that changes no outcome, such as a length that cancels, and is to stay near 0."""


class Multipliers(NamedTuple):
    """Those of each minimum sum to 1."""

    constraints: Float[Array, " constraints"]
    minima: tuple[Float[Array, "... options"], ...]


class Relaxation(NamedTuple):
    """`softness` is the barrier's weight, and `scale` the score's. A slack of −`give` doubles a multiplier."""

    multipliers: Multipliers
    softness: Float[Array, ""]
    give: Float[Array, ""]
    scale: Float[Array, ""]


def margin() -> float:
    """The slack that is aimed at, so that the result meets each constraint although it is not exact."""
    return 1e-5 if jnp.result_type(float) == jnp.float64 else 5e-3


def first_multipliers(program: Program, x: Vector, size: float) -> Multipliers:
    shapes = []

    def note(values: Array) -> Array:
        shapes.append(values.shape)
        return lowest(values)

    slacks = jax.eval_shape(lambda: program.evaluate(x, note).slacks)
    return Multipliers(
        jnp.full(slacks.shape, size, float), tuple(jnp.full(shape, 1 / shape[-1], float) for shape in shapes)
    )


def smoothed(
    program: Program, x: Vector, relaxation: Relaxation
) -> tuple[Float[Array, ""], tuple[Multipliers, Outcome]]:
    """The Lagrangian at the multipliers that suit x best, given a cost for leaving the last ones.

    That cost makes it smooth, and keeps its valleys wide however low the barrier is. The new multipliers come
    with it, and the outcome with smooth minima.
    """
    (old, minima), softness, give, scale = relaxation
    weights: list[Array] = []

    def least(values: Array) -> Array:
        # A weighted power mean, which suits values of any size.
        levels = jnp.log(jnp.where(values > negligible(values), values, negligible(values)))
        floor = jax.lax.stop_gradient(levels.min(axis=-1, keepdims=True))
        terms = minima[len(weights)] * jnp.exp((floor - levels) / give)
        total = terms.sum(axis=-1, keepdims=True)
        weights.append((1 - softness) * terms / total + softness / values.shape[-1])
        return jnp.exp(floor - give * jnp.log(total))[..., 0]

    outcome = score, slacks, guide = program.evaluate(x, least)
    slacks -= margin()
    new = jnp.minimum(
        _positive_root(old * (1 - slacks / give), softness * old / give),
        jnp.minimum(MOST_GROWTH * old, MOST_MULTIPLIER),
    )
    barrier = new * slacks - softness * jnp.log(new) + give * (new - old) ** 2 / (2 * old)
    value = scale * score + barrier.sum() + softness * guide - (1 + old.sum()) * program.drift(x) ** 2
    return value, (Multipliers(new, tuple(weights)), outcome)


def _positive_root(b: Array, c: Array) -> Array:
    """Of μ² − b·μ − c, without cancellation."""
    larger = (jnp.where(b > 0, b, -b) + jnp.sqrt(b**2 + 4 * c)) / 2
    return jnp.where(b > 0, larger, c / larger)
