"""Each subcarrier's part of a target that holds for the mean rate, where the objective would stop at the target.

Strong subcarriers must then make up for faded ones. So rates that each can deliver are found first, and the targets
are those rates, cut off at the level that leaves each user's mean at its target.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxpinch.channels import rate, required_sinr
from jaxpinch.engine import in_every_drop, inverse, loops, power_of, select
from jaxpinch.objectives import Goal, Objective
from jaxpinch.objectives.rates import MaxMin, SumRate
from jaxpinch.solvers.constrained import margin
from .scheme import Scheme

Rates = Float[Array, "F M"]

ROUNDS = 8
"""Of weighted sum rates. The first keeps the target wherever a subcarrier can, and later ones favour who is short."""
HOPELESS_RATE = 100.0


def targets_over_band(scheme: Scheme, known: Complex[Array, "F K M"], goal: Goal, key: PRNGKeyArray) -> Rates:
    num_users = known.shape[2]
    wanted = jnp.broadcast_to(goal.target_rate, num_users)
    needed = wanted * (rate(power_of(known).sum(axis=1)).mean(axis=0) >= wanted)

    def delivered(objective: Objective, target_rate: Array | float) -> Rates:
        own = Goal(objective, target_rate, goal.budget_w)
        rates = jax.vmap(lambda one: scheme.serve(one, one, own, key).rates)(known)
        # A little less, so that the margins of the last solve fit in.
        return rate(required_sinr(rates) * (1 - 6 * margin()))

    def improve(index: Array, state: tuple[Rates, Float[Array, " M"]]) -> tuple[Rates, Float[Array, " M"]]:
        rates, weights = state
        option = delivered(SumRate.unchecked(weights=weights), goal.target_rate * (index == 0))
        short = jnp.clip((needed - option.mean(axis=0)) * inverse(needed), -1, 1)
        weights *= jnp.exp(jax.lax.stop_gradient(short) * (index > 0) / jnp.sqrt(index + 0.5))
        return _mixed(rates, option, needed), weights

    def one_round(index: Array, state: tuple[Rates, Float[Array, " M"]]) -> tuple[Rates, Float[Array, " M"]]:
        is_enough = in_every_drop(jax.lax.stop_gradient(_shortfall(state[0], needed)) == 0)
        return jax.lax.cond(is_enough, lambda: state, lambda: improve(index, state))

    rates = loops.fori_loop(0, ROUNDS, one_round, (delivered(MaxMin(), 0.0), jnp.ones(num_users)))[0]
    targets = jnp.minimum(rates, _level(rates, wanted * (1 + 100 * jnp.finfo(float).eps)))
    return jnp.where(rates.mean(axis=0) >= wanted, targets, HOPELESS_RATE)


def _shortfall(rates: Rates, needed: Float[Array, " M"]) -> Float[Array, ""]:
    return (jnp.maximum(needed - rates.mean(axis=0), 0) ** 2).sum()


def _mixed(rates: Rates, option: Rates, needed: Float[Array, " M"]) -> Rates:
    """The better of the two, with each subcarrier taken from the other where that cuts the shortfall."""

    def swap(subcarrier: Array, best: Rates) -> Rates:
        swapped = best.at[subcarrier].set(other[subcarrier])
        return jnp.where(_shortfall(swapped, needed) < _shortfall(best, needed), swapped, best)

    best, other = select(_shortfall(option, needed) < _shortfall(rates, needed), (option, rates), (rates, option))
    return loops.fori_loop(0, len(rates), swap, best)


def _level(rates: Rates, mean: Float[Array, " M"]) -> Float[Array, " M"]:
    """Where to cut each user's rates off for this mean. The weakest subcarriers stay whole."""
    rising = jnp.sort(rates, axis=0)
    whole, left = jnp.cumsum(rising, axis=0) - rising, jnp.arange(len(rates), 0, -1)[:, None]
    return ((len(rates) * mean - whole) / left).max(axis=0)
