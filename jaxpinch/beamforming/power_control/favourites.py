"""Where power control starts. Most objectives have a local optimum for each selection of users."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.beamforming.power_control.network import Network, Powers, disturbance, least_powers, power_for
from jaxpinch.objectives.goal import Goal

MAX_SUBSETS = 127
LEVELS = np.geomspace(1, 1e-8, 9)
"""Shares of the spare power to try, as an objective may not want it all."""


def subsets_to_try(network: Network, goal: Goal, separable: int) -> Bool[Array | np.ndarray, "subsets M"]:
    """Everyone, and every subset of up to `separable` users.

    If those are too many: each user alone, all but each, and the best few by what they are worth alone.
    """
    num_users = network.limits.shape[1]
    sizes = range(1, min(separable, num_users - 1) + 1)
    if sum(math.comb(num_users, size) for size in sizes) <= max(MAX_SUBSETS, num_users):
        chosen = [range(num_users), *(c for size in sizes for c in itertools.combinations(range(num_users), size))]
        return np.array([[user in subset for user in range(num_users)] for subset in chosen])
    alone = np.eye(num_users, dtype=bool)
    gains = network.gains_at(jnp.zeros(num_users))
    scores = jax.vmap(lambda one: goal.score(network.rates(gains, one), one.sum()))(jnp.eye(num_users))
    best_few = jnp.argsort(jnp.argsort(-scores)) <= jnp.arange(num_users)[:, None]
    return jnp.concatenate([best_few, alone, ~alone])


def shared_out(
    network: Network, goal: Goal, sinr: Float[Array, " M"], surplus: Powers, powers: Powers
) -> tuple[Powers, Float[Array, ""]]:
    """With the receivers for `powers`: give all this SINR, and spare power in proportion to `surplus`.

    Returns the new powers and their score. If the SINR is out of reach, the score is −∞.
    """
    gains = network.gains_at(powers)
    least, slope, exists = least_powers(gains, sinr, surplus)
    room = network.room(least, slope)
    options = least + jnp.minimum(jnp.append(room * LEVELS, 1), room)[:, None] * slope
    scores = jax.vmap(lambda option: goal.score(network.rates(gains, option), option.sum()))(options)
    scores = jnp.nan_to_num(scores, nan=jnp.finfo(scores.dtype).min)
    # Otherwise a step of the classic power update, which leads towards receivers that allow more.
    needed = power_for(gains, sinr) * disturbance(gains, powers)
    fits = exists & (network.loads(least).max() < 1)
    powers = jnp.where(fits, options[scores.argmax()], network.at_limit(jnp.minimum(needed, 1) + surplus))
    return powers, jnp.where(fits, scores.max(), -jnp.inf)
