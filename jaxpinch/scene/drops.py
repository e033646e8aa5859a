"""Drops: draws of users and obstacles."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxpinch.engine import checks
from jaxpinch.engine.records import Record
from jaxpinch.errors import InputError
from jaxpinch.scene.obstacles import Obstacles, shapes_of
from jaxpinch.scene.system import System


class Drops(Record):
    """n drops. `drops[i]` and `drops[a:b]` are `Drops` too.

    A beamformer or method of your own sees one drop: the same fields without the leading axis.

    Attributes:
        users: x and y in metres, (n, M, 2).
        obstacles: `Cylinders`, `Boxes`, a tuple of several groups, or None for an empty room.
        user_heights: Metres above the floor: one number, (M,) or (n, M). By default 0.
        key: Fixes the fading and stochastic blockage of a system that has them. Give one JAX key;
            it is kept as raw key data for each drop, (n, 2). `sample_drops` sets it.
    """

    users: Any
    obstacles: Any = None
    user_heights: Any = None
    key: Any = None

    def __post_init__(self) -> None:
        users = checks.array("users", self.users)
        if users.ndim != 3 or users.shape[-1] != 2 or 0 in users.shape:
            raise InputError(f"users must have shape (n, M, 2) with n and M at least 1, got {users.shape}")
        self._set(users=users)
        if self.user_heights is not None:
            heights = checks.array("user_heights", self.user_heights, at_least=0)
            if heights.shape not in ((), users.shape[1:2], users.shape[:2]):
                raise InputError(
                    f"user_heights must be one number or have shape {users.shape[1:2]} or {users.shape[:2]}, "
                    f"got {heights.shape}"
                )
            self._set(user_heights=jnp.broadcast_to(heights, users.shape[:2]))
        if self.key is not None and getattr(self.key, "shape", None) != (len(users), 2):
            keys = jax.vmap(jax.random.fold_in, (None, 0))(checks.random_key(self.key), jnp.arange(len(users)))
            self._set(key=jax.random.key_data(keys))
        if isinstance(self.obstacles, list):
            self._set(obstacles=tuple(self.obstacles))
        for group in shapes_of(self.obstacles):
            for name, values in group._per_drop().items():
                if len(values) != len(users):
                    raise InputError(f"{name} is given for {len(values)} drops but users for {len(users)}")

    @property
    def num_users(self) -> int:
        """M."""
        return self.users.shape[-2]

    def __len__(self) -> int:
        return self.users.shape[0]

    def __getitem__(self, index: Any) -> Self:
        if isinstance(index, int | np.integer):
            index = np.array([range(len(self))[index]])
        elif isinstance(index, list):
            index = np.array(index)

        def pick(node: Any) -> Any:
            if isinstance(node, Obstacles):
                return node._with(**{name: values[index] for name, values in node._per_drop().items()})
            return node[index]

        return jax.tree.map(pick, self, is_leaf=lambda node: isinstance(node, Obstacles))


def as_rows(drops: Drops) -> Drops:
    """`drops` with a leading axis on every leaf, of 1 where all drops share the value."""
    checks.instance("drops", drops, Drops)
    if drops.users.ndim != 3 or not len(drops):
        raise InputError(f"drops.users must have shape (n, M, 2) with n at least 1, got {drops.users.shape}")
    return jax.tree.map(
        lambda node: node._with_drop_axis() if isinstance(node, Obstacles) else node,
        drops,
        is_leaf=lambda node: isinstance(node, Obstacles),
    )


def checked_rows(system: System, drops: Drops) -> Drops:
    """`as_rows`, once the drops are known to suit the system."""
    checks.instance("system", system, System)
    rows = as_rows(drops)
    if drops.key is None and (system.fading is not None or system.blockage is not None):
        raise InputError("a system with fading or stochastic blockage needs drops with a key: Drops(..., key=key)")
    if drops.user_heights is not None and not checks.is_traced(system.height_m):
        demand = f"below the waveguides at {system.height_m:g} m"
        checks.require("user_heights", drops.user_heights, lambda z: z < system.height_m, demand)
    return rows


def one_drop(drops: Drops, index: Any = 0) -> Drops:
    """Drop `index` without its leading axis, as the functions of one drop take it."""
    return jax.tree.map(lambda leaf: leaf[index if len(leaf) > 1 else 0], as_rows(drops))
