"""Gains that no antenna within a stretch of its waveguide can pass."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine.arithmetic import from_db
from jaxpinch.errors import InputError
from jaxpinch.radio.blockage import Links, hits
from jaxpinch.radio.links import amplitude_at_one_metre, links_of, on_waveguide, share_radiated_in_all
from jaxpinch.scene.boxes import Boxes
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.folding import fold_obstacles
from jaxpinch.scene.obstacles import Cylinders, Obstacles, shapes_of
from jaxpinch.scene.polygons import Outline, Polygons
from jaxpinch.scene.system import System, nearest_positions
from jaxpinch.scene.walls import Walls


def check_has_ceilings(system: System, obstacles: Any) -> None:
    for name in ("fading", "blockage", "sharpness_per_m"):
        if getattr(system, name) is not None:
            raise InputError(f"the proof of upper_bound does not cover a system with {name}; leave it out")
    for group in shapes_of(obstacles):
        if type(group) not in (Cylinders, Boxes, Walls, Polygons):
            raise InputError(
                f"the proof of upper_bound does not cover {type(group).__name__}, which may not be convex; give its "
                "outline as Polygons"
            )


def gain_ceilings(system: System, ends: Float[Array, " ends"], drop: Drops) -> Float[Array, "M K cells"]:
    """|h|² times the transmit SNR, for each cell between `ends`, which are shares of a waveguide's length.

    N antennas have at most N times a mean of such gains, by Cauchy-Schwarz.
    """
    waveguides, ends_m = jnp.arange(system.num_waveguides)[:, None], system.lengths_m[:, None] * ends
    first, last = (on_waveguide(system, waveguides, along_m) for along_m in (ends_m[:, :-1], ends_m[:, 1:]))
    sides = links_of(system, drop, first), links_of(system, drop, last)

    def attenuate(power: Array, one: Obstacles) -> Array:
        return power * jnp.where(_hides(one, *sides), 0.0 if one.loss_db is None else from_db(-one.loss_db), 1)

    through = fold_obstacles(attenuate, jnp.ones(sides[0].shape), drop.obstacles)
    nearest_m = jnp.clip(nearest_positions(system, drop.users)[0].T[..., None], first.guided_m, last.guided_m)
    shortest = sides[0]._replace(antenna=on_waveguide(system, waveguides, nearest_m)[:2])
    in_phase = system.antennas_per_waveguide * share_radiated_in_all(system) * system.transmit_snr
    return in_phase * through * amplitude_at_one_metre(system, first) ** 2 / shortest.squared_length_m2


def _hides(one: Obstacles, first: Links, last: Links) -> Bool[Array, "..."]:
    """What is convex and cuts the links from both ends of a cell cuts those from between. A polygon's sides are."""
    if not isinstance(one, Outline):
        return hits(one, first) & hits(one, last)
    if one.heights is None:
        return one.meets_both_with_one_edge((first.antenna, first.user), (last.antenna, last.user))
    low_parts = ((links.point_at(one.heights), links.user) for links in (first, last))
    return one.meets_both_with_one_edge(*low_parts) & (one.heights >= first.user_z_m)
