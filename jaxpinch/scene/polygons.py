"""Obstacles with any outline."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpinch.engine import checks, loops, reciprocal, root
from jaxpinch.errors import InputError
from .materials import as_material
from .obstacles import Obstacles, Point, Sides, Surfaces, squared_distance_m2
from .walls import Segment, meets, nudged, parts, side_of, signed_gap_m

FUSED_EDGES = 4


class Polygons(Surfaces):
    """Solid obstacles with any outline, convex or not. `heights`, `loss_db` and `material` are as in `Obstacles`.

    An outline runs either way round and need not repeat its first point. Where it crosses itself, the parts that it
    winds around an odd number of times are solid.

    Attributes:
        vertices: x and y in metres: a list of (V, 2) outlines, which may differ in V, or (n, B, V, 2) for outlines
            that differ from drop to drop. They are kept end to end, as (ΣV, 2) or (n, ΣV, 2).
        counts: Each outline's V. Give it only with vertices that are already end to end.
    """

    pair_fields: ClassVar[tuple[str, ...]] = ("vertices",)
    point_fields: ClassVar[tuple[str, ...]] = pair_fields
    centers: ClassVar[None] = None  # type: ignore[misc]

    vertices: Any
    counts: tuple[int, ...] = dataclasses.field(default=(), kw_only=True, repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        vertices, counts = (self.vertices, self.counts) if len(self.counts) else _end_to_end(self.vertices)
        vertices = checks.array("vertices", vertices)
        if vertices.ndim not in (2, 3) or vertices.shape[-2:] != (sum(counts), 2):
            raise InputError(f"with these counts, vertices must have shape ({sum(counts)}, 2), got {vertices.shape}")
        checks.require("the number of vertices of outline", counts, lambda count: count >= 3, "at least 3")
        self.set_checked(vertices=vertices, counts=tuple(map(int, counts)))
        self.set_checked(material=as_material("material", self.material))
        self.check_fields(self._arrays().keys() - {"vertices"})

    def replace(self, **changes: object) -> Self:
        """A checked copy with some fields changed. New outlines bring their own counts."""
        vertices = changes.get("vertices", self.vertices)
        return super().replace(
            **({} if getattr(vertices, "shape", 0) == self.vertices.shape else {"counts": ()}) | changes
        )

    @property
    def count(self) -> int:
        """B."""
        return len(self.counts)

    @property
    def outlines(self) -> list[Float[Array, "... V 2"]]:
        """The vertices of each."""
        ends = itertools.accumulate(self.counts, initial=0)
        return [self.vertices[..., first:end, :] for first, end in itertools.pairwise(ends)]

    def sides(self) -> Sides:
        counts = np.array(self.counts, int)
        owners = np.repeat(np.arange(self.count), counts)
        firsts = (np.cumsum(counts) - counts)[owners]
        here = jnp.asarray(self.vertices)
        there = here[firsts + (np.arange(len(owners)) - firsts + 1) % counts[owners]]
        area_m2 = jax.ops.segment_sum(side_of((here.T, there.T), here[firsts].T), owners, self.count) / 2
        is_anticlockwise = area_m2[owners, None] >= 0
        starts, ends = jnp.where(is_anticlockwise, here, there), jnp.where(is_anticlockwise, there, here)
        return self._as_sides(starts, ends, owners, abs(area_m2))

    def uniform_groups(self) -> Iterator[tuple[Obstacles, int]]:
        # Padding all to the longest would multiply the work, so only those within a factor of four share a group.
        counts = np.array(self.counts, int)
        firsts, classes = np.cumsum(counts) - counts, np.ceil(np.log2(counts) / 2)
        for rows in (np.flatnonzero(classes == one) for one in np.unique(classes)):
            places = firsts[rows, None] + np.minimum(np.arange(counts[rows].max()), counts[rows, None] - 1)
            fields = jax.tree.map(
                lambda leaf, rows=rows: leaf[rows], {"heights": self.heights, "loss_db": self.loss_db}
            )
            yield Outline.unchecked(vertices=self.vertices[places], **fields), 1


def _end_to_end(outlines: Any) -> tuple[Any, tuple[int, ...]]:
    xp: Any = jnp if checks.is_traced(outlines) else np
    try:
        parts = [xp.asarray(part) for part in outlines] if isinstance(outlines, list | tuple) else xp.asarray(outlines)
        if not len(parts):
            return np.zeros((0, 2)), ()
        if isinstance(parts, list) and all(part.ndim == 2 for part in parts):
            return xp.concatenate(parts), tuple(map(len, parts))
        whole = xp.asarray(parts)
    except (ValueError, TypeError):
        whole = np.zeros(0)
    whole = whole[None] if whole.ndim == 2 else whole
    if whole.ndim not in (3, 4) or whole.shape[-1] != 2:
        raise InputError(f"vertices must be a list of (V, 2) outlines or have shape (n, B, V, 2), got {outlines!r:.60}")
    return whole.reshape(*whole.shape[:-3], -1, 2), (whole.shape[-2],) * whole.shape[-3]


class _Depths(NamedTuple):
    """What the edges so far say of a link. Its `chord` is the share of it that is inside, with a sign."""

    gap_m: Array
    left: Array
    right: Array
    chord: Array
    end_gap_m2: Array
    ends_inside: Array


class Outline(Obstacles):
    """Polygons with equal numbers of vertices, (B, V, 2), of which the last may repeat."""

    centers: ClassVar[None] = None  # type: ignore[misc]
    vertices: Any

    def touches(self, start: Point, end: Point) -> Bool[Array, "..."]:
        def visit(state: tuple[Array, Array], edge: Segment) -> tuple[Array, Array]:
            return state[0] | meets((start, end), edge), state[1] ^ is_crossed_on_the_right(end, edge)

        never = jnp.zeros(_shape(start, end), bool)
        return jnp.logical_or(*self._over_edges(visit, (never, never)))

    def crossings(self, start: Point, end: Point, nudge: int) -> Int[Array, "..."]:
        """A link goes through once for each time that it comes out, and once more if it ends inside."""
        link = (nudged(start, nudge), nudged(end, nudge))
        around = (self.vertices.T, jnp.roll(self.vertices, -1, axis=0).T)
        is_anticlockwise = side_of(around, self.vertices[0]).sum() >= 0

        def visit(state: tuple[Array, Array, Array], edge: Segment) -> tuple[Array, Array, Array]:
            exits, met, ends_inside = state
            crossed = parts(link, edge) & parts(edge, link)
            comes_out = crossed & ((side_of(edge, link[0]) > 0) == is_anticlockwise)
            return exits + comes_out, met | crossed, ends_inside ^ is_crossed_on_the_right(link[1], edge)

        never = jnp.zeros(_shape(start, end), bool)
        exits, met, ends_inside = self._over_edges(visit, (never.astype(jnp.int32), never, never))
        return jnp.maximum(exits + ends_inside, met)

    def clearance_m(self, start: Point, end: Point) -> Float[Array, "..."]:
        """The distance or, for a link that is cut, minus a depth that grows from 0 at every edge of a shadow.

        Crossed edges alone would let light through at each vertex, and the chord alone through anything thin.
        """
        link = (start, end)

        def visit(so_far: _Depths, edge: Segment) -> _Depths:
            here, there = side_of(link, edge[0]), side_of(link, edge[1])
            turns = (there > 0).astype(float) - (here > 0)
            along = side_of(edge, start) * turns * reciprocal(abs(there - here))
            return _Depths(
                jnp.minimum(so_far.gap_m, signed_gap_m(link, edge)),
                jnp.maximum(so_far.left, here),
                jnp.maximum(so_far.right, -here),
                so_far.chord + turns * jnp.clip(along, 0, 1),
                jnp.minimum(so_far.end_gap_m2, squared_distance_m2(*edge, end)),
                so_far.ends_inside ^ is_crossed_on_the_right(end, edge),
            )

        zeros = jnp.zeros(_shape(start, end))
        found = self._over_edges(visit, _Depths(zeros + jnp.inf, zeros, zeros, zeros, zeros + jnp.inf, zeros > 0), 1)
        length_m = root((end[0] - start[0]) ** 2 + (end[1] - start[1]) ** 2)
        sideways_m = jnp.minimum(found.left, found.right) * reciprocal(length_m)
        depth_m = jnp.minimum(sideways_m, jnp.maximum(abs(found.chord) * length_m / 2, -found.gap_m))
        depth_m = jnp.maximum(depth_m, found.ends_inside * root(found.end_gap_m2))
        return jnp.where((found.gap_m > 0) & ~found.ends_inside, found.gap_m, -depth_m)

    def _over_edges(
        self, visit: Callable[[PyTree, Segment], PyTree], start: PyTree, fused: int = FUSED_EDGES
    ) -> PyTree:
        def one_edge(state: PyTree, ends: Float[Array, "2 2"]) -> tuple[PyTree, None]:
            return visit(state, ((ends[0, 0], ends[0, 1]), (ends[1, 0], ends[1, 1]))), None

        edges = jnp.stack([self.vertices, jnp.roll(self.vertices, -1, axis=0)], axis=1)
        return loops.scan(one_edge, start, edges, unroll=fused)[0]


def is_crossed_on_the_right(point: Point, edge: Segment) -> Bool[Array, "..."]:
    """By a ray from the point along x. An odd number of such edges puts the point inside."""
    is_below, ends_below = edge[0][1] <= point[1], edge[1][1] <= point[1]
    return (is_below != ends_below) & ((side_of(edge, point) > 0) == is_below)


def _shape(*points: Point) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(jnp.shape(coordinate) for point in points for coordinate in point))
