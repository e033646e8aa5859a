"""A room and its obstacles as one table of faces. A vector in space is three arrays that broadcast."""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import Index, Number, from_db, reciprocal, root
from jaxpinch.scene import AT_A_WALL

Vector = tuple[Any, ...]
Ends = tuple[Vector, ...]
"""Those of some links: the antennas, and the users."""

ROOM, SHEET, SIDE, TOP, PILLAR = range(5)
"""Kinds of face. The first two act on both sides, and the others bound a solid."""
ENDLESS_M = 1e7
ROW_MULTIPLE = 8


def dot(a: Vector, b: Vector) -> Array:
    return functools.reduce(operator.add, map(operator.mul, a, b))


def along(start: Vector, direction: Vector, distance: Number) -> Vector:
    return tuple(x + distance * step for x, step in zip(start, direction, strict=True))


def minus(a: Vector, b: Vector) -> Vector:
    return tuple(map(operator.sub, a, b))


def unit_and_length(a: Vector) -> tuple[Vector, Array]:
    length = jnp.sqrt(dot(a, a))
    return tuple(x / length for x in a), length


def mirrored(point: Vector, normal: Vector, offset: Number = 0.0) -> Vector:
    """In the plane where normal·p = offset. A normal of zero changes nothing."""
    return along(point, normal, -2 * (dot(normal, point) - offset))


class Faces(NamedTuple):
    """Row 0 stands for no face. The pillars come last, and have no plane.

    A point of a plane is on its face if it lies between `low` and `high`; a top must also have it within the sides that
    share its `owner`. A face that does not reflect, and has no material, lets the share `through` pass.
    Faces of the same material have the same `stuff`.
    """

    normal: Vector
    offset_m: Float[Array, " F"]
    low_m: Vector
    high_m: Vector
    kind: Int[Array, " F"]
    material: Int[Array, " F"]
    reflects: Bool[Array, " F"]
    through: Float[Array, " F"]
    stuff: Float[Array, " F"]
    owner: Int[Array, " F"]
    start_m: Vector
    end_m: Vector
    radius_m: Float[Array, " F"]

    def pick(self, index: Index) -> "Faces":
        return jax.tree.map(lambda column: column.at[index].get(mode="promise_in_bounds"), self)

    def spans(self, point: Vector) -> Bool[Array, "..."]:
        (x, y, z), (low_x, low_y), (high_x, high_y, high_z) = point, self.low_m, self.high_m
        return (low_x <= x) & (x < high_x) & (low_y <= y) & (y < high_y) & (z < high_z)

    @property
    def margin_m(self) -> Float[Array, "..."]:
        """An antenna or a user that is closer to an obstacle's face is on it, and neither crosses nor sees it."""
        return jnp.where(self.kind == ROOM, coincident_m(), AT_A_WALL * hair_m())


class Contents(NamedTuple):
    """What is compiled in."""

    pillars: int
    has_solids: bool
    has_tops: bool


def hair_m() -> float:
    """Paths are found for ends that are moved by this much, so that none meets an edge or a joint exactly."""
    return 1e-6 if jnp.result_type(float) == jnp.float64 else 1e-3


def coincident_m() -> float:
    return hair_m() / 50


def _rows(count: int, kind: int, material: int, **columns: object) -> Faces:
    everywhere = {"low_m": (-ENDLESS_M,) * 2, "high_m": (ENDLESS_M,) * 3, "start_m": (0.0,) * 2, "end_m": (0.0,) * 2}
    blank = {
        "normal": (0.0,) * 3,
        "offset_m": 0.0,
        "reflects": True,
        "through": 0.0,
        "stuff": 0.0,
        "owner": -1,
        "radius_m": 0.0,
    }
    faces = Faces(**everywhere | blank | {"kind": kind, "material": material} | columns)  # type: ignore[arg-type]
    return jax.tree.map(lambda column: jnp.broadcast_to(column, (count,)), faces)


def level(height_m: Number, material: int) -> Faces:
    return _rows(1, ROOM, material, normal=(0.0, 0.0, 1.0), offset_m=height_m)


def upright(starts_m: Array, ends_m: Array, heights_m: Number, kind: int, material: int, **columns: object) -> Faces:
    """Their normals point to the right, which is out of a solid."""
    start, end = tuple(starts_m.T), tuple(ends_m.T)
    dx, dy = minus(end, start)
    scale = reciprocal(root(dx**2 + dy**2))
    normal = (dy * scale, -dx * scale, 0.0)
    # On its plane, the coordinate that changes most tells whether a point is between the ends.
    is_bounded = (abs(dx) >= abs(dy), abs(dx) < abs(dy))
    low, high = (
        [jnp.where(bounded, extreme(a, b), far) for bounded, a, b in zip(is_bounded, start, end, strict=True)]
        for extreme, far in ((jnp.minimum, -ENDLESS_M), (jnp.maximum, ENDLESS_M))
    )
    columns |= jax.lax.stop_gradient(
        {"low_m": tuple(low), "high_m": (*high, heights_m), "start_m": start, "end_m": end}
    )
    return _rows(len(dx), kind, material, normal=normal, offset_m=dot(normal[:2], start), **columns)


def faces_of(
    group: Any, origin_m: Array, material: int, is_named: bool, first_owner: int
) -> tuple[list[Faces], list[Faces]]:
    """A group's flat faces and its pillars. A material of −1 is none; one that is not named gives way to a loss."""
    loss_db = jnp.full(group.count, jnp.inf) if group.loss_db is None or is_named else group.loss_db
    has_loss = jnp.isfinite(loss_db)
    through = jnp.where(has_loss, from_db(-jnp.where(has_loss, loss_db, 0) / 2), 0)
    own: dict[str, Any] = {
        "reflects": ~has_loss & (material >= 0),
        "through": through,
        "owner": first_owner + jnp.arange(group.count),
    }
    heights_m, material = ENDLESS_M if group.heights is None else group.heights, max(material, 0)
    if (sides := group.sides()) is None:
        centres_m, radii_m = group.centers - origin_m, group.radii
        own |= {"start_m": tuple(centres_m.T), "radius_m": radii_m}
        low_m, high_m = centres_m - radii_m[:, None], centres_m + radii_m[:, None]
        top_m = (ENDLESS_M, ENDLESS_M, jax.lax.stop_gradient(heights_m))
        flat, pillars = [], [_rows(group.count, PILLAR, material, high_m=top_m, **own)]
    else:
        starts_m, kind = sides.starts - origin_m, SIDE if group.has_inside else SHEET
        by_side = jax.tree.map(lambda column: column[sides.owners], own)
        flat, pillars = [upright(starts_m, sides.ends - origin_m, sides.heights, kind, material, **by_side)], []
        low_m, high_m = (f(starts_m, sides.owners, group.count) for f in (jax.ops.segment_min, jax.ops.segment_max))
    if group.has_inside and group.heights is not None:
        own |= jax.lax.stop_gradient({"low_m": tuple(low_m.T), "high_m": (*high_m.T, ENDLESS_M)})
        flat.append(_rows(group.count, TOP, material, normal=(0.0, 0.0, 1.0), offset_m=heights_m, **own))
    return flat, pillars


def joined(flat: list[Faces], pillars: list[Faces]) -> Faces:
    """With rows for no face first, as many as make the flat ones fill whole vectors."""
    spare = 1 + -(1 + sum(len(part.kind) for part in flat)) % ROW_MULTIPLE
    parts = (_rows(spare, ROOM, 0, reflects=False), *flat, *pillars)
    return jax.tree.map(lambda *columns: jnp.concatenate(columns), *parts)
