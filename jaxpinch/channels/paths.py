"""The paths that make up each link."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpinch.engine import checks
from jaxpinch.engine.batching import map_drops
from jaxpinch.engine.records import StaticInt
from jaxpinch.errors import InputError, warn
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System
from .batch import placed_rows
from .beliefs import actual_positions
from .chance import air_of
from .feeds import placed
from .gains import links_of
from .model import Paths

USUAL_PATHS = 64


def paths(system: System, drops: Drops, positions: ArrayLike, *, most: int | None = None) -> Paths:
    """Every path from each antenna to each user, as `Paths` whose fields start with (n, K, M) or (n, K, N, M).

    They are the air's part of the channel, without the waveguide's phase and loss. Arguments are those of
    `line_of_sight`. `most` is the room for each link's paths, and by default as much as is needed. Under `jax.jit` that
    cannot be known, so it is 64, and a link that has more gets amplitudes of NaN.
    """
    rows = placed_rows(system, drops, positions)
    if system.fading is not None or system.blockage is not None:
        warn("paths leaves out the system's fading and stochastic blockage")

    def trace(room: int) -> Paths:
        links = math.prod(system.position_shape) * drops.num_users
        needed = air_of(system).working_bytes(system, drops) + 256 * room * links
        return map_drops(_paths, (system, StaticInt(room)), rows, bytes_per_drop=needed)

    found = trace(USUAL_PATHS if most is None else checks.count("most", most, at_most=10**6))
    if checks.is_traced(found):
        return found
    needed = max(1, int(found.num_paths.max()))
    if most is not None:
        if needed > most:
            raise InputError(f"a link has {needed} paths, which most = {most} has no room for")
        return found
    found = found if needed <= USUAL_PATHS else trace(1 << (needed - 1).bit_length())
    return Paths(
        found.length_m[..., :needed], found.amplitude[..., :needed], found.points_m[..., :needed, :, :], found.num_paths
    )


def _paths(shared: tuple[System, StaticInt], row: tuple[Drops, Float[Array, "K ..."]]) -> Paths:
    (system, room), (drop, positions) = shared, row
    antennas = placed(system, actual_positions(system, drop, positions))
    found = air_of(system).paths(links_of(system, drop, antennas), int(room))
    found = found._replace(amplitude=jnp.where(found.num_paths[..., None] > int(room), jnp.nan, found.amplitude))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, positions.ndim), found)
