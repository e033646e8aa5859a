"""Chains of single-antenna moves that know nothing but `Problem.merit`, and so suit every problem."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.engine import Best, loops
from jaxpinch.placement.problem import Problem
from jaxpinch.scene import cluster_at, nearest_positions
from .moves import Stage, sample_near, sweep

CANDIDATES = 15
FIRST_MERGE = 7
"""From this sweep on, the worst chain restarts from the best."""


class _Chain(NamedTuple):
    positions: Float[Array, "K ..."]
    best: Best


def run_chains(
    problem: Problem,
    starts: Float[Array, "chains K ..."],
    spans: Float[Array, " sweeps"],
    key: PRNGKeyArray,
    candidates: int = CANDIDATES,
) -> Float[Array, "K ..."]:
    """The best placement that any chain held between two sweeps, so never worse than a start.

    Within a sweep, options rank by the quick estimates of `Problem.survey`. Errors are drawn anew for each sweep,
    or the phases would be tuned to a few draws of them.
    """
    system, num_antennas = problem.system, starts[0].size

    def score_and_sweep(chain: _Chain, index: Array, key: PRNGKeyArray) -> _Chain:
        merit, near = problem.survey(chain.positions)

        def swept() -> Float[Array, "K ..."]:
            antennas, _, draws = Stage(1, 1.0, 1.0).moves(num_antennas, (candidates,), key)
            moves = (antennas, jnp.full(num_antennas, spans[index]), draws)
            propose = functools.partial(sample_near, system, stay=True)
            return sweep(near.believed(key), Best(chain.positions), moves, propose).option

        # The last round only scores. In the same loop, the exact scoring compiles once.
        positions = jax.lax.cond(index < len(spans), swept, lambda: chain.positions)
        return _Chain(positions, chain.best.among(chain.positions[None], merit[None]))

    def one_round(index: Array, chains: _Chain) -> _Chain:
        keys = jax.random.split(jax.random.fold_in(key, index), len(starts))
        chains = jax.vmap(score_and_sweep, (0, None, 0))(chains, index, keys)
        places = jnp.arange(len(starts))
        restarts = (places == chains.best.merit.argmin()) & (index >= FIRST_MERGE)
        return jax.tree.map(lambda leaf: leaf[jnp.where(restarts, chains.best.merit.argmax(), places)], chains)

    chains = loops.fori_loop(
        0, len(spans) + 1, one_round, _Chain(starts, Best(starts, jnp.full(len(starts), -jnp.inf)))
    )
    return chains.best.option[chains.best.merit.argmax()]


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
