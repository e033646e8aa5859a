"""Draw drops: pillars by the rule of a layout, and then users over the free floor."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, UInt32

from jaxpinch.engine import Record, StaticInt, as_pytree, checks, is_transformed, loops, map_drops, on_cpu, resolve
from jaxpinch.errors import InputError
from .drops import Drops, warn_of_obstacles_outside
from .obstacles import Cylinders, Obstacles, Shapes, is_occupied, shapes_of
from .others import group_key, resolve_others
from .regions import Region, points_in, resolve_region
from .room import at_fractions, is_inside
from .system import System

MAX_OBSTACLES = 100_000

MAX_USERS = 1024
MAX_DROP_INDEX = 2**32
USUAL_TRIES = 50
MAX_TRIES = 5000
"""Draws for one user before the room counts as full; enough for a floor that is 0.5% free."""


class Layout(Protocol):
    """Any callable `(system, key) -> obstacles` that draws one drop's. It may have a `check(system)`."""

    def __call__(self, system: System, key: PRNGKeyArray, /) -> Obstacles | Sequence[Obstacles] | None: ...


class _Pattern(Record):
    room_fractions: ClassVar[tuple[tuple[float, float], ...]]

    radius_m: float = checks.field(checks.number, 2.0, at_least=0)

    def __call__(self, system: System, key: PRNGKeyArray) -> Cylinders:
        return Cylinders(at_fractions(system, jnp.array(self.room_fractions)), self.radius_m)


class GridLayout(_Pattern):
    """Six pillars of `radius_m`, at ¼, ½ and ¾ of the length and ⅓ and ⅔ of the width."""

    room_fractions = tuple((x, y) for x in (1 / 4, 1 / 2, 3 / 4) for y in (1 / 3, 2 / 3))


class DiamondLayout(_Pattern):
    """Four pillars of `radius_m`, halfway between the room's centre and each wall."""

    room_fractions = ((1 / 4, 1 / 2), (3 / 4, 1 / 2), (1 / 2, 1 / 4), (1 / 2, 3 / 4))


class RandomLayout(Record):
    """`count` pillars of `radius_m`, uniform and wholly inside the room. They may overlap."""

    count: int = checks.field(checks.count, 4, at_least=0, at_most=MAX_OBSTACLES)
    radius_m: float = checks.field(checks.number, 1.0, at_least=0)

    def check(self, system: System) -> None:
        """Refuse a pillar that is wider than the room."""
        is_known = not checks.is_traced((self, system.length_m, system.width_m))
        if self.count and is_known and 2 * self.radius_m > min(system.length_m, system.width_m):
            raise InputError(
                f"radius_m = {self.radius_m:g} does not fit a room of {system.length_m:g} m × {system.width_m:g} m"
            )

    def __call__(self, system: System, key: PRNGKeyArray) -> Cylinders:
        span_m = system.size_m - 2 * self.radius_m
        offsets_m = self.radius_m + span_m * jax.random.uniform(key, (self.count, 2))
        return Cylinders(jnp.array(system.origin_m) + offsets_m, self.radius_m)


def sample_drops(
    key: PRNGKeyArray,
    system: System,
    num_drops: int,
    num_users: int,
    layout: Layout | Shapes = None,
    *,
    user_height_m: float | None = None,
    first_drop: int = 0,
    region: Region | Sequence[Region] | None = None,
    others: Mapping[str, Any] | None = None,
) -> Drops:
    """Draw obstacles from `layout`, then users over the free floor.

    Args:
        key: Drop i depends only on this key and on i.
        system: Gives the size of the room.
        num_drops: n.
        num_users: M.
        layout: A layout such as `RandomLayout()`, obstacles that all drops share, or None.
        user_height_m: The height of every user above the floor; by default 0, or 1 under `Multipath`.
        first_drop: The index of the first drop, to draw a long run piece by piece.
        region: A `Disc`, `Rectangle`, `Hotspots`, `Area` or polygon, or a list with one for each user. A draw outside
            the room or inside an obstacle is made again. By default users are uniform over the room.
        others: Other receivers by the name of their group, as in `{"eavesdroppers": 2}`. Each is a count, a region,
            fixed points (R, 2) or a `Receivers`. The users are the same with them as without.

    Examples:
        >>> drops = jp.sample_drops(jax.random.key(0), jp.System(), 100, 4, jp.RandomLayout(count=6))
        >>> drops.users.shape, drops.obstacles.centers.shape
        ((100, 4, 2), (100, 6, 2))
    """
    checks.instance("system", system, System)
    indices = drop_indices(first_drop, checks.count("num_drops", num_drops))
    recipe = Recipe(num_users, layout, user_height_m, region, others).checked(system)
    key = checks.random_key(key)

    def draw(indices: Array | np.ndarray, max_tries: int, chunk_size: int | None = None) -> Drops:
        return map_drops(
            _draw_indexed,
            (system, recipe, key, max_tries),
            indices,
            bytes_per_drop=64 * (recipe.num_users + (layout.count if isinstance(layout, RandomLayout) else 0)),
            chunk_size=chunk_size,
            inspect=_require_free_floor,
        )[0]

    try:
        drops = draw(indices, MAX_TRIES if is_transformed((key, system, recipe, indices)) else USUAL_TRIES)
    except _NoFreeFloor:
        # One drop shows that a room is full far sooner than a whole chunk does.
        draw(indices[:1], MAX_TRIES, chunk_size=1)
        drops = draw(indices, MAX_TRIES)
    return drops if callable(recipe.layout) else drops.replace_unchecked(obstacles=recipe.layout)


def drop_indices(first_drop: Any, num_drops: int) -> UInt32[Array | np.ndarray, " n"]:
    """The indices that per-drop keys are derived from."""
    checks.count("num_drops", num_drops, at_most=MAX_DROP_INDEX)
    if checks.is_traced(first_drop):
        return first_drop.astype(jnp.uint32) + jnp.arange(num_drops, dtype=jnp.uint32)
    first_drop = checks.count("first_drop", first_drop, at_least=0, at_most=MAX_DROP_INDEX - num_drops)
    if on_cpu():
        return np.arange(first_drop, first_drop + num_drops, dtype=np.uint32)
    return jnp.arange(num_drops, dtype=jnp.uint32) + np.uint32(first_drop)


class Recipe(NamedTuple):
    """How to draw a drop. `sample_drops` and `Env` take the same names."""

    num_users: int
    layout: Layout | Shapes = None
    user_height_m: float | None = None
    region: Region | Sequence[Region] | None = None
    others: Mapping[str, Any] | None = None

    def checked(self, system: System) -> "Recipe":
        """In the form that `draw_drop` takes."""
        num_users = StaticInt(checks.count("num_users", self.num_users, at_most=MAX_USERS))
        region, others = resolve_region(self.region, num_users), resolve_others(self.others) or None
        if (height_m := self.user_height_m) is not None:
            height_m = checks.number("user_height_m", height_m, at_least=0)
            if not checks.is_traced((height_m, system.height_m)) and height_m >= system.height_m:
                raise InputError(
                    f"user_height_m must be below the waveguides at {system.height_m:g} m, got {height_m:g}"
                )
        return Recipe(num_users, _checked_layout(system, self.layout), height_m, region, others)


def _checked_layout(system: System, layout: Any) -> Layout | Shapes:
    if callable(layout):
        if hasattr(layout := resolve("layout", layout, {}), "check"):
            layout.check(system)
        return as_pytree(layout)
    if isinstance(layout, str):
        raise InputError(f"layout must be an object such as jaxpinch.GridLayout(), got {layout!r}")
    if any(group.per_drop_fields() for group in shapes_of(layout)):
        raise InputError("obstacles used as a layout are shared by all drops, so they must have no drop axis")
    warn_of_obstacles_outside(system, layout)
    return tuple(layout) if isinstance(layout, list) else layout


def draw_drop(
    system: System, recipe: Recipe, key: PRNGKeyArray, max_tries: int = MAX_TRIES
) -> tuple[Drops, Bool[Array, ""]]:
    """One drop, and whether every user found free floor."""
    layout_key, users_key, channel_key = jax.random.split(key, 3)
    obstacles = recipe.layout(system, layout_key) if callable(recipe.layout) else recipe.layout
    users, found = _draw_free_points(system, obstacles, recipe.region, int(recipe.num_users), users_key, max_tries)
    heights = None if recipe.user_height_m is None else jnp.full(len(users), recipe.user_height_m, float)
    key_data = jax.random.key_data(channel_key)
    drop = Drops.unchecked(users=users, obstacles=obstacles, user_heights=heights, key=key_data)
    others, noise_dbm, other_heights = (dict[str, Array]() for _ in range(3))
    for name, group in (recipe.others or {}).items():
        others[name], count = group.points_m, int(group.count or 0)
        if group.points_m is None:
            own_key = group_key(key, name)
            others[name], has_room = _draw_free_points(system, obstacles, group.region, count, own_key, max_tries)
            found &= has_room
        for values, value in ((noise_dbm, group.noise_dbm), (other_heights, group.height_m)):
            if value is not None:
                values[name] = jnp.full(count, value, float)
    fields = {"others": others, "other_noise_dbm": noise_dbm, "other_heights": other_heights}
    return drop.replace_unchecked(**{name: values or None for name, values in fields.items()}), found


def _draw_free_points(
    system: System, obstacles: Shapes, region: PyTree, count: int, key: PRNGKeyArray, max_tries: int
) -> tuple[Float[Array, "count 2"], Bool[Array, ""]]:
    """Points on the region's free floor, by rejection, and whether all were found."""

    def draw(key: PRNGKeyArray) -> Float[Array, "count 2"]:
        return jax.random.uniform(key, (count, 2)) if region is None else points_in(region, key, count)

    def in_metres(drawn: Float[Array, "count 2"]) -> Float[Array, "count 2"]:
        """Shares of the room pass through the loop, so that the users have a derivative in its size."""
        return at_fractions(system, drawn) if region is None else drawn

    def redraw(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        tries, kept, rejected = state
        kept = jnp.where(rejected[:, None], draw(jax.random.fold_in(key, tries)), kept)
        occupied = is_occupied(obstacles, in_metres(kept))
        return tries + 1, kept, occupied if region is None else occupied | ~is_inside(system, kept)

    start = (jnp.array(0), jnp.zeros((count, 2)), jnp.ones(count, bool))
    _, kept, rejected = loops.while_loop(lambda s: s[2].any() & (s[0] < max_tries), redraw, start)
    return in_metres(kept), ~rejected.any()


def _draw_indexed(shared: tuple[System, Recipe, PRNGKeyArray, int], index: UInt32[Array, ""]) -> tuple[Drops, Array]:
    system, recipe, key, max_tries = shared
    drop, found = draw_drop(system, recipe, jax.random.fold_in(key, index), max_tries)
    return (drop if callable(recipe.layout) else drop.replace_unchecked(obstacles=None)), found


class _NoFreeFloor(InputError):
    pass


def _require_free_floor(chunk: tuple[Drops, Bool[Array | np.ndarray, " n"]]) -> None:
    if not chunk[1].all():
        raise _NoFreeFloor(
            f"the room has no free floor for users: {MAX_TRIES} draws in a row fell inside obstacles or "
            "outside the room. Use fewer or smaller obstacles, a larger room, or a region within it. If a drawing's "
            "room was read as solid, give its layer solid = false"
        )
