"""Where a ray meets a round pillar."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import cos_and_sin, inverse, negligible, root
from jaxpinch.engine.pairs import Pair
from jaxpinch.propagation.rays.faces import Faces
from jaxpinch.propagation.rays.vectors import Vector, along, dot, minus, unit_and_length
from jaxpinch.scene.segments import SKEW

NEWTON_STEPS = 12


class Glints(NamedTuple):
    """The plane that touches a pillar where it reflects a link, and how its curve weakens the amplitude."""

    normal: Vector
    offset_m: Float[Array, "..."]
    spreading: Float[Array, "..."]
    exists: Bool[Array, "..."]


def glints(pillars: Faces, antenna: Vector, user: Vector) -> Glints:
    """An end a from the centre is i − asin(r·sin i/a) round the pillar from a point that it lights at angle i.

    The sum over both ends is convex in i, so Newton's method finds the angle from any start.
    """
    radius_m = pillars.radius_m
    (to_antenna, a_m), (to_user, u_m) = (
        unit_and_length(along(minus(end[:2], pillars.start_m), SKEW, negligible(radius_m) ** 0.5))
        for end in (antenna, user)
    )
    is_outside = (jnp.minimum(a_m, u_m) > radius_m + pillars.margin_m) & (radius_m > 0)
    ratios = [jnp.where(is_outside, radius_m / distance_m, 0.5) for distance_m in (a_m, u_m)]
    between = jnp.arctan2(to_antenna[0] * to_user[1] - to_antenna[1] * to_user[0], dot(to_antenna, to_user))
    widest = jnp.arccos(ratios[0]) + jnp.arccos(ratios[1])
    exists = is_outside & (abs(between) < widest) & pillars.reflects
    apart = jnp.where(exists, between, 0)

    def improve(_: Array, angle: Array) -> Array:
        cos, sin = cos_and_sin(angle / (2 * jnp.pi))
        cosines = [jnp.sqrt(1 - (ratio * sin) ** 2) for ratio in ratios]
        both = jnp.arctan2(
            sin * (ratios[0] * cosines[1] + ratios[1] * cosines[0]), math.prod(cosines) - math.prod(ratios) * sin**2
        )
        return angle - (2 * angle - both - apart) / (2 - cos * (ratios[0] / cosines[0] + ratios[1] / cosines[1]))

    angle = loops.fori_loop(0, NEWTON_STEPS, improve, jnp.pi / 2 * apart / widest)
    cos, sin = cos_and_sin(angle / (2 * jnp.pi))
    normal = Pair(*to_antenna).times(Pair.of_turns((angle - jnp.arcsin(ratios[0] * sin)) / (2 * jnp.pi)))
    first_m, second_m = (
        d_m * (jnp.sqrt(1 - (ratio * sin) ** 2) - ratio * cos) for d_m, ratio in zip((a_m, u_m), ratios, strict=True)
    )
    curve_m2 = (first_m + second_m) * radius_m * cos
    spreading = root(curve_m2 * inverse(curve_m2 + 2 * first_m * second_m))
    return Glints((*normal, 0 * cos), dot(normal, pillars.start_m) + radius_m, spreading, exists)


def piercings(pillars: Faces, start: Vector, direction: Vector) -> tuple[Array, Array]:
    """How far along a ray it enters and leaves each endless pillar. The two are equal if it misses."""
    offset, flat = minus(pillars.start_m, start[:2]), dot(direction[:2], direction[:2])
    nearest_m = dot(offset, direction[:2]) / flat
    miss_m2 = (offset[0] * direction[1] - offset[1] * direction[0]) ** 2 / flat
    half_m = root((pillars.radius_m**2 - miss_m2) / flat)
    return nearest_m - half_m, nearest_m + half_m
