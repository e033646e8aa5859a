"""The paper's waveguide assignment, by the Hungarian algorithm."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine.arithmetic import short_sum
from jaxpinch.engine.matching import cheapest_matching
from jaxpinch.radio.rates import is_usable, rate


def pair_rates(gains: Float[Array, "M K"], active: Bool[Array, " K"]) -> Float[Array, "M K"]:
    """The rate of user m on waveguide k, while the other `active` waveguides interfere."""
    interferes = active & ~jnp.eye(len(active), dtype=bool)
    return rate(gains / (1 + short_sum(jnp.where(interferes, gains[:, None], 0), 2)))


def assign(gains: Float[Array, "M K"], active: Bool[Array, " K"] | None = None) -> Int[Array, " K"]:
    """`user_of` for the best matching that uses no blocked link, or as few as it must.

    With K > M the weights depend on which waveguides are active, so this is a heuristic there.
    """
    num_users, num_waveguides = gains.shape
    weights = pair_rates(gains, jnp.ones(num_waveguides, bool) if active is None else active)
    # Just enough to outweigh any clear matching: a huge constant would round the rates away.
    blocked_cost = num_users * weights.max() + 1
    waveguide_of = cheapest_matching(jnp.where(is_usable(gains), weights.max() - weights, blocked_cost))
    user_of = jnp.full(num_waveguides, -1, jnp.int32).at[waveguide_of].set(jnp.arange(num_users, dtype=jnp.int32))
    return jnp.where(user_of < 0, num_users - 1 + jnp.cumsum(user_of < 0, dtype=jnp.int32), user_of)
