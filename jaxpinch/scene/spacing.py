"""Keep antennas on their waveguide and apart, also where waveguides meet, cross or run close together."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import in_every_drop, loops, root
from .system import System, ends_of_waveguides, locate

END_ROUNDING = 1 + float(jnp.finfo(jnp.float32).eps)
"""A float32 policy may round the far end up by one step."""

Positions = Float[Array, "K ..."]


def make_legal(system: System, positions: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
    """Push antennas apart where they are too close. Legal positions stay, and each keeps its slot."""
    positions = _legal_on_each(system, positions)
    if not may_meet(system):
        return positions
    is_apart = in_every_drop(are_apart(*jax.lax.stop_gradient((system, positions))))
    return jax.lax.cond(is_apart, lambda: positions, lambda: pushed_apart(system, positions))


def _legal_on_each(system: System, positions: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
    if system.antennas_per_waveguide == 1:
        return jnp.clip(positions, 0, system.far_ends_m)
    order = jnp.argsort(positions, axis=1)
    offsets_m = jnp.arange(system.antennas_per_waveguide) * system.spacing_m
    # With the least gaps taken out, legal means non-decreasing.
    packed = jax.lax.cummax(jnp.take_along_axis(positions, order, axis=1) - offsets_m, axis=1)
    spread = jnp.minimum(jnp.clip(packed, 0, system.far_ends_m - offsets_m[-1]) + offsets_m, system.far_ends_m)
    return jnp.take_along_axis(spread, jnp.argsort(order, axis=1), axis=1)


def is_legal(system: System, positions: Float[Array, "K ..."]) -> Bool[Array, ""]:
    """Whether all antennas are on their waveguides and apart, but for rounding."""
    rounding_m = 8 * jnp.finfo(float).eps * system.far_ends_m
    legal = ((positions >= 0) & (positions <= system.far_ends_m * END_ROUNDING)).all()
    if may_meet(system):
        legal &= are_apart(system, positions)
    if system.antennas_per_waveguide == 1:
        return legal
    is_near = abs(positions[:, :, None] - positions[:, None]) < (system.spacing_m - rounding_m)[..., None]
    return legal & ~jnp.triu(is_near, 1).any()


def kept_legal(system: System, positions: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
    """`make_legal`, at next to no cost where all are legal already."""
    positions = jnp.asarray(positions, float)
    legal = is_legal(*jax.lax.stop_gradient((system, positions)))
    if system.antennas_per_waveguide == 1 and not may_meet(system):
        return jnp.where(legal, positions, make_legal(system, positions))
    return jax.lax.cond(in_every_drop(legal), lambda: positions, lambda: make_legal(system, positions))


def cluster_at(system: System, centers_m: Float[Array, " K"]) -> Float[Array, "K ..."]:
    """Each waveguide's antennas around one point, a whole number of guided wavelengths apart.

    That puts them nearly in phase for a user beside that point.
    """
    count = system.antennas_per_waveguide
    if count == 1:
        return make_legal(system, centers_m)
    guided_m = system.wavelength_m / system.refractive_index
    pitch_m = jnp.maximum(jnp.ceil(system.spacing_m / guided_m), 1) * guided_m
    span_m = (count - 1) * pitch_m
    first_m = jnp.clip(centers_m - span_m / 2, 0, system.lengths_m - span_m)
    return make_legal(system, first_m[:, None] + jnp.arange(count) * pitch_m)


def with_antenna_at(
    positions: Float[Array, "K ..."], antenna: Int[Array, ""], x_m: Float[Array, ""]
) -> Float[Array, "K ..."]:
    """Move one antenna, counted over the flattened positions."""
    return jnp.where(jnp.arange(positions.size).reshape(positions.shape) == antenna, x_m, positions)


def has_room(
    system: System, positions: Float[Array, "K ..."], antenna: Int[Array, ""], x_m: Float[Array, " C"]
) -> Bool[Array, " C"]:
    """Whether one antenna can go to each of `x_m` without crowding another."""
    across = has_room_across(system, positions, antenna, x_m) if may_meet(system) else jnp.ones(x_m.shape, bool)
    if system.antennas_per_waveguide == 1:
        return across
    waveguide, slot = jnp.divmod(antenna, system.antennas_per_waveguide)
    apart = abs(positions[waveguide][:, None] - x_m) >= system.spacing_m
    stays = x_m == positions[waveguide, slot]
    return stays | (apart | (jnp.arange(len(apart)) == slot)[:, None]).all(axis=0) & across


def travel(
    system: System, positions: Float[Array, "K ..."], targets: Float[Array, "K ..."], reach_m: float
) -> Float[Array, "K ..."]:
    """Move each antenna at most `reach_m` towards its target.

    Antennas on one waveguide cannot pass each other, so they take its targets in their own order.
    That also keeps the least spacing on the way.
    """
    if positions.ndim == 1:
        return jnp.clip(targets, positions - reach_m, positions + reach_m)
    in_order = jnp.take_along_axis(jnp.sort(targets), jnp.argsort(jnp.argsort(positions)), axis=1)
    moved = jnp.clip(in_order, positions - reach_m, positions + reach_m)
    arrived = abs(targets - positions) <= reach_m
    return jnp.where(arrived.all(axis=1, keepdims=True), targets, moved)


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
