"""What a lone user would get: from antennas that go wherever suits it best, at the very most, and over the floor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxpinch.engine import checks, map_drops, power_of
from jaxpinch.scene import Drops, System, cluster_at, has_random_draws, nearest_positions, one_drop
from .batch import placed_rows
from .chance import air_of
from .feeds import Antennas, feed_powers, on_waveguide, placed, radiators_at, share_radiated_in_all
from .gains import drop_channel, is_clear, links_of, mean_link_powers
from .model import not_covered
from .rates import is_usable, rate, required_sinr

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
    on_each_antenna = required_sinr(system.target_rate / system.antennas_per_user)
    return gains * system.transmit_snr * (PEAK_OVER_MEAN if varies else 1) >= on_each_antenna


def check_has_ceilings(system: System, drops: Drops) -> None:
    jax.eval_shape(lambda: gain_ceilings(system, jnp.linspace(0, 1, 2), one_drop(drops)))


def gain_ceilings(system: System, ends: Float[Array, " ends"], drop: Drops) -> Float[Array, "M K cells"]:
    """|h|² times the transmit SNR, for each cell between `ends`, which are shares of a waveguide's length.

    N antennas have at most N times a mean of such gains, by Cauchy-Schwarz.
    """
    if system.band is not None:
        raise not_covered("a system with a band; leave it out")
    if system.antennas_per_user > 1:
        raise not_covered("users with several antennas; leave antennas_per_user at 1")
    waveguides, ends_m = jnp.arange(system.num_waveguides)[:, None], system.lengths_m[:, None] * ends
    first, last = (on_waveguide(system, waveguides, along_m) for along_m in (ends_m[:, :-1], ends_m[:, 1:]))
    nearest_m = jnp.clip(nearest_positions(system, drop.users)[0].T[..., None], first.guided_m, last.guided_m)
    links = links_of(system, drop, first)
    nearest = links._replace(antenna=on_waveguide(system, waveguides, nearest_m)[:2])
    in_phase = system.antennas_per_waveguide * share_radiated_in_all(system) * system.transmit_snr
    return in_phase * feed_powers(system, first) * links.model.ceilings(links, links_of(system, drop, last), nearest)


class Coverage(NamedTuple):
    """Maps over the floor, rows along y. `visible` counts the waveguides with a clear link."""

    x_m: Float[np.ndarray, " columns"]
    y_m: Float[np.ndarray, " rows"]
    rate: Float[Array, "rows columns"]
    visible: Int[Array, "rows columns"]


def coverage(system: System, drops: Drops, positions: ArrayLike | None = None, *, resolution: int = 200) -> Coverage:
    """Map the room of `drops[0]`, with all the power aimed at one user of one antenna, and no errors.

    Returns the grid, `x_m` and `y_m`, and over it the `rate` and the number of `visible` waveguides. With `Multipath`,
    the paths add in power, which is what remains after a centimetre of error.

    Args:
        system: The room and its waveguides.
        drops: Gives the obstacles, and its first user's height.
        positions: Where the antennas are, (K,). By default they go wherever suits each point best,
            with the antennas of one waveguide taken to be in phase.
        resolution: Points along the longer wall.
    """
    anywhere = cluster_at(system, jnp.zeros(system.num_waveguides))
    _, given = placed_rows(system, drops[0], anywhere if positions is None else positions)
    pitch_m = max(system.length_m, system.width_m) / checks.count("resolution", resolution, at_most=4000)
    x_m = system.origin_m[0] + _cell_centres(system.length_m, pitch_m)
    y_m = system.origin_m[1] + _cell_centres(system.width_m, pitch_m)
    points = np.stack(np.meshgrid(x_m, y_m), axis=-1).reshape(-1, 1, 2)
    shared = (system.replace_unchecked(antennas_per_user=1), one_drop(drops), None if positions is None else given[0])
    antennas = system.num_waveguides * (FREE_POSITIONS if positions is None else system.antennas_per_waveguide)
    maps = map_drops(
        _at_point, shared, points, bytes_per_drop=64 * antennas + air_of(system).working_bytes(system, drops[:1, :1])
    )
    return Coverage(x_m, y_m, *(values.reshape(len(y_m), len(x_m)) for values in maps))


def _cell_centres(side_m: float, pitch_m: float) -> Float[np.ndarray, " cells"]:
    cells = max(2, round(side_m / pitch_m))
    return (np.arange(cells) + 0.5) * side_m / cells


def _at_point(
    shared: tuple[System, Drops, Array | None], user: Float[Array, "1 2"]
) -> tuple[Float[Array, ""], Int[Array, ""]]:
    system, drop, positions = shared
    drop = drop.replace_unchecked(users=user, user_heights=None if drop.user_heights is None else drop.user_heights[:1])
    ripples = air_of(system).smoothed is not None
    if positions is None:
        antennas, gain = all_along(system, drop), best_lone_gains(system, drop)[0]
    elif ripples:
        antennas, shares = placed(system, positions), radiators_at(system, positions).shares
        gain = (shares.ravel() * mean_link_powers(system, drop, antennas).ravel()).sum()
    else:
        antennas = placed(system, positions)
        gain = power_of(drop_channel(system, drop, radiators_at(system, positions)).gains).sum(axis=(-2, -1))
    visible = is_clear(system, drop, antennas).reshape(system.num_waveguides, -1).any(axis=1).sum()
    snr = gain * system.transmit_snr
    return rate(snr * is_usable(snr)).mean(), visible
