"""Placements that need no search."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine.matching import cheapest_matching
from jaxpinch.engine.records import Record
from jaxpinch.placement.problem import Problem
from jaxpinch.scene.spacing import cluster_at, make_legal
from jaxpinch.scene.system import nearest_positions


class Fixed(Record):
    """Every antenna at its feed: the paper's fixed-antenna system."""

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        return cluster_at(problem.system, jnp.zeros(problem.system.num_waveguides))


class RandomPositions(Record):
    """Every antenna uniform along its waveguide."""

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        system = problem.system
        return make_legal(system, jax.random.uniform(key, system.position_shape) * system.far_ends_m)


class Closest(Record):
    """Match users to waveguides by least total squared distance; each antenna goes as near its user as it can.

    A waveguide that is left over takes the user nearest to it. Obstacles are ignored.
    """

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        system, users = problem.system, problem.drop.users
        # Squared, because plain distances tie whenever two users are on one side of two waveguides.
        nearest_m, costs = nearest_positions(system, users)
        costs = jax.lax.stop_gradient(costs)
        if system.num_waveguides <= len(users):
            user_of = cheapest_matching(costs)
        else:
            user_of = costs.argmin(axis=1).at[cheapest_matching(costs.T)].set(jnp.arange(len(users)))
        return cluster_at(system, nearest_m[jnp.arange(system.num_waveguides), user_of])
