"""What it costs to miss the target rate.

Results rank feasible first. Solvers that must find their way back to the target use a slope instead.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import Number, Target, short_reduce

INFEASIBLE_MERIT = -1e30


def feasible_first(score: Number, feasible: Bool[Array, ""], shortfall: Number) -> Float[Array, ""]:
    limit = -INFEASIBLE_MERIT / 2
    score = jnp.clip(jnp.nan_to_num(score, nan=-limit), -limit, limit)
    return jnp.where(feasible, score, INFEASIBLE_MERIT * (1 + shortfall - 1e-4 * jnp.arcsinh(score)))


def sum_rate_merit(value: Float[Array, "*shape"], feasible: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(feasible, value, -1 / (1 + value))


def soft_shortfall(
    rates: Float[Array, "*shape"], target_rate: Target, temperature: float | Float[Array, ""]
) -> Float[Array, "*shape"]:
    """The paper's violation score, τ·log(1 + exp((R_t − R)/τ)), in a form that cannot overflow."""
    return temperature * jnp.logaddexp(0, (target_rate - rates) / temperature)


def by_user(target: Target, like: Float[Array, "M ..."]) -> Target:
    """A target for all, or one for each user, shaped to broadcast."""
    return jnp.reshape(target, (-1,) + (1,) * (like.ndim - 1)) if jnp.ndim(target) == 1 else target


def marked_down(
    sinr: Float[Array, "M ..."], target_sinr: Target, discount: Float[Array, "M ..."]
) -> Float[Array, "M ..."]:
    """1 + SINR, times a discount where it is below the target. Their product ranks as a penalised sum rate does."""
    return (1 + sinr) * jnp.where(sinr < target_sinr, discount, 1)


def attainment(sinr: Float[Array, "M ..."], target_sinr: Target) -> Float[Array, "..."]:
    """2^−shortfall, where the shortfall is Σ max(0, target rate − rate). It is 1 if feasible."""
    target_sinr = by_user(target_sinr, sinr)
    return short_reduce(jnp.multiply, jnp.where(sinr < target_sinr, (1 + sinr) * (1 / (1 + target_sinr)), 1))


def all_reach(sinr: Float[Array, "M ..."], target_sinr: Target) -> Bool[Array, "..."]:
    return short_reduce(jnp.minimum, sinr - by_user(target_sinr, sinr)) >= 0
