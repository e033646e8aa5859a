"""Obstacles: what every shape has in common, and the paper's pillars."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import Record, checks, inverse, loops, root
from jaxpinch.errors import InputError
from .materials import as_material

Point = tuple[Float[Array, "..."], Float[Array, "..."]]
"""x and y as separate arrays that broadcast."""
FUSED_OBSTACLES = 8
TALLEST_M = 1e6

Total = TypeVar("Total")


class Sides(NamedTuple):
    """The straight sides of one drop's obstacles. A solid lies to the left of its own; a wall has no inside."""

    starts: Float[Array, "E 2"]
    ends: Float[Array, "E 2"]
    heights: Float[Array, " E"]
    loss_db: Float[Array, " E"]
    is_solid: Bool[Array, " E"]
    area_m2: Float[Array, " E"]
    owners: Int[Array, " E"]


class Obstacles(Record):
    """B obstacles of one shape. Subclass it, add fields and write `clearance_m` for a new shape.

    A field holds one value per obstacle, (B,), or per drop and obstacle, (n, B); a single number
    stands for all. The fields named in `pair_fields` have a last axis of 2.

    Attributes:
        centers: x and y in metres.
        heights: Metres above the floor; a link can pass over. By default they reach the waveguides.
        loss_db: Power that a link loses each time it goes through one. By default it loses all.
        material: For the built-in shapes, a `Material` or its name. `Multipath` reads it in place of `loss_db`.
    """

    pair_fields: ClassVar[tuple[str, ...]] = ("centers",)
    point_fields: ClassVar[tuple[str, ...]] = ("centers",)
    """Those that are places in the room. The first gives the count."""
    has_inside: ClassVar[bool] = True
    bounds: ClassVar[dict[str, Any]] = {
        "heights": {"at_least": 0},
        "loss_db": {"at_least": 0, "finite": False},
    }

    centers: Any
    heights: Any = dataclasses.field(default=None, kw_only=True)
    loss_db: Any = dataclasses.field(default=None, kw_only=True)

    def clearance_m(self, start: Point, end: Point) -> Float[Array, "..."]:
        """For one obstacle: how far the segment passes from it; zero or less if it touches."""
        raise NotImplementedError

    def touches(self, start: Point, end: Point) -> Bool[Array, "..."]:
        """For one obstacle: whether the segment meets it. Override it if there is a cheaper test."""
        return self.clearance_m(start, end) <= 0

    def crossings(self, start: Point, end: Point, nudge: int) -> Bool[Array, "..."] | Int[Array, "..."]:
        # For one obstacle: how often the segment goes through it. Straight shapes count for the nudged segment.
        return self.touches(start, end)

    def sides(self) -> Sides | None:
        # Of one drop's obstacles, if they are straight.
        return None

    def _as_sides(self, starts: Array, ends: Array, owners: Any, area_m2: Array | None = None) -> Sides:
        def of_owners(values: Array | None, default: float) -> Array:
            return jnp.full(len(starts), default) if values is None else jnp.asarray(values)[owners]

        heights, loss_db = of_owners(self.heights, TALLEST_M), of_owners(self.loss_db, jnp.inf)
        is_solid = jnp.full(len(starts), self.has_inside)
        return Sides(starts, ends, heights, loss_db, is_solid, of_owners(area_m2, 0.0), jnp.arange(self.count)[owners])

    @property
    def count(self) -> int:
        """B."""
        return getattr(self, self.point_fields[0]).shape[-2]

    def uniform_groups(self) -> Iterator[tuple["Obstacles", int]]:
        # One drop's obstacles with a row for each in every field, and how many to test in one pass over the links.
        yield self.bare(), FUSED_OBSTACLES

    def __post_init__(self) -> None:
        self.check_fields(self._arrays())

    def check_fields(self, names: Iterable[str]) -> None:
        first = self.point_fields[0]
        for name in sorted(names, key=lambda name: name != first):
            values = checks.array(name, getattr(self, name), **self.bounds.get(name, {}))
            tail = (2,) if name in self.pair_fields else ()
            if values.shape == (0,):
                values = values.reshape(0, *tail)
            if name != first and values.shape == tail:
                values = jnp.broadcast_to(values, (self.count, *tail))
            rank = 1 + len(tail)
            if (
                values.ndim not in (rank, rank + 1)
                or values.shape[-rank:][1:] != tail
                or (name != first and values.shape[-rank] != self.count)
            ):
                rows = "B" if name == first else self.count
                shapes = f"({rows}, 2) or (n, {rows}, 2)" if tail else f"({rows},) or (n, {rows})"
                raise InputError(f"{name} must have shape {shapes}, got {values.shape}")
            self.set_checked(**{name: values})

    def _arrays(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        values = {field.name: getattr(self, field.name) for field in fields if not field.metadata.get("static")}
        return {
            name: value for name, value in values.items() if value is not None or name not in ("heights", "loss_db")
        }

    def per_drop_fields(self) -> dict[str, Any]:
        """The fields that differ from drop to drop."""
        return {name: x for name, x in self._arrays().items() if x.ndim == 2 + (name in self.pair_fields)}

    def of_drops(self, index: Any) -> Self:
        return self.replace_unchecked(**{name: values[index] for name, values in self.per_drop_fields().items()})

    def bare(self) -> Self:
        # With only the fields that have a value for each obstacle.
        return self

    def with_drop_axis(self) -> Self:
        per_drop = self.per_drop_fields()
        return self.replace_unchecked(**{name: x[None] for name, x in self._arrays().items() if name not in per_drop})


Shapes = Obstacles | Sequence[Obstacles] | None
"""One group, several, or none."""


class Surfaces(Obstacles):
    """Shapes that `Multipath` can reflect off. One material serves the whole group."""

    material: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.set_checked(material=as_material("material", self.material))
        super().__post_init__()

    def _arrays(self) -> dict[str, Any]:
        return {name: values for name, values in super()._arrays().items() if name != "material"}

    def bare(self) -> Self:
        return self.replace_unchecked(material=None)

    def of_drops(self, index: Any) -> Self:
        material = jax.tree.map(lambda number: number[index] if jnp.ndim(number) else number, self.material)
        return super().of_drops(index).replace_unchecked(material=material)

    def with_drop_axis(self) -> Self:
        def as_row(number: Any) -> Any:
            return np.array([number]) if isinstance(number, float) else number.reshape(-1)

        return super().with_drop_axis().replace_unchecked(material=jax.tree.map(as_row, self.material))


class Cylinders(Surfaces):
    """Round pillars. A link is blocked if, seen from above, it comes within a radius of a centre.

    `heights`, `loss_db` and `material` are as in `Obstacles`.

    Attributes:
        centers: x and y in metres, (B, 2) or (n, B, 2). B may be 0.
        radii: Metres, (B,) or (n, B).
    """

    bounds = Obstacles.bounds | {"radii": {"at_least": 0}}

    radii: Any

    def clearance_m(self, start: Point, end: Point) -> Float[Array, "..."]:
        """The distance from the pillar's centre to the segment, less its radius."""
        return root(squared_distance_m2(start, end, (self.centers[0], self.centers[1]))) - self.radii

    def touches(self, start: Point, end: Point) -> Bool[Array, "..."]:
        """Whether the distance is at most the radius."""
        return squared_distance_m2(start, end, (self.centers[0], self.centers[1])) <= self.radii**2


def squared_distance_m2(start: Point, end: Point, point: Point) -> Float[Array, "..."]:
    """From a segment to a point."""
    vx, vy = end[0] - start[0], end[1] - start[1]
    wx, wy = point[0] - start[0], point[1] - start[1]
    t = jnp.clip((wx * vx + wy * vy) * inverse(vx**2 + vy**2), 0, 1)
    return (wx - t * vx) ** 2 + (wy - t * vy) ** 2


def count_parts(obstacles: Shapes) -> int:
    """What a link is tested against: each side of a polygon, and each other obstacle."""
    return sum(sum(getattr(group, "counts", [group.count])) for group in shapes_of(obstacles))


def own_numbers(obstacles: Shapes) -> int:
    """How many numbers each drop has of obstacles that it does not share."""
    return sum(
        x.size // len(x) for group in shapes_of(obstacles) for x in group.per_drop_fields().values() if len(x) > 1
    )


def shapes_of(obstacles: Shapes) -> tuple[Obstacles, ...]:
    """The groups in `obstacles`, which is None, one group or a sequence of groups."""
    if obstacles is None:
        return ()
    groups = tuple(obstacles) if isinstance(obstacles, tuple | list) else (obstacles,)
    for group in groups:
        if not isinstance(group, Obstacles):
            raise InputError(f"obstacles must be shapes such as jaxpinch.Cylinders, got {type(group).__name__}")
    return groups


def bare_shapes(obstacles: Shapes) -> Shapes:
    """The same groups without their materials."""
    return jax.tree.map(lambda group: group.bare(), obstacles, is_leaf=lambda node: isinstance(node, Obstacles))


def fold_obstacles(combine: Callable[[Total, Obstacles], Total], total: Total, obstacles: Shapes) -> Total:
    """Fold `combine` over one drop's obstacles, one at a time."""
    for group in shapes_of(obstacles):
        for rows, fused in group.uniform_groups() if group.count else ():
            total, _ = loops.scan(lambda t, one: (combine(t, one), None), total, rows, unroll=fused)
    return total


def is_occupied(obstacles: Shapes, points: Float[Array, "*shape 2"]) -> Bool[Array, "*shape"]:
    """Whether each point of the floor lies in one of a drop's obstacles."""
    point = (points[..., 0], points[..., 1])
    nowhere = jnp.zeros(points.shape[:-1], bool)
    return fold_obstacles(lambda inside, one: inside | one.touches(point, point), nowhere, obstacles)
