"""MMSE beams as the paper writes them, for any size."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpinch.engine import inverse, power_of
from .kernels.linear_algebra import product, solve_with_noise


class PlainBeams(NamedTuple):
    """The beams v_m = (I + Σ_i q_i h_i* h_iᵀ)⁻¹ h_m*, and what users receive from them."""

    matrix: Complex[Array, "K M"]
    inverse_norms: Float[Array, " M"]
    own: Float[Array, " M"]
    cross: Float[Array, "M M"]

    def leakage(self, weights: Float[Array, " M"]) -> Float[Array, " M"]:
        """Σ_{i≠m} |h_mᵀ v_i|²·weights_i."""
        return (self.cross * weights).sum(axis=1)


def plain_beams(channel: Complex[Array, "K M"], uplink: Float[Array, " M"]) -> PlainBeams:
    matrix = solve_with_noise(product(channel.conj() * uplink, channel.T), channel.conj())
    received = power_of(product(channel.T, matrix))
    cross = jnp.where(jnp.eye(len(uplink), dtype=bool), 0, received)
    return PlainBeams(matrix, inverse(power_of(matrix).sum(axis=0)), jnp.diagonal(received), cross)


def uplink_gains(beams: Any, uplink: Float[Array, "M ..."]) -> Float[Array, "M ..."]:
    """Each user's SINR in the dual uplink, per unit of its own power. The beams may be in either form."""
    return beams.own * beams.inverse_norms / (beams.leakage(uplink) * beams.inverse_norms + 1)
