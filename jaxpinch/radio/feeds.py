"""The waveguide's part of a gain: where antennas are, and the phase and the power that reach them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine.arithmetic import from_db, reciprocal
from jaxpinch.scene.system import System, locate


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


def feed_gains(system: System, antennas: Antennas) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The amplitude that the waveguide's loss leaves, and its phase in turns, −n_eff·s/λ."""
    turns = -system.refractive_index * antennas.guided_m / system.wavelength_m
    return from_db(-system.attenuation_db_per_m * antennas.guided_m / 2), turns


def feed_powers(system: System, antennas: Antennas) -> Float[Array, "..."]:
    return from_db(-system.attenuation_db_per_m * antennas.guided_m)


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
