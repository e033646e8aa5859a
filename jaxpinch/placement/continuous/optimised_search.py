"""The search where an exact score costs a run of the optimiser, and so estimates rank nearly all candidates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.placement.problem import Problem
from jaxpinch.scene.locations import nearest_positions
from jaxpinch.scene.spacing import cluster_at


def starts_near_receivers(problem: Problem, count: int, key: PRNGKeyArray) -> Float[Array, "count K ..."]:
    """Each waveguide's antennas are next to some user or other receiver.

    In the first start that is the nearest of them. In the others, all have their turn before any has a second.
    """
    system, drop = problem.system, problem.drop
    others = (drop.others or {}).values() if problem.goal.objective.reads_delivery else ()
    along_m, away_m = nearest_positions(system, jnp.concatenate([drop.users, *others]))
    waveguides = jnp.arange(system.num_waveguides)

    def shared_out(key: PRNGKeyArray) -> Int[Array, " K"]:
        return jnp.resize(jax.random.permutation(key, along_m.shape[1]), waveguides.shape)

    chosen = jax.vmap(shared_out)(jax.random.split(key, count)).at[0].set(away_m.argmin(axis=1))
    return jax.vmap(cluster_at, (None, 0))(system, along_m[waveguides, chosen])
