"""Beamformers by name, and precoders for any batch of channels."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, PRNGKeyArray, UInt32

from jaxpinch.beamforming.linear import MRC, RZF, ZF, RandomBeams
from jaxpinch.beamforming.result import beamform
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import checks
from jaxpinch.engine.batching import map_drops
from jaxpinch.engine.plugins import as_pytree, resolve
from jaxpinch.errors import InputError, warn
from jaxpinch.scene.sampling import drop_indices

BEAMFORMERS = {"wmmse": WMMSE, "zf": ZF, "rzf": RZF, "mrc": MRC, "random": RandomBeams}


def resolve_beamformer(beamformer: Any) -> Any:
    return as_pytree(resolve("beamformer", beamformer, BEAMFORMERS))


def precode(
    channel: ArrayLike,
    power_w: float = 1.0,
    noise_w: float = 1e-15,
    beamformer: Any = "wmmse",
    target_rate: float = 0.0,
    *,
    key: PRNGKeyArray | None = None,
) -> Complex[Array, "... K M"]:
    """The precoder, in √W, for channels from any source.

    User m receives Σ_k `channel[k, m] * precoder[k, i]` from stream i, with no conjugate.

    Args:
        channel: (..., K, M).
        power_w: The budget for Σ|precoder|².
        noise_w: Noise power at each user.
        beamformer: "wmmse", "zf", "rzf", "mrc", "random", or an object such as `WMMSE(qos=False)`.
        target_rate: The rate that "wmmse" gives every user where it can, in bit/s/Hz.
        key: For a random beamformer; `jax.random.key(0)` if left out.
    """
    channel = checks.array("channel", channel, dtype=complex)
    if channel.ndim < 2 or 0 in channel.shape:
        raise InputError(f"channel must have shape (..., K, M) with no empty axis, got {channel.shape}")
    shared = (
        resolve_beamformer(beamformer),
        checks.number("power_w", power_w, above=0),
        checks.number("noise_w", noise_w, above=0),
        checks.number("target_rate", target_rate, at_least=0, at_most=100),
        checks.random_key(key),
    )
    if not checks.is_traced(target_rate) and target_rate > 0 and not _may_enforce_target(shared[0]):
        warn(f"{shared[0]!r} ignores target_rate; 'wmmse' enforces it")
    channels = channel.reshape(-1, *channel.shape[-2:])
    rows = (channels, drop_indices(0, len(channels)))
    bytes_per_drop = 64 * sum(channel.shape[-2:]) ** 2
    return map_drops(_precode, shared, rows, bytes_per_drop=bytes_per_drop).reshape(channel.shape)


def _may_enforce_target(beamformer: Any) -> bool:
    return beamformer.qos if isinstance(beamformer, WMMSE) else type(beamformer) not in BEAMFORMERS.values()


def beamformer_key(key: PRNGKeyArray, index: UInt32[Array, ""]) -> PRNGKeyArray:
    """The key that the beamformer gets in drop `index`, the same through every entry point."""
    return jax.random.fold_in(jax.random.fold_in(key, index), 0x6265616D)


def _precode(shared: Any, row: tuple[Complex[Array, "K M"], UInt32[Array, ""]]) -> Complex[Array, "K M"]:
    beamformer, power_w, noise_w, target_rate, key = shared
    channel, index = row
    scaled = channel * jnp.sqrt(power_w / noise_w)
    return beamform(beamformer, scaled, target_rate, beamformer_key(key, index)).precoder * jnp.sqrt(power_w)
