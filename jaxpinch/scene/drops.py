"""Drops: draws of users and obstacles, with warnings of those that are not where the model expects them."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jaxpinch.engine import Record, checks, is_transformed, key_from, library_for, map_drops
from jaxpinch.errors import InputError, warn
from .boxes import Boxes
from .obstacles import Cylinders, Obstacles, Shapes, is_occupied, own_numbers, shapes_of
from .others import checked_points, for_each_receiver, group_key
from .polygons import Polygons
from .room import warn_of_points_outside
from .system import System, error_sources, has_random_draws
from .walls import Walls


class Drops(Record):
    """n drops. They index as an (n, M) array does, but keep both axes: `drops[i]`, `drops[mask]`, `drops[:, :2]`.

    A beamformer or method of your own sees one drop: the same fields without the leading axis.

    Attributes:
        users: x and y in metres, (n, M, 2).
        obstacles: `Cylinders`, `Boxes`, `Polygons`, `Walls`, a tuple of several groups, or None for an empty room.
        user_heights: Metres above the floor: one number, (M,) or (n, M). By default 0, or 1 under `Multipath`.
        key: Fixes the fading, stochastic blockage and errors of a system that has them. Give one JAX key;
            it is kept as raw key data for each drop, (n, 2). `sample_drops` sets it.
        others: Receivers that get no stream and have no target, by the name of their group, such as "targets",
            "eavesdroppers" or "harvesters". Each has x and y in metres, (n, R, 2), or (R, 2) for all drops.
        other_noise_dbm: The noise power of some of those groups: one number, (R,) or (n, R). By default the users'.
        other_heights: Their heights above the floor in metres, likewise.

    Examples:
        >>> drops = jp.Drops(users=[[[5, 4], [12, 9]]], obstacles=jp.Cylinders(centers=[[15, 10]], radii=[2]))
        >>> len(drops), drops.num_users
        (1, 2)
    """

    users: Any
    obstacles: Any = None
    user_heights: Any = None
    key: Any = None
    others: Any = None
    other_noise_dbm: Any = None
    other_heights: Any = None
    group: str | None = dataclasses.field(default=None, init=False, repr=False, metadata={"static": True})
    """In a drop whose `users` stand for other receivers, the name of their group."""
    points_per_user: int = dataclasses.field(default=1, init=False, repr=False, metadata={"static": True})
    """In a drop whose `users` stand for their antennas, how many in a row belong to one."""
    prepared: PyTree = dataclasses.field(default=None, init=False, repr=False)
    """In one drop of a `Problem`, what its propagation has worked out for these users and obstacles."""

    def replace_unchecked(self, **changes: object) -> Self:
        return super().replace_unchecked(**{"prepared": None} | changes)

    def __post_init__(self) -> None:
        users = checks.array("users", self.users)
        if users.ndim != 3 or users.shape[-1] != 2 or 0 in users.shape:
            raise InputError(f"users must have shape (n, M, 2) with n and M at least 1, got {users.shape}")
        self.set_checked(users=users)
        if self.user_heights is not None:
            heights = checks.array("user_heights", self.user_heights, at_least=0)
            if heights.shape not in ((), users.shape[1:2], users.shape[:2]):
                raise InputError(
                    f"user_heights must be one number or have shape {users.shape[1:2]} or {users.shape[:2]}, "
                    f"got {heights.shape}"
                )
            self.set_checked(user_heights=jnp.broadcast_to(heights, users.shape[:2]))
        if self.key is not None and getattr(self.key, "shape", None) != (len(users), 2):
            self.set_checked(key=_key_data(self.key, jnp.arange(len(users))))
        if isinstance(self.obstacles, list):
            self.set_checked(obstacles=tuple(self.obstacles))
        for group in shapes_of(self.obstacles):
            for name, values in group.per_drop_fields().items():
                if len(values) != len(users):
                    raise InputError(f"{name} is given for {len(values)} drops but users for {len(users)}")
        others = checked_points(self.others, len(users))
        noise_dbm = for_each_receiver("other_noise_dbm", self.other_noise_dbm, others, at_least=-300, at_most=300)
        heights_m = for_each_receiver("other_heights", self.other_heights, others, at_least=0)
        self.set_checked(others=others or None, other_noise_dbm=noise_dbm or None, other_heights=heights_m or None)
        if self.obstacles is not None:
            for name, points in ({"users": users} | others).items():
                warn_of_users_in_obstacles(points, as_rows(self).obstacles, name)

    @property
    def num_users(self) -> int:
        """M."""
        return self.users.shape[-2]

    def of_group(self, name: str) -> Self:
        """The same drops with a group of other receivers in the users' place, as `channel` and `paths` take them."""
        checks.choice("group", name, self.others or ())

        def own_key(data: Array) -> Array:
            return jax.random.key_data(group_key(key_from(data), name))

        key = None if self.key is None else jnp.vectorize(own_key, signature="(k)->(k)")(self.key)
        heights = (self.other_heights or {}).get(name)
        return self.unchecked(
            users=self.others[name], obstacles=self.obstacles, user_heights=heights, key=key, group=name
        )

    def __len__(self) -> int:
        return self.users.shape[0]

    def __getitem__(self, index: Any) -> Self:
        by_drop, by_user = _split_index(index)
        by_drop, by_user = selector(by_drop, len(self), "drops"), selector(by_user, self.num_users, "users")

        def pick(node: Any) -> Any:
            if isinstance(node, Obstacles):
                return node.of_drops(by_drop)
            return node[by_drop]

        picked = jax.tree.map(pick, self, is_leaf=lambda node: isinstance(node, Obstacles))
        users, heights = jax.tree.map(lambda values: values[:, by_user], (picked.users, picked.user_heights))
        return picked.replace_unchecked(users=users, user_heights=heights)


def _key_data(key: Any, indices: Int[Array, " n"]) -> UInt32[Array, "n 2"]:
    return jax.random.key_data(jax.vmap(jax.random.fold_in, (None, 0))(checks.random_key(key), indices))


def _split_index(index: Any) -> tuple[Any, Any]:
    """An index of drops, and one of users."""
    parts = list(index) if isinstance(index, tuple) else [index]
    if parts and parts[-1] is Ellipsis:
        parts.pop()
    if len(parts) > 2 or any(part is Ellipsis or part is None for part in parts):
        raise IndexError("Drops take an index of drops and one of users, as drops[:10, :2]; index drops.users for more")
    if sum(not isinstance(part, slice) and np.ndim(part) > 0 for part in parts) == 2:
        raise IndexError("pick lists of drops and of users one after the other, as drops[rows][:, columns]")
    by_drop, by_user = (*parts, slice(None), slice(None))[:2]
    return by_drop, by_user


def selector(index: Any, size: int, what: str) -> Any:
    """A slice or a vector of places. NumPy checks it, since JAX would clamp an index that is out of range."""
    if isinstance(index, slice):
        return index
    if np.ndim(index) > 1 or isinstance(index, bool | np.bool_):
        raise IndexError(f"an index of {what} must be a number, a slice or a vector, got {index!r:.60}")
    if checks.is_traced(index):
        return jnp.atleast_1d(jnp.asarray(index))
    places = np.atleast_1d(index)
    try:
        return np.arange(size)[places if places.size else []]
    except IndexError as error:
        raise IndexError(f"there are {size} {what}: {error}") from None


def as_rows(drops: Drops) -> Drops:
    """`drops` with a leading axis on every leaf, of 1 where all drops share the value."""
    checks.instance("drops", drops, Drops)
    if drops.users.ndim != 3 or not len(drops):
        raise InputError(f"drops.users must have shape (n, M, 2) with n at least 1, got {drops.users.shape}")
    return jax.tree.map(
        lambda node: node.with_drop_axis() if isinstance(node, Obstacles) else node,
        drops.replace_unchecked(prepared=None),
        is_leaf=lambda node: isinstance(node, Obstacles),
    )


def checked_rows(system: System, drops: Drops, key: Any = None, first_drop: Any = 0) -> Drops:
    """`as_rows`, once the drops are known to suit the system. If they need keys for its errors, `key` gives them."""
    checks.instance("system", system, System)
    rows = as_rows(drops)
    if drops.key is None and has_random_draws(system):
        raise InputError("a system with fading or stochastic blockage needs drops with a key: Drops(..., key=key)")
    if drops.key is None and error_sources(system):
        rows = rows.replace_unchecked(key=_key_data(key, first_drop + jnp.arange(len(drops))))
    if not checks.is_traced(system.height_m):
        demand = f"below the waveguides at {system.height_m:g} m"
        named = {f"other_heights[{name!r}]": z_m for name, z_m in (drops.other_heights or {}).items()}
        for name, z_m in (named | {"user_heights": drops.user_heights}).items():
            if z_m is not None:
                checks.require(name, z_m, lambda z: z < system.height_m, demand)
    if system.propagation is not None:
        system.propagation.check(system, drops)
    for name, points in ({"users": drops.users} | (drops.others or {})).items():
        warn_of_points_outside(system, name, points)
    warn_of_obstacles_outside(system, drops.obstacles)
    return rows


def one_drop(drops: Drops, index: Any = 0) -> Drops:
    """Drop `index` without its leading axis, as the functions of one drop take it."""
    return jax.tree.map(lambda leaf: leaf[index if len(leaf) > 1 else 0], as_rows(drops))


def at_receive_antennas(system: System, drop: Drops) -> Drops:
    """One drop with each antenna of each user as a user."""
    if (count := system.antennas_per_user) == 1 or drop.group is not None:
        return drop
    offsets_m = np.outer(np.arange(count) - (count - 1) / 2, [1, 0]) * system.wavelength_m / 2
    heights = None if drop.user_heights is None else jnp.repeat(drop.user_heights, count)
    users = (drop.users[:, None] + offsets_m).reshape(-1, 2)
    return drop.replace_unchecked(users=users, user_heights=heights, points_per_user=count)


def warn_of_obstacles_outside(system: System, obstacles: Shapes) -> None:
    """Such an obstacle blocks nothing. How far a shape of the user's own reaches is not known."""
    for group in shapes_of(obstacles):
        if isinstance(group, Cylinders):
            warn_of_points_outside(system, "pillars", group.centers, group.radii)
        elif isinstance(group, Boxes) and not checks.is_traced(group.sizes):
            with jax.ensure_compile_time_eval():
                reach_m = library_for(group.sizes).linalg.norm(group.sizes, axis=-1) / 2
            warn_of_points_outside(system, "boxes", group.centers, reach_m)
        elif isinstance(group, Walls | Polygons) and group.count and not checks.is_traced(group):
            with jax.ensure_compile_time_eval():
                low_m, high_m = _extents_m(group)
                middles_m, reach_m = (low_m + high_m) / 2, (high_m - low_m).max(axis=-1) / 2
            warn_of_points_outside(system, "walls and polygons", middles_m, reach_m)


def _extents_m(group: Walls | Polygons) -> tuple[Float[Array | np.ndarray, "... B 2"], ...]:
    """A plan that all drops share is fetched, once. Obstacles for each drop stay where they are."""
    xp = library_for(*group.per_drop_fields().values())
    if isinstance(group, Walls):
        return xp.minimum(group.starts, group.ends), xp.maximum(group.starts, group.ends)
    firsts, vertices = np.cumsum(group.counts) - group.counts, xp.asarray(group.vertices)
    return xp.minimum.reduceat(vertices, firsts, axis=-2), xp.maximum.reduceat(vertices, firsts, axis=-2)


def warn_of_users_in_obstacles(users: Float[Array, "n M 2"], obstacle_rows: Shapes, name: str = "users") -> None:
    if not is_transformed((users, obstacle_rows)) and (inside := users_in_obstacles(users, obstacle_rows)).any():
        inside = np.asarray(inside)
        drop, user = np.argwhere(inside)[0]
        first = f"{'user' if name == 'users' else 'number'} {user} of drop {drop}"
        warn(
            f"{inside.sum():,} of {inside.size:,} {name} are inside a pillar or other obstacle, which cuts their "
            f"links; the first is {first}. sample_drops draws {name} on the free floor"
        )


def users_in_obstacles(users: Any, obstacle_rows: Shapes) -> Bool[Array | np.ndarray, "n M"]:
    """`obstacle_rows` has a leading axis of n or of 1 on every leaf."""
    if not any(group.count for group in shapes_of(obstacle_rows)):
        return np.zeros(users.shape[:2], bool)
    bytes_per_drop = 64 * users.shape[1] + 16 * own_numbers(obstacle_rows)
    inside = map_drops(_inside, (), (obstacle_rows, users), bytes_per_drop=bytes_per_drop)
    return library_for(inside).asarray(inside)


def _inside(_: object, row: tuple[Shapes, Float[Array, "M 2"]]) -> Bool[Array, " M"]:
    return is_occupied(*row)
