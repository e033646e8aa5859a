"""What each user would get alone from antennas that go wherever suits it best, and gains that none can pass."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.scene import Drops, System, has_random_draws, nearest_positions, one_drop
from .chance import air_of
from .feeds import Antennas, feed_powers, on_waveguide, radiators_at, share_radiated_in_all
from .gains import links_of, mean_link_powers
from .model import not_covered
from .rates import required_sinr

FREE_POSITIONS = 256
FEW_FREE_POSITIONS = 8
"""With reflections, which are costly and fill the shadows. The nearest positions are tried too."""
PEAK_OVER_MEAN = 10.0
"""What reflections, or the draws of other antennas, may add to a power."""


def all_along(system: System, drop: Drops) -> Antennas:
    points_m = jnp.linspace(0, system.lengths_m, FREE_POSITIONS, axis=1)
    if air_of(system).smoothed is not None:
        few_m = jnp.linspace(0, system.lengths_m, 2 * FEW_FREE_POSITIONS + 1, axis=1)[:, 1::2]
        points_m = jnp.hstack([few_m, nearest_positions(system, drop.users)[0]])
    return on_waveguide(system, jnp.arange(system.num_waveguides)[:, None], points_m)


def best_lone_gains(system: System, drop: Drops) -> Float[Array, " M"]:
    """The antennas of one waveguide are taken to be in phase."""
    array_gain = jnp.sqrt(radiators_at(system, jnp.zeros(system.antennas_per_waveguide)).shares).sum() ** 2
    return array_gain * mean_link_powers(system, drop, all_along(system, drop)).max(axis=-1).sum(axis=-1)


def can_reach_target(system: System, drop: Drops) -> Bool[Array, " M"]:
    """Whether some placement may give each user the target."""
    varies = air_of(system).smoothed is not None or has_random_draws(system)
    gains = best_lone_gains(system.replace_unchecked(fading=None, blockage=None), drop)
    return gains * system.transmit_snr * (PEAK_OVER_MEAN if varies else 1) >= required_sinr(system.target_rate)


def check_has_ceilings(system: System, drops: Drops) -> None:
    jax.eval_shape(lambda: gain_ceilings(system, jnp.linspace(0, 1, 2), one_drop(drops)))


def gain_ceilings(system: System, ends: Float[Array, " ends"], drop: Drops) -> Float[Array, "M K cells"]:
    """|h|² times the transmit SNR, for each cell between `ends`, which are shares of a waveguide's length.

    N antennas have at most N times a mean of such gains, by Cauchy-Schwarz.
    """
    if system.band is not None:
        raise not_covered("a system with a band; leave it out")
    waveguides, ends_m = jnp.arange(system.num_waveguides)[:, None], system.lengths_m[:, None] * ends
    first, last = (on_waveguide(system, waveguides, along_m) for along_m in (ends_m[:, :-1], ends_m[:, 1:]))
    nearest_m = jnp.clip(nearest_positions(system, drop.users)[0].T[..., None], first.guided_m, last.guided_m)
    links = links_of(system, drop, first)
    nearest = links._replace(antenna=on_waveguide(system, waveguides, nearest_m)[:2])
    in_phase = system.antennas_per_waveguide * share_radiated_in_all(system) * system.transmit_snr
    return in_phase * feed_powers(system, first) * links.model.ceilings(links, links_of(system, drop, last), nearest)
