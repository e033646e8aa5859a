"""What a beamformer is and returns, and those in closed form."""

from typing import ClassVar, Literal, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from jaxpinch.channels import is_usable, sinr
from jaxpinch.engine import Record, Target, power_of, reciprocal, root
from jaxpinch.errors import InputError
from .kernels.beams import beam_matrix
from .kernels.linear_algebra import pseudo_inverse

Matrix = Complex[Array, "K M"]


class Beamforming(NamedTuple):
    """A precoder, (K, M), with the iterations it took and whether they converged.

    A beamformer that knows the `sinr`, (M,), that its precoder delivers may say so, which saves forming the
    precoder when only rates are wanted.
    """

    precoder: Complex[Array, "K M"]
    iterations: int | Int[Array, ""] = 0
    converged: bool | Bool[Array, ""] = True
    sinr: Float[Array, " M"] | None = None


class Beamformer(Protocol):
    """Any callable `(channel, target_rate, key) -> precoder` of a linear downlink, with a noise and a budget of 1.

    It may return a `Beamforming` to report its iterations. Any other way of serving users is a `Scheme`.
    """

    def __call__(
        self, channel: Complex[Array, "K M"], target_rate: Target, key: PRNGKeyArray, /
    ) -> Complex[Array, "K M"] | Beamforming: ...


class Traits(NamedTuple):
    """What the library knows of a beamformer. Of a user's own, that is nothing.

    Attributes:
        beams: They "select" users and powers for the sum rate, or have equal powers and are "regularised" or "null".
        converges: It runs to its end, and so stands for the best linear downlink, whatever the objective.
        holds_target: Whether it does so with powers of its own.
    """

    beams: Literal["select", "regularised", "null", "other"] = "other"
    converges: bool = False
    holds_target: bool | None = None


class KnownBeamformer(Record):
    traits: ClassVar[Traits] = Traits(holds_target=False)


def traits_of(beamformer: Beamformer) -> Traits:
    return beamformer.traits if isinstance(beamformer, KnownBeamformer) else Traits()


def beamform(
    beamformer: Beamformer, channel: Complex[Array, "K M"], target_rate: Target, key: PRNGKeyArray
) -> Beamforming:
    """Call any beamformer, and bring its answer to one form."""
    result = beamformer(channel, target_rate, key)
    precoder, iterations, converged, known = result if isinstance(result, Beamforming) else Beamforming(result)
    if getattr(precoder, "shape", None) != channel.shape:
        got = getattr(precoder, "shape", type(precoder).__name__)
        raise InputError(f"the beamformer must return a precoder of shape {channel.shape}, got {got}")
    precoder = precoder.astype(channel.dtype)
    # In float32, rounding the precoder changes what it delivers.
    delivered = known if known is not None and channel.dtype == jnp.complex128 else sinr(channel, precoder)
    return Beamforming(precoder, jnp.asarray(iterations, jnp.int32), jnp.asarray(converged), delivered)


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
