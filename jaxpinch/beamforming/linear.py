"""Beamformers in closed form."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxpinch.channels import is_usable, sinr
from jaxpinch.engine import Target, power_of, reciprocal, root
from .beamformer import KnownBeamformer, Traits
from .kernels.beams import beam_matrix
from .kernels.linear_algebra import pseudo_inverse

Matrix = Complex[Array, "K M"]


def with_powers(beams: Matrix, powers: Float[Array, " M"]) -> Matrix:
    """Scale each beam to its share of the budget. A zero beam gets none."""
    norms = power_of(beams).sum(axis=0)
    powers = jnp.where(reciprocal(norms) > 0, powers, 0)
    return beams * root(powers * reciprocal(powers.sum()) * reciprocal(norms))


def _equal_powers(beams: Matrix, channel: Matrix) -> Matrix:
    return with_powers(beams, is_usable(power_of(channel).sum(axis=0)).astype(beams.real.dtype))


def regularised_zf(channel: Matrix) -> Matrix:
    num_users = channel.shape[1]
    return _equal_powers(beam_matrix(channel, jnp.full(num_users, 1 / num_users)), channel)


def receivers_and_errors(channel: Matrix, precoder: Matrix) -> tuple[Complex[Array, " M"], Float[Array, " M"]]:
    """The MMSE receivers u and their MSEs e = 1/(1 + SINR), whose expanded form cancels to noise at these SNRs."""
    received = jnp.matmul(channel.T, precoder, precision="highest")
    return jnp.diagonal(received) / (power_of(received).sum(axis=1) + 1), 1 / (1 + sinr(channel, precoder))


class MRC(KnownBeamformer):
    """Each beam is the conjugate of its user's channel. Reachable users get equal power."""

    def __call__(self, channel: Matrix, target_rate: Target, key: PRNGKeyArray) -> Matrix:
        return _equal_powers(channel.conj(), channel)


class ZF(KnownBeamformer):
    """Zero forcing by the pseudo-inverse, which survives rank loss. Reachable users get equal power."""

    traits = Traits("null", holds_target=False)

    def __call__(self, channel: Matrix, target_rate: Target, key: PRNGKeyArray) -> Matrix:
        # The inverse of a link that is all but blocked would take all of a beam's power.
        return _equal_powers(pseudo_inverse(jnp.where(is_usable(power_of(channel)), channel, 0).T), channel)


class RZF(KnownBeamformer):
    """Zero forcing regularised by M·σ²/P. Reachable users get equal power."""

    traits = Traits("regularised", holds_target=False)

    def __call__(self, channel: Matrix, target_rate: Target, key: PRNGKeyArray) -> Matrix:
        return regularised_zf(channel)


class RandomBeams(KnownBeamformer):
    """Isotropic random beams of equal power, blind to the channel."""

    def __call__(self, channel: Matrix, target_rate: Target, key: PRNGKeyArray) -> Matrix:
        return with_powers(jax.random.normal(key, channel.shape, channel.dtype), jnp.ones(channel.shape[1]))
