"""What a beamformer is, and what it returns."""

from typing import ClassVar, Literal, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from jaxpinch.channels import sinr
from jaxpinch.engine import Record, Target
from jaxpinch.errors import InputError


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
