"""Keep antennas apart where waveguides meet, cross or run close together."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import root
from jaxpinch.scene.locations import ends_of_waveguides
from jaxpinch.scene.system import System, locate

Positions = Float[Array, "K ..."]


def may_meet(system: System) -> bool:
    """Evenly spread waveguides never do."""
    return system.num_waveguides > 1 and (system.waveguides is not None or system.waveguide_y_m is not None)


def gaps_across_m(system: System, positions: Float[Array, "*batch K N"]) -> Float[Array, "*batch K N"]:
    """From each antenna to the nearest one on another waveguide."""
    waveguides = jnp.arange(system.num_waveguides)[:, None]
    x_m, y_m = jnp.broadcast_arrays(*locate(system, waveguides, positions))

    def to_one(other: Int[Array, ""], least_m2: Array) -> Array:
        squares = sum((z[..., None] - z[..., other, None, None, :]) ** 2 for z in (x_m, y_m))
        return jnp.where(waveguides == other, least_m2, jnp.minimum(least_m2, jnp.min(squares, axis=-1)))

    return jnp.sqrt(loops.fori_loop(0, system.num_waveguides, to_one, jnp.full_like(x_m, jnp.inf)))


def least_gap_m(system: System) -> Float[Array, ""]:
    """The spacing, less the rounding of coordinates."""
    return system.spacing_m - _rounding_m(system)


def _rounding_m(system: System) -> Float[Array, ""]:
    return 16 * jnp.finfo(float).eps * abs(jax.lax.stop_gradient(ends_of_waveguides(system))).max()


def are_apart(system: System, positions: Positions) -> Bool[Array, ""]:
    return (gaps_across_m(system, positions.reshape(system.num_waveguides, -1)) >= least_gap_m(system)).all()


def has_room_across(
    system: System, positions: Positions, antenna: Int[Array, ""], along_m: Float[Array, " C"]
) -> Bool[Array, " C"]:
    """Whether one antenna can go to each of these positions without crowding those of other waveguides."""
    waveguides = jnp.arange(positions.size) // system.antennas_per_waveguide
    middles_m, reaches_m = _taken(system, positions.ravel(), waveguides[antenna], least_gap_m(system))
    is_near = (abs(along_m - middles_m[:, None]) < reaches_m[:, None]) & (waveguides != waveguides[antenna])[:, None]
    return ~is_near.any(axis=0) | (along_m == positions.ravel()[antenna])


def pushed_apart(system: System, positions: Positions) -> Positions:
    """One after another, each antenna takes the nearest place on its waveguide that the earlier ones leave."""
    antennas, rounding_m = jnp.arange(positions.size), _rounding_m(system)

    def settle(antenna: Int[Array, ""], along_m: Float[Array, " antennas"]) -> Float[Array, " antennas"]:
        waveguide = antenna // system.antennas_per_waveguide
        middles_m, reaches_m = _taken(system, along_m, waveguide, system.spacing_m)
        reaches_m *= antennas < antenna
        edges_m = (middles_m + side * (reaches_m + rounding_m) for side in (-1, 1))
        options_m = jnp.hstack([along_m[antenna], *edges_m]).clip(0, jnp.asarray(system.lengths_m)[waveguide])
        is_taken = (abs(options_m - middles_m[:, None]) < reaches_m[:, None] - rounding_m / 2).any(axis=0)
        best = jnp.where(is_taken, jnp.inf, abs(options_m - along_m[antenna])).argmin()
        return along_m.at[antenna].set(options_m[best])

    return loops.fori_loop(1, positions.size, settle, positions.ravel()).reshape(positions.shape)


def _taken(
    system: System, along_m: Float[Array, " antennas"], waveguide: Int[Array, ""], spacing_m: Array | float
) -> tuple[Float[Array, " antennas"], Float[Array, " antennas"]]:
    """The stretch of one waveguide that is too near each antenna, as its middle and half its length."""
    x_m, y_m = locate(system, jnp.arange(len(along_m)) // system.antennas_per_waveguide, along_m)
    feed_m, end_m = ends_of_waveguides(system)[waveguide]
    (dx, dy), x_m, y_m = (end_m - feed_m) / jnp.asarray(system.lengths_m)[waveguide], x_m - feed_m[0], y_m - feed_m[1]
    return x_m * dx + y_m * dy, root(spacing_m**2 - (y_m * dx - x_m * dy) ** 2)
