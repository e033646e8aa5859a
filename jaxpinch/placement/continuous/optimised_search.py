"""The search where an exact score costs a run of the optimiser, and so estimates rank nearly all candidates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.placement.problem import Problem
from jaxpinch.scene.locations import nearest_positions
from jaxpinch.scene.spacing import cluster_at

CANDIDATES = 47
SPANS = (1.0, 1.0, 1.0, 1.0, 0.3, 0.15, 0.08, 0.04, 0.01, 2e-3, 4e-4, 1e-4, 3e-5)
NEAR_SHARE = 0.5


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


def chain_starts(
    problem: Problem, starts: Float[Array, "starts K ..."], count: int, key: PRNGKeyArray
) -> Float[Array, "count K ..."]:
    """The best by their exact merits, of `starts` and as many near the receivers."""
    if problem.travel.start is not None:
        return starts[:count]
    starts = jnp.concatenate([starts[:count], starts_near_receivers(problem, len(starts), key)])
    return starts[jnp.argsort(-jax.vmap(problem.merit)(starts))[:count]]
