"""Patterns to anneal from, found on MMSE beams of equal power, which rank a thousand patterns for the cost of ten.

Each step tries every setting of up to ten antennas of one waveguide. That finds the rare patterns whose phases suit
all users at once, which switching one antenna at a time does not lead to.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Int, PRNGKeyArray

from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import inverse, near_argmax, reciprocal, root, short_sum
from jaxpinch.objectives.goal import Goal, merits_of_sinr
from jaxpinch.objectives.shortfall import all_reach
from jaxpinch.placement.rank_one.update import errors_without, sinr_with_each
from jaxpinch.radio.rates import required_sinr

SWITCHED_AT_ONCE = 10
SWEEPS = 2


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
