"""Placements that need no search."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine.records import Record
from jaxpinch.placement.matching import cheapest_matching
from jaxpinch.placement.problem import Problem


class Fixed(Record):
    """Every antenna at its feed: the paper's fixed-antenna system."""

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        return jnp.zeros(problem.system.position_shape)


class RandomPositions(Record):
    """Every antenna uniform along its waveguide."""

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        return jax.random.uniform(key, problem.system.position_shape) * problem.system.length_m


class Closest(Record):
    """Match users to waveguides by least total squared distance; each antenna goes to its user's x.

    A waveguide that is left over goes to the x of the user nearest to it. Obstacles are ignored.
    """

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        system, users = problem.system, problem.drop.users
        # Squared, because plain distances tie whenever two users are on one side of two waveguides.
        costs = jax.lax.stop_gradient((system.y_m[:, None] - users[:, 1]) ** 2)
        if system.num_waveguides <= len(users):
            user_of = cheapest_matching(costs)
        else:
            user_of = costs.argmin(axis=1).at[cheapest_matching(costs.T)].set(jnp.arange(len(users)))
        return jnp.clip(users[user_of, 0], 0, system.length_m)
