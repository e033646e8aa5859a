"""A local optimum of any smooth objective, by a primal-dual interior-point method.

With the receivers fixed, the target and the budget are linear in the powers, so every iterate meets both. New
receivers after each step only add to the SINRs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import finite, inverse, iterate, negligible
from jaxpinch.objectives import Goal
from jaxpinch.solvers.implicit import as_root
from jaxpinch.solvers.small_systems import solve_dominant
from .network import Gains, Network, Powers, sinr_at, surplus_map

MAX_STEPS = 100
FIRST_WEIGHT = 1e-3
WEIGHT_FACTOR = 0.02
TO_BOUNDARY = 0.995
LONG_STEPS = (16.0, 3.0)
"""Newton's method only doubles the argument of a logarithm, and receivers that adapt allow more than it expects."""
SHORT_STEPS = (1.0, 0.4, 0.1, 0.01)


class Task(NamedTuple):
    """`scale` makes the score's slopes about 1."""

    network: Network
    goal: Goal
    least_sinr: Float[Array, " M"]
    scale: Float[Array, ""]

    def score(self, gains: Gains, powers: Powers) -> Float[Array, ""]:
        return self.scale * self.goal.score(self.network.rates(gains, powers), powers.sum())

    def constraints(self, gains: Gains) -> tuple[Float[Array, "rows M"], Float[Array, " rows"]]:
        """C and d of C·p ≥ d. With no target, the first M rows still keep the powers positive."""
        matrix, needed = surplus_map(gains, self.least_sinr)
        limits = self.network.limits
        return jnp.vstack([matrix, -limits]), jnp.concatenate([needed, -jnp.ones(len(limits))])


class Climb(NamedTuple):
    powers: Powers
    prices: Float[Array, " rows"]
    weight: Float[Array, ""]
    scale: Float[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def climb(network: Network, goal: Goal, least_sinr: Float[Array, " M"], start: Powers, skip: Bool[Array, ""]) -> Climb:
    """From powers that are strictly within the target and the budget. The result has no derivative."""
    rows = len(start) + len(network.limits)
    state = Climb(start, jnp.zeros(rows), jnp.array(FIRST_WEIGHT, float), jnp.ones(()), jnp.int32(0), skip)
    return iterate(_step, *jax.lax.stop_gradient(((network, goal, least_sinr), state)), max_rounds=MAX_STEPS)


def with_derivative(network: Network, goal: Goal, least_sinr: Float[Array, " M"], end: Climb) -> Powers:
    task = Task(network, goal, least_sinr, end.scale)
    return end.powers * jnp.exp(as_root(_slopes, (task, end), 0 * end.powers))


def _step(constants: tuple[Network, Goal, Float[Array, " M"]], state: Climb) -> Climb:
    network, goal, least_sinr = constants
    powers, weight, is_first = state.powers, state.weight, state.steps == 0
    gains = network.gains_at(powers)
    task = Task(network, goal, least_sinr, jnp.where(is_first, _scale(network, goal, gains, powers), state.scale))
    matrix, bounds = task.constraints(gains)
    # Steps are shares of the present powers, which span many decades.
    matrix, eps = matrix * powers, jnp.finfo(powers.dtype).eps
    slack = jnp.maximum(matrix.sum(axis=1) - bounds, eps * abs(bounds) + negligible(bounds))
    prices = jnp.where(is_first, weight / slack, jnp.clip(state.prices, 1e-4 * weight / slack, 1e4 * weight / slack))

    def score_after(step: Powers) -> Float[Array, ""]:
        return task.score(gains, powers * (1 + step))

    slope, curvature_along = jax.linearize(jax.grad(score_after), jnp.zeros_like(powers))
    slope, curvature = map(finite, (slope, jax.vmap(curvature_along)(jnp.eye(len(powers)))))
    pull = slope + ((weight / slack)[:, None] * matrix).sum(axis=0)
    stiffness = ((prices / slack)[:, None, None] * matrix[:, :, None] * matrix[:, None]).sum(axis=0) - curvature
    step = solve_dominant(stiffness, pull[:, None])[0][:, 0]
    change = (matrix * step).sum(axis=1) / slack

    longest = TO_BOUNDARY * inverse(jnp.maximum(-change, 0).max())
    lengths = jnp.concatenate(
        [jnp.zeros(1), jnp.array(SHORT_STEPS) * jnp.minimum(longest, 1), jnp.minimum(jnp.array(LONG_STEPS), longest)]
    )
    values = jax.vmap(lambda t: score_after(t * step) + weight * jnp.log1p(t * change).sum())(lengths)
    values = jnp.nan_to_num(values, nan=-jnp.inf)
    length, gain = lengths[values.argmax()], values.max() - values[0]

    last_weight = eps**0.6
    is_centred = ~(gain > jnp.where(weight > last_weight, weight, last_weight / 8))
    done = (is_centred & (weight <= last_weight)) | (state.steps + 1 >= MAX_STEPS)
    return Climb(
        jnp.where(length > 0, powers * (1 + length * step), powers),
        jnp.maximum(weight / slack - prices * finite(change), prices / 100),
        jnp.where(is_centred, jnp.maximum(weight * WEIGHT_FACTOR, last_weight), weight),
        task.scale,
        state.steps + 1,
        done,
    )


def _scale(network: Network, goal: Goal, gains: Gains, powers: Powers) -> Float[Array, ""]:
    """One over what a step in one power's logarithm is typically worth."""
    by_rate, by_power = jax.grad(goal.score, (0, 1))(network.rates(gains, powers), powers.sum())
    sinr = sinr_at(gains, powers)
    worth = finite(abs(by_rate) * network.airtime * sinr / (1 + sinr)).sum() + finite(abs(by_power)) * powers.sum()
    return jnp.where(worth > negligible(worth), len(powers) / worth, 1)


def _slopes(parameters: tuple[Task, Climb], growth: Powers) -> Powers:
    """Of the Lagrangian, in the powers' logarithms. Prices follow their constraints as the barrier has them."""
    task, end = parameters

    def slack_and_score(growth: Powers) -> tuple[Array, Array]:
        powers = end.powers * jnp.exp(growth)
        gains = task.network.gains_at(powers)
        matrix, bounds = task.constraints(gains)
        return (matrix * powers).sum(axis=1) - bounds, task.score(gains, powers)

    (slack, score), pull_back = jax.vjp(slack_and_score, growth)
    prices = end.prices - end.prices**2 / end.weight * (slack - jax.lax.stop_gradient(slack))
    return pull_back((prices, jnp.ones_like(score)))[0]
