"""The next face that each leg passes through."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine.arithmetic import reciprocal, select
from jaxpinch.propagation.rays.faces import PILLAR, SIDE, TOP, Contents, Faces, coincident_m, hair_m
from jaxpinch.propagation.rays.pillars import piercings
from jaxpinch.propagation.rays.vectors import Vector, along, dot, minus
from jaxpinch.scene.polygons import is_crossed_on_the_right


class Leg(NamedTuple):
    """It runs between the faces `source` and `target`, of which 0 is the antenna or the user."""

    start: Vector
    heading: Vector
    length_m: Float[Array, " T"]
    is_first: Bool[Array, " T"]
    is_last: Bool[Array, " T"]
    source: Int[Array, " T"]
    target: Int[Array, " T"]


class Crossing(NamedTuple):
    """Face 0 means none. A twin lies on the leg's target and comes first in the table, so it reflects instead."""

    index: Int[Array, " T"]
    rank: Int[Array, " T"]
    point: Vector
    normal: Vector
    is_twin: Bool[Array, " T"]


def next_crossing(faces: Faces, contents: Contents, leg: Leg, passed: Int[Array, " T"]) -> Crossing:
    """Crossings rank by their distance, with the face's index in its last bits, so one minimum finds both."""
    count, never = len(faces.kind), jnp.iinfo(passed.dtype).max
    flat, mask = count - contents.pillars, (1 << (2 * count).bit_length()) - 1

    def first_of(rows: slice, find: Callable[..., Any]) -> Int[Array, " T"]:
        indices = np.arange(count)[rows, None]
        some, fixed = jax.lax.stop_gradient((jax.tree.map(lambda column: column[rows, None], faces), leg))
        ranks = []
        for way, (distance_m, is_met) in enumerate(find(some, indices, fixed)):
            rank = _bits(distance_m) & ~mask | (2 * indices + way).astype(passed.dtype)
            ranks.append(jnp.where(is_met & (rank > passed), rank, never))
        return functools.reduce(jnp.minimum, ranks).min(axis=0)

    rank = first_of(slice(flat), _flat_crossings)
    if contents.pillars:
        rank = jnp.minimum(rank, first_of(slice(flat, count), _round_crossings))
    index = jnp.where(rank == never, 0, (rank & mask) >> 1).astype(jnp.int32)
    face, distance_m = faces.pick(index), jax.lax.bitcast_convert_type(rank & ~mask, leg.length_m.dtype)
    point, normal = along(leg.start, leg.heading, jnp.where(index > 0, distance_m, 0)), face.normal
    if contents.pillars:
        entry_m, exit_m, _ = piercings(face, leg.start, leg.heading)
        spot = along(leg.start[:2], leg.heading[:2], jnp.where(rank & 1, exit_m, entry_m))
        outwards = tuple(x * reciprocal(face.radius_m) for x in minus(spot, face.start_m))
        normal = select(face.kind == PILLAR, (*outwards, 0 * entry_m), normal)
    height_m = dot(face.normal, along(leg.start, leg.heading, leg.length_m)) - face.offset_m
    is_twin = (face.kind != PILLAR) & (abs(height_m) <= coincident_m())
    # A sheet that is drawn twice is passed once.
    rank = jnp.where(face.kind < SIDE, _bits(distance_m + coincident_m() / 2) | mask, rank)
    return Crossing(index, rank, point, normal, is_twin)


def _bits(distance_m: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jax.lax.bitcast_convert_type(distance_m, jnp.result_type(int))


def _in_order(distance_m: Array, leaves: Array) -> Array:
    """Where solids abut, a ray enters the next before it leaves the last."""
    return distance_m + leaves * hair_m()


def _flat_crossings(faces: Faces, indices: np.ndarray, leg: Leg) -> list[tuple[Array, Array]]:
    before, rise = dot(faces.normal, leg.start) - faces.offset_m, dot(faces.normal, leg.heading)
    after, distance_m = before + rise * leg.length_m, -before / rise
    leaves_start = abs(before) > jnp.where(leg.is_first, faces.margin_m, coincident_m())
    crosses = (before * after < 0) & (abs(after) > jnp.where(leg.is_last, faces.margin_m, coincident_m()))
    is_twin = (abs(after) <= coincident_m()) & (indices < leg.target) & ((before > 0) | (faces.kind < SIDE))
    is_met = leaves_start & (crosses | is_twin) & faces.spans(along(leg.start, leg.heading, distance_m))
    return [
        (
            _in_order(distance_m, (faces.kind >= SIDE) & (rise > 0)),
            is_met & (indices != leg.source) & (indices != leg.target),
        )
    ]


def _round_crossings(pillars: Faces, indices: np.ndarray, leg: Leg) -> list[tuple[Array, Array]]:
    *distances_m, pierces = piercings(pillars, leg.start, leg.heading)
    pierces &= (indices != leg.source) & (indices != leg.target)
    return [
        (d_m, pierces & (d_m > 0) & (d_m < leg.length_m) & (leg.start[2] + d_m * leg.heading[2] < pillars.high_m[2]))
        for d_m in distances_m
    ]


def is_on_top(faces: Faces, face: Faces, point: Vector) -> Bool[Array, " T"]:
    """Whether points on the planes of tops are within their outlines. For other faces it is true."""
    sides, point = jax.lax.stop_gradient((jax.tree.map(lambda column: column[:, None], faces), point[:2]))
    is_own = (sides.kind == SIDE) & (sides.owner == face.owner)
    passed = (is_own & is_crossed_on_the_right(point, (sides.start_m, sides.end_m))).astype(jnp.int32).sum(axis=0)
    offset = minus(point, face.start_m)
    return (face.kind != TOP) | (passed % 2 == 1) | (dot(offset, offset) < face.radius_m**2)
