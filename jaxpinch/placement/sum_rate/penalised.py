"""The sum rate with a penalty for each user below the target, for annealing over many options at once."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.engine.arithmetic import log2_product, short_reduce

Scalar = Float[Array, ""]


def penalised_sum_rate(sinr: Float[Array, "M ..."], target_sinr: Scalar, penalty: Scalar) -> Float[Array, "..."]:
    return log2_product(_factors(sinr, target_sinr, penalty))


def penalised_ranks(sinr: Float[Array, "M ..."], target_sinr: Scalar, penalty: Scalar) -> Float[Array, "..."]:
    """In the same order, with no logarithm where a product cannot overflow: in float64, and with few users."""
    if len(sinr) <= 8 and sinr.dtype == jnp.float64:
        return short_reduce(jnp.multiply, _factors(sinr, target_sinr, penalty))
    return penalised_sum_rate(sinr, target_sinr, penalty)


def _factors(sinr: Float[Array, "M ..."], target_sinr: Scalar, penalty: Scalar) -> Float[Array, "M ..."]:
    """1 + SINR, marked down below the target along a slope that leads back to it."""
    return (1 + sinr) * jnp.where(sinr < target_sinr, penalty * (0.05 + sinr * (0.75 / target_sinr)) ** 4, 1)
