"""Follow rays from face to face, through all that is in their way."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import root, select
from jaxpinch.engine.iteration import in_every_drop
from jaxpinch.engine.pairs import Pair
from jaxpinch.propagation.blockage import share_let_through
from jaxpinch.propagation.links import Links
from jaxpinch.propagation.rays.crossings import Leg, is_on_top, next_crossing
from jaxpinch.propagation.rays.faces import SIDE, Contents, Faces
from jaxpinch.propagation.rays.slab import Field, Slab, after_face, coefficients
from jaxpinch.propagation.rays.vectors import Vector, along, dot, minus, mirrored

FAINTEST = 1e-12
"""A field that has fallen this far, 240 dB, is not followed any further."""


class Mirror(NamedTuple):
    index: Int[Array, " T"]
    normal: Vector
    offset_m: Float[Array, " T"]


class Inside(NamedTuple):
    """How many solids a ray is in, and how many of those are of the `stuff` that it entered first."""

    depth: Int[Array, " T"]
    alike: Int[Array, " T"]
    stuff: Float[Array, " T"]
    last_half: Pair


class Ray(NamedTuple):
    """It is on the leg from `start` towards mirror number `leg`, past the crossing `passed`.

    `heading` is that of the ray between the moved ends, which finds the faces, and `direction` the true one.
    """

    start: Vector
    heading: Vector
    direction: Vector
    leg: Int[Array, " T"]
    passed: Int[Array, " T"]
    field: Field
    inside: Inside
    is_lost: Bool[Array, " T"]


def march(
    faces: Faces,
    contents: Contents,
    slabs: Slab,
    other_shapes: Any,
    mirrors: list[Mirror],
    ends: tuple[Vector, Vector],
    heading: Vector,
    direction: Vector,
    is_idle: Bool[Array, " T"],
) -> tuple[Pair, Vector]:
    """What a vertical antenna receives of a vertical field of 1, and the direction in which it arrives."""
    zeros, none = jnp.zeros(is_idle.shape), jnp.zeros(is_idle.shape, jnp.int32)
    first_leg, last_leg = sum((mirror.index == 0 for mirror in mirrors), none), len(mirrors)
    before_all = jnp.zeros(is_idle.shape, int)

    def mirror_at(leg: Array) -> Mirror:
        nothing = Mirror(none, (zeros,) * 3, zeros)
        return functools.reduce(lambda rest, i: select(leg == i, mirrors[i], rest), range(last_leg), nothing)

    def step(ray: Ray) -> Ray:
        target, is_last = mirror_at(ray.leg), ray.leg >= last_leg
        to_mirror_m = (target.offset_m - dot(target.normal, ray.start)) / jnp.where(
            is_last, 1, dot(target.normal, ray.heading)
        )
        length_m = jnp.where(is_last, dot(minus(ends[1], ray.start), ray.heading), to_mirror_m)
        leg = Leg(
            ray.start, ray.heading, length_m, ray.leg == first_leg, is_last, mirror_at(ray.leg - 1).index, target.index
        )
        crossing = next_crossing(faces, contents, leg, ray.passed)
        crosses, end = crossing.index > 0, along(ray.start, ray.heading, length_m)
        reflects = ~crosses & ~is_last
        face = faces.pick(jnp.where(crosses, crossing.index, target.index))
        normal, point = select(crosses, (crossing.normal, crossing.point), (target.normal, end))
        is_there = is_on_top(faces, face, point) if contents.has_tops else jnp.array(True)
        is_lost = (reflects & ~(is_there & (point[2] < face.high_m[2]))) | (crosses & is_there & crossing.is_twin)

        slab = jax.tree.map(lambda column: column[face.material], slabs)
        cosine, inside = dot(normal, ray.direction), ray.inside
        acts, is_half = reflects | (crosses & is_there), None
        if contents.has_solids:
            stuff = jax.lax.stop_gradient(jnp.where(face.reflects, face.stuff, -face.through))
            is_lost |= reflects & (face.kind >= SIDE) & (inside.alike > 0) & (inside.stuff == stuff)
            is_solid = crosses & is_there & (face.kind >= SIDE)
            inside, is_seam, is_half = _through_solid(inside, is_solid, dot(normal, ray.heading) < 0, stuff)
            acts &= ~is_seam
        plain = face.through if is_half is None else jnp.where(is_half, root(face.through), face.through)
        te, tm = select(face.reflects, coefficients(slab, abs(cosine), reflects, is_half), (Pair(plain, zeros),) * 2)
        turned = select(reflects, mirrored(ray.direction, normal), ray.direction)
        field = select(acts, after_face(ray.field, normal, ray.direction, turned, te, tm), ray.field)
        if is_half is not None:
            inside = inside._replace(last_half=select(is_half & acts, te, inside.last_half))
        if other_shapes:
            through = jnp.where(crosses, 1, _through_other_shapes(other_shapes, ray.start, end))
            field = jax.tree.map(lambda part: part * through, field)
        heading = select(reflects, mirrored(ray.heading, normal), ray.heading)
        passed = jnp.where(crosses, crossing.rank, before_all)
        moved = Ray(
            select(crosses, ray.start, end), heading, turned, ray.leg + ~crosses, passed, field, inside, is_lost
        )
        return select(_has_ended(ray), ray, moved)

    def _has_ended(ray: Ray) -> Bool[Array, " T"]:
        return (ray.leg > last_leg) | ray.is_lost

    def goes_on(ray: Ray) -> Bool[Array, ""]:
        return ~in_every_drop(_has_ended(ray) | _is_faint(jax.lax.stop_gradient(ray.field)))

    field = Field(Pair(zeros + 1, zeros), Pair(zeros, zeros))
    outside = Inside(none, none, zeros, Pair(zeros, zeros))
    ray = loops.while_loop(
        goes_on, step, Ray(ends[0], heading, direction, first_leg, before_all, field, outside, is_idle)
    )
    received = select(ray.inside.depth > 0, ray.field.vertical.times(ray.inside.last_half), ray.field.vertical)
    return select(ray.is_lost | _is_faint(ray.field), Pair(zeros, zeros), received), ray.direction


def _is_faint(field: Field) -> Bool[Array, " T"]:
    return field.vertical.power() + field.level.power() < FAINTEST**2


def _through_solid(inside: Inside, is_solid: Array, enters: Array, stuff: Array) -> tuple[Inside, Array, Array]:
    """The new state, whether the face is a seam within one stuff, and whether it counts as half a slab.

    Half is charged on the way in and half on the way out, which keeps a link the same in both directions.
    """
    depth, alike, first_stuff, last_half = inside
    is_alike = (depth == 0) & enters | (alike > 0) & (stuff == first_stuff)
    change = jnp.where(enters, is_solid, -(is_solid & (depth > 0)).astype(jnp.int32))
    is_seam = is_solid & is_alike & (alike > jnp.where(enters, 0, 1))
    after = Inside(depth + change, alike + change * is_alike, jnp.where(depth == 0, stuff, first_stuff), last_half)
    return after, is_seam, change != 0


def _through_other_shapes(shapes: Any, start: Vector, end: Vector) -> Float[Array, " T"]:
    """A user's own shapes have no faces, so they only block."""
    high, low = select(start[2] > end[2], (start, end), (end, start))
    return share_let_through(shapes, None, Links(high[:2], high[2], low[:2], low[2]))
