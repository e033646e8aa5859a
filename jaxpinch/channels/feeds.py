"""The waveguide's part of a gain: where antennas are, and the phase and the power that reach them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import Index, from_db, loops, reciprocal
from jaxpinch.scene import System, has_random_draws, locate

SHARES_ROUNDING = 1e-5


class Radiators(NamedTuple):
    """Each antenna's distance from its feed, and the share of its waveguide's power that it radiates."""

    along_m: Float[Array, "K N"]
    shares: Float[Array, "K N"]


def radiators_at(
    system: System,
    positions: Float[Array, "K ..."],
    active: Bool[Array, "K ..."] | None = None,
    shares: Float[Array, "K ..."] | None = None,
) -> Radiators:
    """With the given `shares`, or else by the system's rule among those that are `active`, which by default all are."""
    along_m = positions.reshape(-1, system.antennas_per_waveguide)
    if shares is not None:
        return Radiators(along_m, shares.reshape(along_m.shape))
    is_on = np.ones(along_m.shape, bool) if active is None else active.reshape(along_m.shape)
    if system.coupled_share is None:
        return Radiators(along_m, jnp.asarray(is_on / is_on.sum(axis=1, keepdims=True).clip(1), float))
    passed = jnp.where(_is_before(along_m) & is_on[:, None], 1 - system.coupled_share, 1).prod(axis=-1)
    return Radiators(along_m, is_on * system.coupled_share * passed)


def couplings_of(positions: Float[Array, "... N"], shares: Float[Array, "... N"]) -> Float[Array, "... N"]:
    """What each antenna must take of the power that reaches it, for these shares."""
    left = 1 - (_is_before(positions) * shares[..., None, :]).sum(axis=-1)
    return shares * reciprocal(jnp.maximum(left, shares))


def are_shares(shares: Float[Array | np.ndarray, "... N"]) -> Bool[Array | np.ndarray, "..."]:
    return (shares >= 0).all(axis=-1) & (shares.sum(axis=-1) <= 1 + SHARES_ROUNDING)


class Antennas(NamedTuple):
    """Radiating points. `guided_m` is the path from the feed, and the indices pick the random draws."""

    x_m: Float[Array, "..."]
    y_m: Float[Array, "..."]
    guided_m: Float[Array, "..."]
    fading_index: Int[Array, "..."]
    blockage_index: Int[Array, "..."]


def on_waveguide(system: System, waveguide: Index, along_m: Float[Array, "..."], slot: Index = 0) -> Antennas:
    """Antenna number `slot` of `waveguide`, this far from its feed. All three broadcast."""
    index = jnp.asarray(waveguide * system.antennas_per_waveguide + slot)
    return Antennas(*locate(system, waveguide, along_m), along_m, index, index)


def placed(system: System, positions: Float[Array, "K ..."]) -> Antennas:
    """All antennas, (K,) or (K, N). Their draws go by their order from the feed, not by their order in the list."""
    waveguides = jnp.arange(system.num_waveguides)
    if system.antennas_per_waveguide == 1:
        return sharing_blockage(system, on_waveguide(system, waveguides, positions))
    slots = ranks_from_feed(positions) if has_random_draws(system) else jnp.arange(system.antennas_per_waveguide)
    return sharing_blockage(system, on_waveguide(system, waveguides[:, None], positions, slots))


def ranks_from_feed(positions: Float[Array, "... N"]) -> Int[Array, "... N"]:
    return _is_before(positions).sum(axis=-1, dtype=jnp.int32)


def _is_before(positions: Float[Array, "... N"]) -> Bool[Array, "... N N"]:
    """Entry (n, j): whether antenna j is nearer the feed than antenna n."""
    here, other = positions[..., :, None], positions[..., None, :]
    return (other < here) | ((other == here) & jnp.tri(positions.shape[-1], k=-1, dtype=bool))


def sharing_blockage(system: System, antennas: Antennas) -> Antennas:
    """In the order of their numbers, each antenna that has no draw yet gives its own to the others close by."""
    if system.blockage is None:
        return antennas
    x_m, y_m, numbers = jnp.broadcast_arrays(antennas.x_m, antennas.y_m, antennas.fading_index.astype(jnp.int32))
    together_m, unset, order = system.blockage.together_m, numbers.size, jnp.arange(numbers.size, dtype=jnp.int32)

    def share(number: Int[Array, ""], shared: Int[Array, "..."]) -> Int[Array, "..."]:
        is_it = (numbers == number) & (shared == unset)
        squares_m2 = sum((z_m - jnp.where(is_it, z_m, 0).sum()) ** 2 for z_m in (x_m, y_m))
        return jnp.where(is_it | ((shared == unset) & is_it.any() & (squares_m2 < together_m**2)), number, shared)

    shared = loops.scan(lambda shared, number: (share(number, shared), None), jnp.full_like(numbers, unset), order)[0]
    return antennas._replace(blockage_index=shared)


def feed_gains(system: System, antennas: Antennas) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
    """The amplitude that the waveguide's loss leaves, and its phase in turns, −n_eff·s/λ."""
    turns = -system.refractive_index * antennas.guided_m / system.wavelength_m
    return from_db(-system.attenuation_db_per_m * antennas.guided_m / 2), turns


def feed_powers(system: System, antennas: Antennas) -> Float[Array, "..."]:
    return from_db(-system.attenuation_db_per_m * antennas.guided_m)


def siblings_matter(system: System) -> bool:
    """Whether an antenna's share of the power, or its draws, depend on where the others on its waveguide are."""
    return system.antennas_per_waveguide > 1 and (system.coupled_share is not None or has_random_draws(system))


def share_radiated_in_all(system: System) -> float:
    """Of a waveguide's power, by all its antennas together."""
    return 1.0 if system.coupled_share is None else 1 - (1 - system.coupled_share) ** system.antennas_per_waveguide
