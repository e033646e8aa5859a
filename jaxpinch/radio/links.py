"""The links of one drop: which are clear, and their complex gains."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.engine.arithmetic import phasor
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.folding import fold_obstacles
from jaxpinch.scene.system import System


def is_clear(system: System, drop: Drops, x_m: Float[Array, "..."], y_m: Float[Array, "..."]) -> Bool[Array, "... M"]:
    """The paper's α, for antennas at the given points."""
    antenna, user = (x_m[..., None], y_m[..., None]), (drop.users[:, 0], drop.users[:, 1])
    clear = jnp.ones((*jnp.broadcast_shapes(x_m.shape, y_m.shape), drop.num_users), bool)
    return fold_obstacles(lambda clear, one: clear & ~one.touches(antenna, user), clear, drop.obstacles)


def antenna_channel(
    system: System, drop: Drops, x_m: Float[Array, "..."], y_m: Float[Array, "..."]
) -> Complex[Array, "... M"]:
    """h = α·√η/r · exp(−2πj(r + n_eff·x)/λ), with √η = λ/4π."""
    distance_m = jnp.sqrt(
        (drop.users[:, 0] - x_m[..., None]) ** 2 + (drop.users[:, 1] - y_m[..., None]) ** 2 + system.height_m**2
    )
    amplitude = is_clear(system, drop, x_m, y_m) * (system.wavelength_m / (4 * jnp.pi)) / distance_m
    turns = (distance_m + system.refractive_index * x_m[..., None]) / system.wavelength_m
    return amplitude * phasor(-turns)


def drop_channel(system: System, drop: Drops, positions: Float[Array, " K"]) -> Complex[Array, "K M"]:
    return antenna_channel(system, drop, positions, system.y_m)
