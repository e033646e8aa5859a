"""Run chains through stages that keep ever fewer of them, in a way that compiles their move once."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpinch.engine import loops
from jaxpinch.placement.continuous.moves import Stage

GOLDEN_RATIO = (1 + 5**0.5) / 2

Chain = TypeVar("Chain")
Plan = Sequence[tuple[Stage, int, int]]
"""Each stage, with its numbers of chains and of candidates."""


def run_stages(
    move: Callable[..., Chain],
    merit: Callable[[Chain], Float[Array, ""]],
    chains: Chain,
    plan: Plan,
    settings: Sequence[float],
    num_antennas: int,
) -> Chain:
    """`move(chain, the stage's setting, antenna, span, draws)` makes one move. The best chains come out first."""
    stages = zip(plan, settings, strict=True)
    for candidates, alike in itertools.groupby(stages, key=lambda entry: entry[0][2]):
        chains = _run_alike(move, merit, chains, list(alike), num_antennas, candidates)
    return chains


def _run_alike(move: Any, merit: Any, chains: Any, stages: list[Any], num_antennas: int, candidates: int) -> Any:
    """A wide stage runs as several rounds of the narrowest one's width, so that all are turns of one loop."""
    width = min(count for (_, count, _), _ in stages)
    rounds, moves = [], list[tuple[float, int, float]]()
    for (stage, count, _), setting in stages:
        spans = np.geomspace(stage.first_span, stage.last_span, stage.sweeps)
        for first in range(0, count, width):
            begin = len(moves)
            moves += [(setting, antenna, span) for span in spans for antenna in range(num_antennas)]
            # After a stage's last round, its chains are sorted.
            rounds.append((min(first, count - width), begin, len(moves), count * (first + width >= count)))
    columns = [jnp.asarray(column) for column in map(np.array, zip(*moves, strict=True))]
    # Successive multiples of the golden ratio cover a span more evenly than random shifts, and compile to nothing.
    shifts = jnp.asarray(np.arange(1, len(moves) * width + 1).reshape(-1, width, 1) * GOLDEN_RATIO % 1)

    def move_block(index: Int[Array, ""], block: Any) -> Any:
        draws = (shifts[index] + jnp.arange(candidates - 1)) / (candidates - 1)
        return jax.vmap(move, (0, None, None, None, 0))(block, *(column[index] for column in columns), draws)

    def one_round(chains: Any, row: Int[Array, " 4"]) -> tuple[Any, None]:
        first, begin, end, ranked = row
        block = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, width), chains)
        block = loops.fori_loop(begin, end, move_block, block)
        chains = jax.tree.map(lambda leaf, new: jax.lax.dynamic_update_slice_in_dim(leaf, new, first, 0), chains, block)
        merits = jnp.nan_to_num(jax.vmap(merit)(chains), nan=-jnp.inf)
        order = jnp.argsort(jnp.where(jnp.arange(len(merits)) < ranked, -merits, jnp.inf))
        return jax.tree.map(lambda leaf: leaf[order], chains), None

    return loops.scan(one_round, chains, jnp.asarray(np.array(rounds)))[0]
