"""Find the sequences of reflections that join the ends of some links, and visit their paths a tile at a time.

There is no limit on the number of paths.

A sequence has one face for each reflection, from the antenna on. Shorter ones start with zeros, for no face.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jaxpinch.channels.model import free_space_amplitude
from jaxpinch.engine import Number, Pair, Record, loops, on_cpu, select, static
from jaxpinch.engine.loops import most_in_any_drop
from jaxpinch.engine.rowwise import ROWS_AT_ONCE, side_by_side
from jaxpinch.scene import AT_A_WALL, SKEW, Shapes
from .crossings import glints
from .faces import (
    SIDE,
    Contents,
    Ends,
    Faces,
    Vector,
    along,
    coincident_m,
    dot,
    hair_m,
    minus,
    mirrored,
    unit_and_length,
)
from .march import Course, Mirror, march
from .slab import Slab

WORD = 32

TILE = 248
TESTS_AT_A_TIME = 2**17
LINKS_AT_A_TIME = 1024
LINKS_FOR_A_TILE = 32
"""An accelerator gives so few links a tile of their own, and runs many tiles side by side."""
CROSSINGS_AT_ONCE = 2**26
ANTENNA_NUDGE, USER_NUDGE = (*SKEW, -0.31), (0.6073, -0.3819, 0.47)
"""Along these, nothing is ever drawn."""


def possible(faces: Faces, antenna: Vector, user: Vector, prefix: list[Int[Array, "rows 1"]]) -> Bool[Array, "rows F"]:
    """Whether each row's `prefix`, followed by each of the flat `faces`, has all its points on their faces."""
    indices = [*prefix, jnp.arange(len(faces.kind))]
    mirrors = [*map(faces.pick, prefix), faces]
    images = list(
        itertools.accumulate(mirrors, lambda p, face: mirrored(p, face.normal, face.offset_m), initial=antenna)
    )
    is_possible, point = jnp.array(True), user
    for step in reversed(range(len(mirrors))):
        face, is_none = mirrors[step], indices[step] == 0
        is_first = indices[step - 1] == 0 if step else jnp.array(True)
        before, after = (dot(face.normal, end) - face.offset_m for end in (images[step], point))
        share = after / (after + before)
        point = along(point, minus(images[step + 1], point), share)
        least_before = jnp.where(is_first, face.margin_m, coincident_m())
        least_after = face.margin_m if step == len(prefix) else coincident_m()
        in_front = (before > least_before) & (after > least_after)
        behind = (before < -least_before) & (after < -least_after) & (face.kind < SIDE)
        is_possible &= (is_none & is_first) | ((in_front | behind) & face.reflects & face.spans(point))
    return is_possible


class Listing(NamedTuple):
    """The true entries of a mask, as bits."""

    words: UInt32[Array, " words"]
    ends: Int[Array, " words"]

    @classmethod
    def of(cls, mask: Bool[Array, "..."]) -> "Listing":
        bits = jnp.pad(jax.lax.optimization_barrier(mask).ravel(), (0, -mask.size % WORD)).reshape(-1, WORD)
        words = (bits.astype(jnp.uint32) << np.arange(WORD, dtype=np.uint32)).sum(axis=1, dtype=jnp.uint32)
        return cls(words, jnp.cumsum(_count(words), dtype=jnp.int32))

    def places(self, ranks: Int[Array, " T"]) -> Int[Array, " T"]:
        """Where in the flattened mask the true entries of these ranks are."""
        index = jnp.searchsorted(self.ends, ranks, side="right", method="scan_unrolled").astype(jnp.int32)
        word = self.words[index]
        left, bit = ranks - self.ends[index] + _count(word), jnp.zeros_like(word)
        for width in (16, 8, 4, 2, 1):
            below = _count(word >> bit & (1 << width) - 1)
            left, bit = jnp.where(left >= below, left - below, left), jnp.where(left >= below, bit + width, bit)
        return index * WORD + bit.astype(jnp.int32)


def _count(words: UInt32[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jax.lax.population_count(words).astype(jnp.int32)


class Scene(Record):
    """In metres from the room's corner. `size_m` is infinite where the room has no walls."""

    faces: Faces
    size_m: tuple[Number, Number]
    other_shapes: Shapes
    contents: Contents = static()
    reflections: int = static()


class Waves(NamedTuple):
    """All that depends on the frequency: a slab for each material."""

    wavelength_m: float
    slabs: list[Slab]


class Tile(NamedTuple):
    """Paths, in the order of their links. One that is blocked, or that only fills the tile, has an amplitude of 0."""

    link: Int[Array, " T"]
    amplitude: Pair
    length_m: Float[Array, " T"]
    antenna: Vector
    user: Vector
    departure: Vector
    arrival: Vector
    mirrors: list[Mirror]


def over_links(
    scene: Scene, waves: Waves, ends: Ends, start: Callable[[int], PyTree], visit: Callable[[PyTree, Tile], PyTree]
) -> PyTree:
    """Fold `visit` over the tiles, from `start(count)`, whose leaves have a row for each of the links."""
    count = len(ends[0][0])
    blocks = -(-count // (LINKS_AT_A_TIME if on_cpu() else LINKS_FOR_A_TILE))
    size = -(-count // blocks)
    cut = jax.tree.map(lambda leaf: jnp.resize(leaf, (blocks, size)), ends)
    at_once = min(ROWS_AT_ONCE // size, CROSSINGS_AT_ONCE // (TILE * len(scene.faces.kind)))
    results = side_by_side(lambda some: _fold(scene, waves, some, start(size), visit), cut, at_once)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], results)


def _fold(
    scene: Scene, waves: Waves, ends: tuple[Vector, Vector], total: PyTree, visit: Callable[[PyTree, Tile], PyTree]
) -> PyTree:
    faces, contents, count = scene.faces, scene.contents, len(ends[0][0])
    flat = len(faces.kind) - contents.pillars
    prefix_shape = (flat,) * max(scene.reflections - 1, 0)
    rows = count * math.prod(prefix_shape)
    blocks = -(-rows // max(1, TESTS_AT_A_TIME // len(faces.kind)))
    size = -(-rows // blocks)
    moved = tuple(_nudged(scene, *pair) for pair in zip(ends, (ANTENNA_NUDGE, USER_NUDGE), strict=True))
    slabs = jax.tree.map(lambda *numbers: jnp.array(numbers)[faces.material], *waves.slabs)
    slabs = slabs._replace(through=jnp.where(faces.reflects, -1, faces.through))
    glinting = None
    if contents.pillars and scene.reflections:
        pillars = jax.tree.map(lambda column: column[flat:], faces)
        glinting = glints(pillars, *jax.tree.map(lambda x: x[:, None], ends))

    def split(row: Int[Array, "..."]) -> tuple[Array, list[Array]]:
        link, *prefix = (part.astype(jnp.int32) for part in jnp.unravel_index(row, (count, *prefix_shape)))
        return link, prefix

    def mask_of(row: Int[Array, "rows 1"]) -> Bool[Array, "rows F"]:
        link, prefix = split(row)
        some = jax.tree.map(lambda column: column[: flat if scene.reflections else 1], faces)
        some, (antenna, user) = jax.lax.stop_gradient((some, jax.tree.map(lambda x: x[link], moved)))
        mask = possible(some, antenna, user, prefix)
        if glinting is not None:
            mask = jnp.hstack([mask, glinting.exists[link[:, 0]] & (row % math.prod(prefix_shape) == 0)])
        return mask & (row < rows)

    def trace(row: Int[Array, " T"], last: Int[Array, " T"], is_idle: Bool[Array, " T"]) -> Tile:
        link, prefix = split(row)
        mirrors = [Mirror(index, *faces.pick(index)[:2]) for index in (*prefix, last)][: scene.reflections]
        spreading: Number = 1.0
        if glinting is not None:
            normal, offset_m, curved, _ = jax.tree.map(lambda x: x[link, jnp.maximum(last - flat, 0)], glinting)
            mirrors[-1] = select(last >= flat, Mirror(last, normal, offset_m), mirrors[-1])
            spreading = jnp.where(last >= flat, curved, 1)
        true, nudged = jax.tree.map(lambda x: x[link], (ends, moved))
        (direction, length_m), (heading, _) = (_aim(antenna, user, mirrors) for antenna, user in (true, nudged))
        # Straight up or down, the polarisation is that of the limit.
        direction = select(dot(direction[:2], direction[:2]) < coincident_m() ** 2, heading, direction)
        course = Course(faces, contents, slabs, scene.other_shapes, mirrors, nudged[1])
        field, arrival = march(course, nudged[0], heading, direction, is_idle)
        amplitude = field.scaled(spreading * free_space_amplitude(waves.wavelength_m, length_m))
        return Tile(link, amplitude, length_m, true[0], true[1], direction, arrival, mirrors)

    def one_block(block: Int[Array, ""], total: PyTree) -> PyTree:
        first_row = (block * size).astype(jnp.int32)
        mask = mask_of(first_row + jnp.arange(size, dtype=jnp.int32)[:, None])
        listing = Listing.of(mask)

        def one_tile(tile: Int[Array, ""], total: PyTree) -> PyTree:
            ranks = tile * TILE + jnp.arange(TILE, dtype=jnp.int32)
            row, last = jnp.divmod(listing.places(jnp.clip(listing.ends[-1] - 1, 0, ranks)), mask.shape[1])
            return visit(total, trace(first_row + row, last, ranks >= listing.ends[-1]))

        return loops.fori_loop(jnp.int32(0), most_in_any_drop(-(-listing.ends[-1] // TILE)), one_tile, total)

    return loops.fori_loop(0, blocks, one_block, total)


def _nudged(scene: Scene, point: Vector, nudge: Vector) -> Vector:
    """An end that is on a wall of the room stays inside."""
    *level, z_m = along(point, nudge, hair_m())
    margins_m = [abs(step) * hair_m() for step in nudge[:2]]
    kept = [jnp.clip(x, margin, size - margin) for x, margin, size in zip(level, margins_m, scene.size_m, strict=True)]
    return (*(jnp.where(abs(x - y) < AT_A_WALL * hair_m(), y, x) for x, y in zip(level, kept, strict=True)), z_m)


def _aim(antenna: Vector, user: Vector, mirrors: list[Mirror]) -> tuple[Vector, Float[Array, " T"]]:
    """The direction in which a path leaves the antenna, and its whole length."""
    image = functools.reduce(lambda point, mirror: mirrored(point, *mirror[1:]), reversed(mirrors), user)
    return unit_and_length(minus(image, antenna))
