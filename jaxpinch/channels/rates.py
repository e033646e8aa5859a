"""What a precoder delivers, in units where the noise and the power budget are 1."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.engine import Target, power_of, short_sum

USABLE_SNR = 1e-6
"""−60 dB, which is worth about a millionth of a bit/s/Hz."""


def is_usable(snr: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """The one rule for what counts as blocked: a link or a user that stays far below the noise at full power."""
    return snr > USABLE_SNR


def of_usable_users(channel: Complex[Array, "K M"]) -> Complex[Array, "K M"]:
    """The channel with zeros for the users who are out of reach. A NaN stays, so that it shows."""
    snr = short_sum(power_of(channel))
    return jnp.where(is_usable(snr) | jnp.isnan(snr), channel, 0)


def sinr(channel: Complex[Array, "K M"], precoder: Complex[Array, "K M"]) -> Float[Array, " M"]:
    """User m receives Σ_k channel[k, m]·precoder[k, i] from stream i."""
    return private_sinr(power_of(jnp.matmul(channel.T, precoder, precision="highest")))


def private_sinr(received: Float[Array, "M streams"]) -> Float[Array, " M"]:
    """From each stream's power at each user, over the noise. Stream m is user m's, and all others disturb it."""
    own = jnp.eye(len(received), received.shape[1], dtype=bool)
    # Summed, never "total minus own": that residue would outweigh the noise.
    return jnp.diagonal(received) / (1 + jnp.where(own, 0, received).sum(axis=1))


def rate(sinr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """bit/s/Hz."""
    return jnp.log1p(sinr) / jnp.log(2.0)


def required_sinr(target_rate: float | Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.expm1(target_rate * jnp.log(2.0))


def attainable(target_sinr: Target, lone_snr: Float[Array, " M"]) -> Float[Array, " M"]:
    """Each user's target, or 0 for one who would miss it even alone. That user must not cost the others theirs."""
    return jnp.where(is_usable(lone_snr) & (lone_snr >= target_sinr), target_sinr, 0)


def in_outage(rates: Any, outage_rate: Target | np.ndarray) -> Any:
    """Whether each rate is below the threshold. A user who gets nothing is, even at a threshold of zero."""
    return ~((rates >= outage_rate) & (rates >= USABLE_SNR))


def meets_target(rates: Float[Array, "*batch M"], target_rate: Target) -> Bool[Array, "*batch"]:
    return (rates >= target_rate).all(axis=-1)
