"""A start in which every user has the target, which Algorithm 2 presumes and does not say how to find.

Draw random candidates with their Hungarian assignment, as the paper's start does, and keep the draw whose worst user
does best. If that user is still short, move each antenna in turn to the candidate with the least total shortfall, in
which rates above the target count for nothing, and stop at the first feasible choice. Neither step sees the sum rate.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import near_argmax, select
from jaxpinch.objectives.shortfall import attainment
from jaxpinch.placement.discrete.assignment import assign
from jaxpinch.placement.discrete.model import Choice, Table, chosen_gains, moved, sinr_if_moved

DRAWS = 256
DESCENTS = 8
"""A descent that ends short is followed by one from a new draw."""
SWEEPS = 3


def feasible_start(table: Table, target_sinr: Float[Array, ""], first: Choice, key: PRNGKeyArray) -> Choice:
    """A feasible choice or, if none is found, the one that is least short. `first` is the first draw."""
    num_waveguides, num_candidates = table.shape[1:]

    def draw(index: Int[Array, ""]) -> Choice:
        slots = jax.random.randint(jax.random.fold_in(key, index), (num_waveguides,), 0, num_candidates, jnp.int32)
        gains = chosen_gains(table, slots)
        return Choice(slots, assign(gains), gains)

    def keep_fairest(index: Int[Array, ""], best: Choice) -> Choice:
        new = draw(index)
        return select(new.sinr.min() > best.sinr.min(), new, best)

    def attained(choice: Choice) -> Float[Array, ""]:
        return attainment(choice.sinr, target_sinr)

    def descend(state: tuple[Int[Array, ""], Choice, Choice]) -> tuple[Array, Choice, Choice]:
        count, choice, best = state
        choice = _descend(table, target_sinr, choice, jax.random.fold_in(key, DRAWS + DESCENTS + count))
        return count + 1, draw(DRAWS + count), select(attained(choice) > attained(best), choice, best)

    fairest = loops.fori_loop(1, DRAWS, keep_fairest, first)
    start = (jnp.int32(0), fairest, fairest)
    return loops.while_loop(lambda state: (state[0] < DESCENTS) & (attained(state[2]) < 1), descend, start)[2]


def _descend(table: Table, target_sinr: Float[Array, ""], choice: Choice, key: PRNGKeyArray) -> Choice:
    ties = jax.random.uniform(key, table.shape[1:])

    def move(step: Int[Array, ""], choice: Choice) -> Choice:
        waveguide = step % len(ties)
        scores = attainment(sinr_if_moved(choice, waveguide, table[:, waveguide]), target_sinr)
        slot = near_argmax(jnp.where(scores == scores.max(), ties[waveguide], -1))
        return select(
            attainment(choice.sinr, target_sinr) < 1, moved(choice, waveguide, slot, table[:, waveguide]), choice
        )

    return loops.fori_loop(0, SWEEPS * len(ties), move, choice)
