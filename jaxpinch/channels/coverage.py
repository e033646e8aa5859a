"""What a lone user would get at each point of the floor."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxpinch.engine import checks, map_drops, power_of
from jaxpinch.scene import Drops, System, cluster_at, one_drop
from .batch import placed_rows
from .chance import air_of
from .feeds import placed, radiators_at
from .gains import drop_channel, is_clear, mean_link_powers
from .rates import is_usable, rate
from .reach import FREE_POSITIONS, all_along, best_lone_gains


class Coverage(NamedTuple):
    """Maps over the floor, rows along y. `visible` counts the waveguides with a clear link."""

    x_m: Float[np.ndarray, " columns"]
    y_m: Float[np.ndarray, " rows"]
    rate: Float[Array, "rows columns"]
    visible: Int[Array, "rows columns"]


def coverage(system: System, drops: Drops, positions: ArrayLike | None = None, *, resolution: int = 200) -> Coverage:
    """Map the room of `drops[0]`, with all the power aimed at one user and no errors.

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
    shared = (system, one_drop(drops), None if positions is None else given[0])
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
