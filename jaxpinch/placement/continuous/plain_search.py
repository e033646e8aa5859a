"""Chains of single-antenna moves that know nothing but `Problem.merit`, and so suit every problem."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import select
from jaxpinch.placement.continuous.moves import Stage, placements_with, sample_near
from jaxpinch.placement.problem import Problem

CANDIDATES = 15
FIRST_MERGE = 7
"""From this sweep on, the worst chain restarts from the best."""


class _Chain(NamedTuple):
    positions: Float[Array, "K ..."]
    best: Float[Array, "K ..."]
    best_merit: Float[Array, ""]


def run_chains(
    problem: Problem, starts: Float[Array, "chains K ..."], spans: Float[Array, " sweeps"], key: PRNGKeyArray
) -> Float[Array, "K ..."]:
    """The best placement that any chain held between two sweeps, so never worse than a start.

    Within a sweep, options rank by the quick estimates of `Problem.survey`. Errors are imagined anew for each sweep,
    or the phases would be tuned to a few draws of them.
    """
    system, num_antennas = problem.system, starts[0].size

    def sweep(chain: _Chain, near: Problem, span: Float[Array, ""], key: PRNGKeyArray) -> _Chain:
        near = near.believed(key)

        def move(positions: Array, settings: Any) -> tuple[Array, None]:
            antenna, _, draws = settings
            options_m = sample_near(system, positions, antenna, span, draws, stay=True)
            options = placements_with(system, positions, antenna, options_m)
            return options[jax.vmap(near.merit)(options).argmax()], None

        moves = Stage(1, 1.0, 1.0).moves(num_antennas, (CANDIDATES,), key)
        return chain._replace(positions=loops.scan(move, chain.positions, moves)[0])

    def score_and_sweep(chain: _Chain, index: Array, key: PRNGKeyArray) -> _Chain:
        merit, near = problem.survey(chain.positions)
        chain = select(merit > chain.best_merit, _Chain(chain.positions, chain.positions, merit), chain)
        # The last round only scores. In the same loop, the exact scoring compiles once.
        return jax.lax.cond(index < len(spans), lambda: sweep(chain, near, spans[index], key), lambda: chain)

    def one_round(index: Array, chains: _Chain) -> _Chain:
        keys = jax.random.split(jax.random.fold_in(key, index), len(starts))
        chains = jax.vmap(score_and_sweep, (0, None, 0))(chains, index, keys)
        places = jnp.arange(len(starts))
        restarts = (places == chains.best_merit.argmin()) & (index >= FIRST_MERGE)
        return jax.tree.map(lambda leaf: leaf[jnp.where(restarts, chains.best_merit.argmax(), places)], chains)

    chains = loops.fori_loop(0, len(spans) + 1, one_round, _Chain(starts, starts, jnp.full(len(starts), -jnp.inf)))
    return chains.best[chains.best_merit.argmax()]
