"""MMSE beams as the paper writes them, for any size."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Complex, Float

from jaxpinch.engine.arithmetic import inverse, power_of, short_reduce, short_sum
from jaxpinch.engine.unrolled import Vector


def diagonal_loading(channel: Complex[Array, "K M"]) -> Float[Array, ""]:
    """The noise term on the covariance's diagonal: 1, unless rounding would swamp that.

    It rises above 1 past 134 dB of SNR in float64 and 47 dB in float32. Beams are then zero
    forcing to within rounding, and the factorisation cannot break down at rank loss.
    """
    strongest = short_reduce(jnp.maximum, short_sum(power_of(channel)))
    return jnp.maximum(1, 160 * jnp.finfo(strongest.dtype).eps * strongest)


class PlainBeams(NamedTuple):
    """The beams v_m = (I + Σ_i q_i h_i* h_iᵀ)⁻¹ h_m*, and what users receive from them."""

    matrix: Complex[Array, "K M"]
    inverse_norms: Float[Array, " M"]
    own: Float[Array, " M"]
    cross: Float[Array, "M M"]

    def leakage(self, weights: Vector) -> Float[Array, " M"]:
        """Σ_{i≠m} |h_mᵀ v_i|²·weights_i."""
        return (self.cross * weights).sum(axis=1)


def plain_beams(channel: Complex[Array, "K M"], uplink: Float[Array, " M"], loading: Float[Array, ""]) -> PlainBeams:
    num_waveguides, num_users = channel.shape
    covariance = jnp.matmul(channel.conj() * uplink, channel.T, precision="highest")
    covariance += loading * jnp.eye(num_waveguides)
    lower = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
    matrix = jax.scipy.linalg.cho_solve((lower, True), channel.conj())
    received = power_of(jnp.matmul(channel.T, matrix, precision="highest"))
    cross = jnp.where(jnp.eye(num_users, dtype=bool), 0, received)
    return PlainBeams(matrix, inverse(power_of(matrix).sum(axis=0)), jnp.diagonal(received), cross)
