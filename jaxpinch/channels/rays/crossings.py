"""Where a ray meets a round pillar, and the next face that each leg passes through."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import Pair, cos_and_sin, inverse, negligible, reciprocal, root, stored
from jaxpinch.scene import SKEW
from jaxpinch.scene.polygons import is_crossed_on_the_right
from .faces import (
    ENDLESS_M,
    SIDE,
    TOP,
    Contents,
    Faces,
    Vector,
    along,
    coincident_m,
    dot,
    hair_m,
    minus,
    unit_and_length,
)

NEWTON_STEPS = 12

FOLD = 4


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


class Leg(NamedTuple):
    """It runs between the faces `source` and `target`, of which 0 is the antenna or the user. Indices are reals."""

    start: Vector
    heading: Vector
    length_m: Float[Array, " T"]
    source: Float[Array, " T"]
    target: Float[Array, " T"]


def next_crossing(faces: Faces, contents: Contents, leg: Leg, passed: Float[Array, " T"]) -> Float[Array, " T"]:
    """Crossings rank by their distance, with the face's index in its last bits, so one minimum finds both.

    It returns the first rank past `passed`, or 0. A face that lies on the leg's target and comes before it in the table
    counts as crossed. It is a twin, which reflects the ray instead.
    """
    count, never = len(faces.kind), 2 * ENDLESS_M
    flat, mask = count - contents.pillars, _index_mask(faces)

    def first_of(rows: slice, find: Callable[..., list[tuple[Array, Array]]]) -> Float[Array, " T"]:
        indices, ranks = np.arange(count)[rows, None], []
        some = jax.tree.map(lambda column: column[rows, None], plain_faces)
        for way, (distance_m, is_met) in enumerate(find(some, indices.astype(float), plain_leg)):
            rank = _real(_bits(distance_m) & ~mask | 2 * indices + way)
            ranks.append(jnp.where(is_met & (rank > jax.lax.stop_gradient(passed)), rank, never))
        return _lowest(functools.reduce(_lower, ranks))

    plain_faces, plain_leg = jax.lax.stop_gradient((faces, leg))
    rank = first_of(slice(flat), _flat_crossings)
    if contents.pillars:
        rank = jnp.minimum(rank, first_of(slice(flat, count), _round_crossings))
    return stored(jnp.where(rank < never, rank, 0))


def _index_mask(faces: Faces) -> int:
    return (1 << (2 * len(faces.kind)).bit_length()) - 1


def face_of(faces: Faces, rank: Float[Array, " T"]) -> Int[Array, " T"]:
    return (_bits(rank) & _index_mask(faces)) >> 1


def pillar_normal(pillar: Faces, leg: Leg, rank: Float[Array, " T"]) -> Vector:
    entry_m, exit_m = piercings(pillar, leg.start, leg.heading)
    spot = along(leg.start[:2], leg.heading[:2], jnp.where(_bits(rank) & 1, exit_m, entry_m))
    return (*(x * reciprocal(pillar.radius_m) for x in minus(spot, pillar.start_m)), 0 * entry_m)


def _bits(distance_m: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jax.lax.bitcast_convert_type(distance_m, jnp.result_type(int))


def _real(bits: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jax.lax.bitcast_convert_type(bits, jnp.result_type(float))


def _lower(a: Array, b: Array) -> Array:
    return jnp.where(a < b, a, b)


def _lowest(values: Float[Array, "F T"]) -> Float[Array, " T"]:
    """In elementwise steps, which fuse with what makes the values."""
    while len(values) > 1:
        size = -(-len(values) // FOLD)
        starts = [min(start, len(values) - size) for start in range(0, len(values), size)]
        values = stored(functools.reduce(_lower, (values[start : start + size] for start in starts)))
    return values[0]


def _flat_crossings(faces: Faces, indices: np.ndarray, leg: Leg) -> list[tuple[Array, Array]]:
    """The distance to each plane, and whether the leg meets the face there."""
    near_m, delay_m = stored((faces.margin_m, jnp.where(faces.kind >= SIDE, hair_m(), 0)))
    before, rise = dot(faces.normal, leg.start) - faces.offset_m, dot(faces.normal, leg.heading)
    distance_m, after = -before / rise, before + rise * leg.length_m
    delay_m = jnp.where(rise > 0, delay_m, 0)
    least_m = jnp.where(leg.target > 0, coincident_m(), near_m)
    may_be_twin = (indices < leg.target) & (delay_m == 0)
    is_met = jnp.where(before > 0, -after, after) > jnp.where(may_be_twin, -least_m, least_m)
    is_met &= abs(before) > jnp.where(leg.source > 0, coincident_m(), near_m)
    if before.dtype == jnp.float32:  # Rounding may put a leg's end off its own face.
        is_met &= (indices != leg.source) & (indices != leg.target)
    is_met &= faces.spans(along(leg.start, leg.heading, distance_m))
    # Where solids abut, a ray enters the next before it leaves the last.
    return [(distance_m + delay_m, is_met)]


def _round_crossings(pillars: Faces, indices: np.ndarray, leg: Leg) -> list[tuple[Array, Array]]:
    entry_m, exit_m = piercings(pillars, leg.start, leg.heading)
    pierces = (entry_m < exit_m) & (indices != leg.source) & (indices != leg.target)
    return [
        (d_m, pierces & (d_m < leg.length_m) & (leg.start[2] + d_m * leg.heading[2] < pillars.high_m[2]))
        for d_m in (entry_m, exit_m)
    ]


def is_on_top(faces: Faces, face: Faces, point: Vector) -> Bool[Array, " T"]:
    """Whether points on the planes of tops are within their outlines. For other faces it is true."""
    sides, point = jax.lax.stop_gradient((jax.tree.map(lambda column: column[:, None], faces), point[:2]))
    is_own = (sides.kind == SIDE) & (sides.owner == face.owner)
    passed = (is_own & is_crossed_on_the_right(point, (sides.start_m, sides.end_m))).astype(jnp.int32).sum(axis=0)
    offset = minus(point, face.start_m)
    return (face.kind != TOP) | (passed % 2 == 1) | (dot(offset, offset) < face.radius_m**2)
