"""Gains that no antenna within a stretch of its waveguide can pass."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.errors import InputError
from jaxpinch.radio.links import amplitude_at_one_metre, links_of, on_waveguide, share_radiated_in_all
from jaxpinch.radio.shadows import most_let_through
from jaxpinch.scene.boxes import Boxes
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.obstacles import Cylinders, shapes_of
from jaxpinch.scene.polygons import Polygons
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
    through = most_let_through(drop.obstacles, *sides)
    nearest_m = jnp.clip(nearest_positions(system, drop.users)[0].T[..., None], first.guided_m, last.guided_m)
    shortest = sides[0]._replace(antenna=on_waveguide(system, waveguides, nearest_m)[:2])
    in_phase = system.antennas_per_waveguide * share_radiated_in_all(system) * system.transmit_snr
    return in_phase * through * amplitude_at_one_metre(system, first) ** 2 / shortest.squared_length_m2
