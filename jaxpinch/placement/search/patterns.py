"""Chains that switch and swap antennas, and the patterns that they start from.

Those are screened on MMSE beams of equal power, which rank a thousand patterns for the cost of ten.

Each step tries every setting of up to ten antennas of one waveguide. That finds the rare patterns whose phases suit
all users at once, which switching one antenna at a time does not lead to.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.channels import required_sinr
from jaxpinch.engine import Best, inverse, loops, near_argmax, reciprocal, root, short_sum
from jaxpinch.objectives import Goal, all_reach, merits_of_sinr
from jaxpinch.placement.problem import Problem
from .update import errors_without, sinr_with_each

AT_A_TIME = 64
CHAINS = 8
FIRST_TEMPERATURE = 0.02
"""As a share of a chain's merit. It falls linearly to zero."""
ROUNDS_A_SURVEY = 4
ROUNDS_FOR_A_SURVEY = 16
"""An exact score by the optimiser is worth about this many rounds of the budget."""

Pattern = Bool[Array, "K C"]
Patterns = Bool[Array, "n K C"]

SWITCHED_AT_ONCE = 10
SWEEPS = 2


def merits_of(problem: Problem, positions: Float[Array, "K C"], patterns: Patterns) -> Float[Array, " n"]:
    ranks = jax.vmap(lambda active: problem.replace_unchecked(active=active).merit(positions))(patterns)
    return jnp.where(patterns.any(axis=(1, 2)), ranks, -jnp.inf)


def anneal(
    problem: Problem, positions: Float[Array, "K C"], starts: Patterns, rounds: int, key: PRNGKeyArray
) -> Pattern:
    """In each round a chain takes the best of a few proposals, by the Metropolis rule."""
    chains = jnp.arange(CHAINS)

    def one_round(index: Int[Array, ""], state: PyTree) -> PyTree:
        active, values, best = state
        move_key, accept_key = jax.random.split(jax.random.fold_in(key, index))
        keys = jax.random.split(move_key, (CHAINS, AT_A_TIME // CHAINS))
        options = jax.vmap(jax.vmap(_neighbour, (None, 0)))(active, keys)
        options = jnp.where(index == 0, starts.reshape(options.shape), options)
        ranks = merits_of(problem, positions, jax.lax.collapse(options, 0, 2)).reshape(CHAINS, -1)
        proposed, new = options[chains, ranks.argmax(axis=1)], ranks.max(axis=1)
        best = best.among(proposed, new)
        temperature = FIRST_TEMPERATURE * (1 - index / rounds) * abs(new)
        accepts = new > values + temperature * jnp.log(jax.random.uniform(accept_key, (CHAINS,)))
        return jnp.where(accepts[:, None, None], proposed, active), jnp.where(accepts, new, values), best

    start = (starts[:CHAINS], jnp.full(CHAINS, -jnp.inf), Best(starts[-1]))
    return loops.fori_loop(0, rounds, one_round, start)[2].option


def climb_by_estimates(
    problem: Problem, positions: Float[Array, "K C"], starts: Patterns, rounds: int, key: PRNGKeyArray
) -> Pattern:
    """Where an exact score takes a run of the optimiser, each chain has a few. Estimates rank its moves."""

    def run_chain(own_starts: Patterns, key: PRNGKeyArray) -> Best:
        def survey_and_move(index: Int[Array, ""], state: tuple[Pattern, Best]) -> tuple[Pattern, Best]:
            merit, near = problem.replace_unchecked(active=state[0]).survey(positions)

            def move(step: Int[Array, ""], active: Pattern) -> Pattern:
                keys = jax.random.split(jax.random.fold_in(key, index * ROUNDS_A_SURVEY + step), 2 * len(own_starts))
                options = jax.vmap(_neighbour, (None, 0))(active, keys)
                options = jnp.where(index + step == 0, options.at[-len(own_starts) :].set(own_starts), options)
                options = options.at[0].set(active)
                return Best(active).among(options, merits_of(near, positions, options)).option

            return loops.fori_loop(0, ROUNDS_A_SURVEY, move, state[0]), state[1].among(state[0][None], merit[None])

        surveys = 1 + -(-rounds // ROUNDS_FOR_A_SURVEY)
        return loops.fori_loop(0, surveys, survey_and_move, (own_starts[0], Best(own_starts[0])))[1]

    ends = jax.vmap(run_chain)(starts.reshape(CHAINS, -1, *starts.shape[1:]), jax.random.split(key, CHAINS))
    return Best(starts[-1]).among(*ends).option


def _neighbour(active: Pattern, key: PRNGKeyArray) -> Pattern:
    """On one waveguide: switch an antenna, swap one that is on for any, or leave just one on."""
    (num_waveguides, count), (pick_key, kind_key) = active.shape, jax.random.split(key)
    waveguide, other, kind = jax.random.randint(kind_key, (3,), 0, jnp.array([num_waveguides, count, 8]))
    row, places = active[waveguide], jnp.arange(count)
    without = row & (places != jnp.where(row, jax.random.uniform(pick_key, (count,)), -1).argmax())
    options = [row ^ (places == other), without | (places == other), without, places == other]
    return active.at[waveguide].set(jnp.stack(options)[jnp.array([0, 0, 0, 1, 1, 1, 2, 3])[kind]])


def screened(
    goal: Goal, gains: Complex[Array, "M K C"], start: Bool[Array, "K C"], key: PRNGKeyArray
) -> Bool[Array, "K C"]:
    """`gains` are in units where the noise and each user's power are 1."""
    num_waveguides, count = start.shape
    goal = goal.replace_unchecked(stated=None) if goal.objective.reads_delivery else goal
    width = min(count, SWITCHED_AT_ONCE)
    settings = (np.arange(2**width) >> np.arange(width)[:, None]) & 1

    def step(index: Int[Array, ""], active: Bool[Array, "K C"]) -> Bool[Array, "K C"]:
        waveguide = index % num_waveguides
        rows = (gains * active).sum(axis=2) * root(reciprocal(active.sum(axis=1, dtype=float)))
        free = jax.random.permutation(jax.random.fold_in(key, index), count)[:width]
        kept, own = active[waveguide].at[free].set(False), gains[:, waveguide]
        sums = (own * kept).sum(axis=1, keepdims=True) + jnp.matmul(own[:, free], settings, precision="highest")
        options = sums * root(reciprocal(kept.sum(dtype=float) + settings.sum(axis=0)))
        sinr = sinr_with_each(errors_without(rows.T, waveguide), options)
        if goal.objective.power_rule == "climb":
            ranks = merits_of_sinr(goal, sinr, all_reach(sinr, required_sinr(goal.target_rate)), 1.0)
        else:  # Equal rates take powers in this proportion.
            ranks = -short_sum(inverse(sinr))
        return active.at[waveguide, free].set(jnp.asarray(settings > 0)[:, near_argmax(ranks)])

    return loops.fori_loop(0, SWEEPS * num_waveguides, step, start)
