"""Follow rays from face to face, through all that is in their way."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Num

from jaxpinch.channels.blockage import share_let_through
from jaxpinch.channels.links import Links
from jaxpinch.engine import Pair, in_every_drop, loops, select, stored
from jaxpinch.scene import Shapes
from .crossings import Leg, face_of, is_on_top, next_crossing, pillar_normal
from .faces import PILLAR, SIDE, Contents, Faces, Vector, along, coincident_m, dot, minus, mirrored
from .slab import Field, Slab, after_face, coefficients

FAINTEST = 1e-9
"""A field that has fallen this far, 180 dB, is not followed any further."""


class Mirror(NamedTuple):
    face: Num[Array, " T"]
    normal: Vector
    offset_m: Float[Array, " T"]


class Inside(NamedTuple):
    """How many solids a ray is in, and how many of those are of the `stuff` that it entered first."""

    depth: Float[Array, " T"]
    alike: Float[Array, " T"]
    stuff: Float[Array, " T"]
    last_half: Pair


class Ray(NamedTuple):
    """It is on the leg from `start`, on the face `source`, towards mirror number `leg`, past the crossing `passed`.

    `heading` is that of the ray between the moved ends, which finds the faces, and `direction` the true one. Counts are
    reals, since XLA vectorises a kernel of one type best.
    """

    start: Vector
    heading: Vector
    direction: Vector
    source: Float[Array, " T"]
    leg: Float[Array, " T"]
    passed: Float[Array, " T"]
    field: Field
    inside: Inside


class Course(NamedTuple):
    """What stays the same as rays go on. `slabs` has a row for each face."""

    faces: Faces
    contents: Contents
    slabs: Slab
    other_shapes: Shapes
    mirrors: list[Mirror]
    user: Vector


def march(course: Course, antenna: Vector, heading: Vector, direction: Vector, is_idle: Array) -> tuple[Pair, Vector]:
    """What a vertical antenna receives of a vertical field of 1, and the direction in which it arrives."""

    def goes_on(ray: Ray) -> Bool[Array, ""]:
        return ~in_every_drop((ray.leg > len(course.mirrors)) | _is_faint(jax.lax.stop_gradient(ray.field)))

    zeros = jnp.zeros(is_idle.shape)
    nothing, first_leg = Pair(zeros, zeros), sum((mirror.face == 0 for mirror in course.mirrors), zeros)
    field, outside = Field(Pair(zeros + ~is_idle, zeros), nothing), Inside(zeros, zeros, zeros, nothing)
    ray = Ray(antenna, heading, direction, zeros, first_leg, zeros, field, outside)
    ray = loops.while_loop(goes_on, functools.partial(_to_next_face, course), ray)
    received = select(ray.inside.depth > 0, ray.field.vertical.times(ray.inside.last_half), ray.field.vertical)
    return select(_is_faint(ray.field), nothing, received), ray.direction


def _leg_of(course: Course, ray: Ray) -> tuple[Leg, Vector]:
    """And the normal at its end. A ray that has arrived has a leg of no length."""
    to_user_m = jnp.where(ray.leg > len(course.mirrors), 0, dot(minus(course.user, ray.start), ray.heading))
    zeros = jnp.zeros_like(to_user_m)
    target = Mirror(zeros, (zeros,) * 3, to_user_m)
    for leg, mirror in enumerate(course.mirrors):
        target = select(ray.leg == leg, mirror._replace(face=mirror.face.astype(float)), target)
    index, normal, offset_m = stored(target)
    length_m = (offset_m - dot(normal, ray.start)) / jnp.where(index > 0, dot(normal, ray.heading), 1)
    return Leg(ray.start, ray.heading, length_m, ray.source, index), normal


def _to_next_face(course: Course, ray: Ray) -> Ray:
    faces, contents, inside = course.faces, course.contents, ray.inside
    leg, normal = _leg_of(course, ray)
    rank = next_crossing(faces, contents, leg, ray.passed)
    crosses, end = rank > 0, along(ray.start, ray.heading, leg.length_m)
    reflects = ~crosses & (leg.target > 0)
    index = stored(jnp.where(crosses, face_of(faces, rank), leg.target)).astype(jnp.int32)
    face, slab = faces.pick(index), stored(jax.tree.map(lambda column: column[index], course.slabs))
    is_flat = face.kind != PILLAR
    across = select(is_flat, face.normal, pillar_normal(face, leg, rank)) if contents.pillars else face.normal
    normal = stored(select(crosses, across, normal))

    is_there = jnp.array(True)
    if contents.has_tops:
        is_there = is_on_top(faces, face, select(crosses, along(ray.start, ray.heading, rank), end))
    is_twin = crosses & is_there & is_flat & (abs(dot(normal, end) - face.offset_m) <= coincident_m())
    is_lost = is_twin | (reflects & ~(is_there & (end[2] < face.high_m[2])))
    acts, is_half, began_inside = reflects | (crosses & is_there), None, jnp.array(False)
    if contents.has_solids:
        stuff, is_solid = jax.lax.stop_gradient(stored(face.stuff)), face.kind >= SIDE
        is_lost |= reflects & is_solid & (inside.alike > 0) & (inside.stuff == stuff)
        passes = jnp.where(crosses & is_there & is_solid, jnp.sign(-dot(normal, ray.heading)), 0)
        passes = stored(passes)
        is_half, began_inside = passes != 0, inside.depth + passes < 0
        inside, is_seam = _through_solid(inside, passes, stuff)
        acts &= ~is_seam
    kept = (~is_lost).astype(float)
    if course.other_shapes:
        is_whole_leg = ~crosses & (leg.length_m > 0)
        kept *= jnp.where(is_whole_leg, _through_other_shapes(course.other_shapes, ray.start, end), 1)

    te, tm = coefficients(slab, abs(stored(dot(normal, ray.direction))), reflects, is_half)
    mirror = stored(tuple(jnp.where(reflects, x, 0) for x in normal))
    turned = mirrored(ray.direction, mirror)
    acts, kept = stored((acts.astype(float), kept))
    field = select(acts > 0, after_face(ray.field, normal, ray.direction, turned, te, tm), ray.field)
    if is_half is not None:
        # An end inside a solid pays for the half that it lacks: here if it is the antenna, and last if it is the user.
        field = select(began_inside, Field(*(part.times(te) for part in field)), field)
        inside = inside._replace(last_half=select(is_half & (acts > 0), te, inside.last_half))
    # A sheet that is drawn twice is passed once.
    passed = jnp.where(crosses & (face.kind < SIDE), rank + coincident_m() / 2, rank)
    start, source = select(crosses, (ray.start, ray.source), (end, leg.target))
    field = Field(*(part.scaled(kept) for part in field))
    return Ray(start, mirrored(ray.heading, mirror), turned, source, ray.leg + ~crosses, passed, field, inside)


def _is_faint(field: Field) -> Bool[Array, " T"]:
    return field.vertical.power() + field.level.power() < FAINTEST**2


def _through_solid(inside: Inside, passes: Array, stuff: Array) -> tuple[Inside, Array]:
    """The new state, and whether the face is a seam within one stuff.

    `passes` is 1 on the way in and −1 on the way out. Each costs half a slab, so that a link is reciprocal.
    """
    depth, alike, first_stuff, last_half = inside
    is_alike = (depth == 0) & (passes > 0) | (alike > 0) & (stuff == first_stuff)
    change = stored(jnp.where(depth + passes < 0, 0, passes))
    is_seam = is_alike & (passes != 0) & (alike > 0) & (alike + passes > 0)
    after = Inside(depth + change, alike + change * is_alike, jnp.where(depth == 0, stuff, first_stuff), last_half)
    return after, is_seam


def _through_other_shapes(shapes: Shapes, start: Vector, end: Vector) -> Float[Array, " T"]:
    """A user's own shapes have no faces, so they only block."""
    high, low = select(start[2] > end[2], (start, end), (end, start))
    return share_let_through(shapes, None, Links(high[:2], high[2], low[:2], low[2]))
