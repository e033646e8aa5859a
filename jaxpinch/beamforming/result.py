"""What a beamformer returns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int, PRNGKeyArray

from jaxpinch.errors import InputError
from jaxpinch.radio.rates import sinr


class Beamforming(NamedTuple):
    """A precoder, (K, M), with the iterations it took and whether they converged.

    A beamformer that knows the `sinr`, (M,), that its precoder delivers may say so, which saves forming the
    precoder when only rates are wanted.
    """

    precoder: Complex[Array, "K M"]
    iterations: int | Int[Array, ""] = 0
    converged: bool | Bool[Array, ""] = True
    sinr: Any = None


def beamform(beamformer: Any, channel: Complex[Array, "K M"], target_rate: Any, key: PRNGKeyArray) -> Beamforming:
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
