"""The truth and what the designer believes, in a system with an `Uncertainty`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray, UInt32

from jaxpinch.engine import Stream, from_db, key_from, power_of
from jaxpinch.scene import Drops, System, error_sources, pilots_of
from .feeds import ranks_from_feed
from .gains import Channel, receivers_shape
from .pilots import as_estimated, pilot_noise

ChannelAt = Callable[[System, Drops, Float[Array, "..."]], Channel]

_STREAMS = (Stream.ANTENNA_ERROR, Stream.USER_ERROR, Stream.CHANNEL_ERROR)


class Knowledge(NamedTuple):
    """What the transmitter takes the channel to be, and about the variance of each gain's error. None is for exact."""

    estimate: Channel
    variance: Float[Array, "F K M *R"] | None = None


class Errors(NamedTuple):
    """Standard normal draws. With pilots, `key` is that of the drop that they belong to."""

    antenna: Float[Array, "..."]
    user: Float[Array, "M 2"]
    channel: Float[Array, "2 K M *R"]
    key: UInt32[Array, "2"] | None


def true_errors(system: System, drop: Drops, position_shape: tuple[int, ...]) -> Errors:
    return drawn_errors(system, drop, position_shape, key_from(drop.key))


def drawn_errors(system: System, drop: Drops, position_shape: tuple[int, ...], key: PRNGKeyArray) -> Errors:
    pairs = zip(_STREAMS, _shapes(system, drop, position_shape), strict=True)
    antenna, user, channel = (jax.random.normal(stream.of(key), shape) for stream, shape in pairs)
    return Errors(antenna, user, channel, jax.random.key_data(key) if pilots_of(system) else None)


def imagined_errors(
    system: System, drop: Drops, position_shape: tuple[int, ...], key: PRNGKeyArray, count: int
) -> Errors:
    """`count` draws along a first axis. They form a Latin hypercube, whose means are steadier than those of chance."""
    quantiles = jax.scipy.special.ndtri((jnp.arange(count) + 0.5) / count)
    pairs = zip(jax.random.split(key, 3), _shapes(system, drop, position_shape), strict=True)
    orders = (jax.random.uniform(key, (count, *shape)).argsort(axis=0) for key, shape in pairs)
    antenna, user, channel = (quantiles[order] / quantiles.std() for order in orders)
    keys = jax.random.bits(Stream.PILOTS.of(key), (count, 2), jnp.uint32) if pilots_of(system) else None
    return Errors(antenna, user, channel, keys)


def _shapes(system: System, drop: Drops, position_shape: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    return position_shape, drop.users.shape, (2, system.num_waveguides, *receivers_shape(system, drop))


def displaced_users(system: System, drop: Drops, errors: Errors) -> Drops:
    if system.uncertainty is None or "user" not in error_sources(system):
        return drop
    return drop.replace_unchecked(users=drop.users + system.uncertainty.user_m * errors.user)


def possible_truth(system: System, belief: Drops, errors: Errors) -> Drops:
    """Where pilots must find out the fading and the blockage, those are drawn anew too."""
    truth = displaced_users(system, belief, errors)
    return truth if errors.key is None else truth.replace_unchecked(key=errors.key)


def believed_drop(system: System, drop: Drops) -> Drops:
    """The drop with its users where the designer takes them to be."""
    return displaced_users(system, drop, true_errors(system, drop, ())) if "user" in error_sources(system) else drop


def displaced_antennas(system: System, positions: Float[Array, "..."], errors: Errors) -> Float[Array, "..."]:
    if system.uncertainty is None or "antenna" not in error_sources(system):
        return positions
    draws = errors.antenna
    if system.antennas_per_waveguide > 1:  # The order in which they are listed must not matter.
        draws = jnp.take_along_axis(draws, ranks_from_feed(positions), axis=-1)
    return jnp.clip(positions + system.uncertainty.antenna_m * draws, 0, system.far_ends_m)


def actual_positions(system: System, drop: Drops, positions: Float[Array, "..."]) -> Float[Array, "..."]:
    """Where antennas that are sent to `positions` end up."""
    if "antenna" not in error_sources(system):
        return positions
    return displaced_antennas(system, positions, true_errors(system, drop, positions.shape))


def true_and_known(
    system: System, channel_at: ChannelAt, truth: Drops, belief: Drops, positions: Float[Array, "..."], errors: Errors
) -> tuple[Channel, Knowledge]:
    """For antennas that have ended up at `positions`."""
    channel = known = channel_at(system, truth, positions)
    if pilots_of(system):
        known = channel_at(as_estimated(system, belief.users - truth.users), truth, positions)
    elif "user" in error_sources(system):
        known = channel_at(system, belief, positions)
    if "channel" in error_sources(system):
        known = Channel(known.gains * estimation_factor(system, errors))
    return channel, knowledge_of(system, known)


def knowledge_of(system: System, estimate: Channel) -> Knowledge:
    """A misplaced user turns the phase. Misplaced antennas do not count, as the beamformer sees where they are."""
    if pilots := pilots_of(system):
        noise = pilot_noise(system, pilots, estimate.gains[0, 0].size) * system.transmit_snr
        return Knowledge(estimate, jnp.full(estimate.gains.shape, noise))
    if system.uncertainty is None or not {"user", "channel"} & set(error_sources(system)):
        return Knowledge(estimate)
    share = -2 * jnp.expm1(-((2 * jnp.pi * system.uncertainty.user_m / system.wavelength_m) ** 2) / 2)
    if system.uncertainty.channel_db is not None:
        share += from_db(system.uncertainty.channel_db)
    return Knowledge(estimate, share * power_of(estimate.gains))


def estimation_factor(system: System, errors: Errors) -> Complex[Array, "K M *R"] | float:
    """What each known gain is, over the gain that it estimates."""
    if system.uncertainty is None or system.uncertainty.channel_db is None:
        return 1.0
    return 1 + from_db(system.uncertainty.channel_db / 2) * jax.lax.complex(*errors.channel) / 2**0.5
