"""What each user would get alone, from antennas that go wherever suits it best."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.propagation.chance import air_of
from jaxpinch.radio.feeds import Antennas, on_waveguide, radiators_at
from jaxpinch.radio.links import mean_link_powers
from jaxpinch.radio.rates import required_sinr
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.locations import nearest_positions
from jaxpinch.scene.system import System, has_random_draws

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
