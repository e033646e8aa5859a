"""Ways of serving users by name, their checks, and their precoders for any batch of channels."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, PRNGKeyArray, UInt32

from jaxpinch.channels import Channel, Knowledge
from jaxpinch.channels.pilots import airtime_of
from jaxpinch.engine import Stream, Target, as_pytree, checks, map_drops, resolve
from jaxpinch.errors import InputError, warn
from jaxpinch.objectives import Goal, ObjectiveLike, resolve_objective
from jaxpinch.scene import System, checked_target, drop_indices, is_pooled
from .common_stream import Multicast, RateSplitting
from .linear import MRC, RZF, ZF, Beamformer, RandomBeams, traits_of
from .noma import NOMA
from .scheme import check_rates_suffice
from .table import scheme_for, scheme_in
from .time_sharing import TimeSharing
from .transmit import design
from .uplink import UplinkMMSE, UplinkSIC
from .waveguide_division import WaveguideDivision
from .wmmse import WMMSE

DEFAULT_BEAMFORMER = "wmmse"
BEAMFORMERS = {
    "wmmse": WMMSE,
    "zf": ZF,
    "rzf": RZF,
    "mrc": MRC,
    "random": RandomBeams,
    "noma": NOMA,
    "multicast": Multicast,
    "rate-splitting": RateSplitting,
    "time-sharing": TimeSharing,
    "waveguide-division": WaveguideDivision,
    "uplink-mmse": UplinkMMSE,
    "uplink-sic": UplinkSIC,
}
_WITH_DEFAULTS = {name: functools.cache(kind) for name, kind in BEAMFORMERS.items()}


def resolve_beamformer(beamformer: str | Beamformer) -> Beamformer:
    return as_pytree(resolve("beamformer", beamformer, _WITH_DEFAULTS))


def check_serving(system: System, beamformer: Beamformer, goal: Goal, num_users: int) -> None:
    """Refuse a combination that makes no sense, before any work."""
    goal.check(num_users)
    scheme = scheme_in(system, beamformer, goal.stated)
    scheme.check(system.num_waveguides, num_users, goal)
    scheme.check_system(system, num_users, goal)
    if airtime_of(system, num_users) < 1 and goal.objective.reads_delivery:
        raise InputError("the pilots' airtime cannot be charged under limits or other receivers; leave coherence out")
    if (traits := traits_of(beamformer)).converges and not scheme.keeps_own_powers:
        if not traits.holds_target and goal.objective.power_rule == "least":
            raise InputError("'min-power' is the least power for the target, so it cannot go with WMMSE(qos=False)")
        for name in ("tolerance", "max_iterations"):
            checks.warn_if_set(
                cast(WMMSE, beamformer), name, "here, as it belongs to the iteration for the plain sum rate"
            )


def check_unused(system: System, beamformer: Beamformer, sender: str) -> None:
    """For a method that does its own transmission. Only the default beamformer shows that none was chosen."""
    if system.antennas_per_user > 1 or is_pooled(system):
        feature = "a pooled band" if is_pooled(system) else "antennas_per_user above 1"
        raise InputError(f"{sender} does its own transmission, so it cannot go with {feature}")
    if not scheme_for(beamformer, None).wraps_beamformer:
        raise InputError(f"{sender} does its own transmission, so it cannot go with {beamformer!r}")
    if not checks.is_traced(beamformer) and beamformer != resolve_beamformer(DEFAULT_BEAMFORMER):
        warn(f"{sender} does its own transmission, so it ignores the beamformer {beamformer!r}")


def precode(
    channel: ArrayLike,
    power_w: float = 1.0,
    noise_w: float = 1e-15,
    beamformer: str | Beamformer = "wmmse",
    target_rate: Target = 0.0,
    *,
    key: PRNGKeyArray | None = None,
    objective: ObjectiveLike = None,
) -> Complex[Array, "... K M"]:
    """The precoder, in √W, for channels from any source.

    User m receives Σ_k `channel[k, m] * precoder[k, i]` from stream i, with no conjugate.

    Args:
        channel: (..., K, M).
        power_w: The budget for Σ|precoder|².
        noise_w: Noise power at each user.
        beamformer: As in `evaluate`.
        target_rate: The rate that "wmmse" gives every user where it can, in bit/s/Hz.
        key: For a random beamformer; `jax.random.key(0)` if left out.
        objective: As in `evaluate`.

    Examples:
        >>> precoder = jp.precode(jnp.eye(2), power_w=2.0, noise_w=0.1, beamformer="zf")
        >>> abs(precoder).round(2).tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """
    channel = checks.array("channel", channel, dtype=complex)
    if channel.ndim < 2 or 0 in channel.shape:
        raise InputError(f"channel must have shape (..., K, M) with no empty axis, got {channel.shape}")
    beamformer, noise_w = resolve_beamformer(beamformer), checks.number("noise_w", noise_w, above=0)
    target_rate = checked_target(target_rate)
    goal = Goal(resolve_objective(objective), target_rate, checks.number("power_w", power_w, above=0))
    check_serving(System.unchecked(num_waveguides=channel.shape[-2]), beamformer, goal, channel.shape[-1])
    check_rates_suffice("precode", goal.objective)
    traits = traits_of(beamformer)
    ignores_target = traits.holds_target is False and (traits.beams == "select" or goal.stated is None)
    if ignores_target and not checks.is_traced(target_rate) and np.asarray(target_rate).any():
        warn(f"{beamformer!r} ignores target_rate; 'wmmse' enforces it")
    shared = (beamformer, goal, noise_w, checks.random_key(key))
    channels = channel.reshape(-1, *channel.shape[-2:])
    rows = (channels, drop_indices(0, len(channels)))
    bytes_per_drop = 64 * sum(channel.shape[-2:]) ** 2
    return map_drops(_precode, shared, rows, bytes_per_drop=bytes_per_drop).reshape(channel.shape)


def beamformer_key(key: PRNGKeyArray, index: UInt32[Array, ""]) -> PRNGKeyArray:
    """The key that the beamformer gets in drop `index`, the same through every entry point."""
    return Stream.BEAMFORMER.of(jax.random.fold_in(key, index))


def _precode(
    shared: tuple[Beamformer, Goal, float, PRNGKeyArray], row: tuple[Complex[Array, "K M"], UInt32[Array, ""]]
) -> Complex[Array, "K M"]:
    beamformer, goal, noise_w, key = shared
    channel, index = row
    scheme, scaled = scheme_for(beamformer, goal.stated), Channel(channel[None] * jnp.sqrt(goal.budget_w / noise_w))
    beams = design(scheme, Knowledge(scaled), goal, beamformer_key(key, index)).beams[0]
    if beams.shape != channel.shape:
        raise InputError("this scheme or objective also sends extra streams, which precode cannot return; use evaluate")
    return beams * jnp.sqrt(goal.budget_w)
