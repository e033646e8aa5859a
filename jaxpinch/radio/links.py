"""The links of one drop: which are clear, and their gains.

Results have the user axis first, so that a long row of candidate positions stays contiguous.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxpinch.engine.arithmetic import from_db, phasor, power_of, reciprocal, root, short_sum
from jaxpinch.engine.streams import key_from
from jaxpinch.radio.blockage import Links, transmission, unobstructed
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System, locate

_BLOCKAGE_STREAM, _FADING_STREAM = 0, 1


class Antennas(NamedTuple):
    """Radiating points. `guided_m` is the path from the feed, and the indices pick the random draws."""

    x_m: Float[Array, "..."]
    y_m: Float[Array, "..."]
    guided_m: Float[Array, "..."]
    fading_index: Int[Array, "..."]
    blockage_index: Int[Array, "..."]


def on_waveguide(system: System, waveguide: Any, along_m: Float[Array, "..."], slot: Any = 0) -> Antennas:
    """Antenna number `slot` of `waveguide`, this far from its feed. All three broadcast."""
    index = jnp.asarray(waveguide * system.antennas_per_waveguide + slot)
    return Antennas(*locate(system, waveguide, along_m), along_m, index, index)


def placed(system: System, positions: Float[Array, "K ..."]) -> Antennas:
    """All antennas, (K,) or (K, N)."""
    waveguides = jnp.arange(system.num_waveguides)
    if system.antennas_per_waveguide == 1:
        return on_waveguide(system, waveguides, positions)
    return on_waveguide(system, waveguides[:, None], positions, jnp.arange(system.antennas_per_waveguide))


def drop_channel(
    system: System, drop: Drops, positions: Float[Array, "K ..."], active: Bool[Array, "K ..."] | None = None
) -> Complex[Array, "K M"]:
    """Antennas on one waveguide carry one signal, so their gains add. By default all are `active`."""
    gains = link_gains(system, drop, placed(system, positions))
    if system.coupled_share is None and active is None:
        return (gains if system.antennas_per_waveguide == 1 else short_sum(gains, 2) / gains.shape[2] ** 0.5).T
    rows = (system.num_waveguides, system.antennas_per_waveguide)
    active = jnp.ones(rows, bool) if active is None else active.reshape(rows)
    return short_sum(gains.reshape(-1, *rows) * root(radiated_shares(system, positions.reshape(rows), active)), 2).T


def radiated_shares(system: System, positions: Float[Array, "K N"], active: Bool[Array, "K N"]) -> Float[Array, "K N"]:
    """Each antenna's share of the power that is fed to its waveguide."""
    if system.coupled_share is None:
        return active * reciprocal(active.sum(axis=1, keepdims=True, dtype=float))
    here, other = positions[:, :, None], positions[:, None]
    is_before = (other < here) | ((other == here) & jnp.tri(positions.shape[1], k=-1, dtype=bool))
    passed = jnp.where(is_before & active[:, None], 1 - system.coupled_share, 1).prod(axis=-1)
    return active * system.coupled_share * passed


def share_radiated_in_all(system: System) -> float:
    """Of a waveguide's power, by all its antennas together."""
    return 1.0 if system.coupled_share is None else 1 - (1 - system.coupled_share) ** system.antennas_per_waveguide


def is_clear(system: System, drop: Drops, antennas: Antennas) -> Bool[Array, "M ..."]:
    links = links_of(system, drop, antennas)
    return unobstructed(drop.obstacles, links) & _clear_by_chance(system, drop, antennas, links)


def link_gains(system: System, drop: Drops, antennas: Antennas) -> Complex[Array, "M ..."]:
    """h = α·√η/r · exp(−2πj(r + n_eff·x)/λ), with √η = λ/4π."""
    links = links_of(system, drop, antennas)
    guided_turns = system.refractive_index * antennas.guided_m / system.wavelength_m
    wave = _direct_share(system, drop, antennas, links) * phasor(-links.length_m / system.wavelength_m - guided_turns)
    if system.fading is not None:
        scatter = _draw(system, drop, antennas.fading_index, links, _FADING_STREAM, _complex_normal)
        wave = system.fading.mix(wave, scatter * phasor(-guided_turns))
    wave *= amplitude_at_one_metre(system, antennas)
    # Dividing last makes XLA store the result. Recomputed for each reader, the phase would round
    # differently each time, and at 75 dB that inconsistency shows in the precoder.
    length_m = links.length_m
    return jax.lax.complex(wave.real / length_m, wave.imag / length_m)


def link_powers(system: System, drop: Drops, antennas: Antennas) -> Float[Array, "M ..."]:
    """|h|², without working out phases where they cannot matter."""
    if system.fading is not None:
        return power_of(link_gains(system, drop, antennas))
    links = links_of(system, drop, antennas)
    amplitude = _direct_share(system, drop, antennas, links) * amplitude_at_one_metre(system, antennas)
    return amplitude**2 / links.squared_length_m2


def links_of(system: System, drop: Drops, antennas: Antennas) -> Links:
    column = (-1,) + (1,) * max(antennas.x_m.ndim, antennas.y_m.ndim)
    user = (drop.users[:, 0].reshape(column), drop.users[:, 1].reshape(column))
    user_z_m = 0.0 if drop.user_heights is None else drop.user_heights.reshape(column)
    return Links((antennas.x_m, antennas.y_m), system.height_m, user, user_z_m)


def amplitude_at_one_metre(system: System, antennas: Antennas) -> Float[Array, "..."]:
    return system.wavelength_m / (4 * jnp.pi) * from_db(-system.attenuation_db_per_m * antennas.guided_m / 2)


def _direct_share(system: System, drop: Drops, antennas: Antennas, links: Links) -> Float[Array, "M ..."]:
    through = transmission(drop.obstacles, links, system.sharpness_per_m)
    return through * _clear_by_chance(system, drop, antennas, links)


def _clear_by_chance(system: System, drop: Drops, antennas: Antennas, links: Links) -> Bool[Array, "..."]:
    if system.blockage is None:
        return jnp.array(True)
    uniform = _draw(system, drop, antennas.blockage_index, links, _BLOCKAGE_STREAM, jax.random.uniform)
    return system.blockage.is_clear(links.length_m, uniform)


def _complex_normal(key: Array, shape: tuple[int, ...]) -> Complex[Array, "..."]:
    return jax.random.normal(key, shape, jnp.result_type(complex))


def _draw(
    system: System, drop: Drops, index: Int[Array, "..."], links: Links, stream: int, sampler: Callable[..., Array]
) -> Array:
    """One draw for each pair of a user and an antenna."""
    key = jax.random.fold_in(key_from(drop.key), stream)
    draws = sampler(key, (drop.num_users, system.num_waveguides * system.antennas_per_waveguide))
    return draws[:, jnp.broadcast_to(index, links.shape[1:])]
