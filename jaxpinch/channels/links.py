"""What a propagation model is asked about."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpinch.engine import Stream, key_from, reciprocal
from jaxpinch.engine.precision import in_callers_precision
from jaxpinch.scene import Drops, System
from jaxpinch.scene.obstacles import Point, Shapes


class Site(NamedTuple):
    """What stands still in one drop while the antennas move.

    Attributes:
        system: The room and its waveguides.
        drop: Users (M, 2) and obstacles, without a drop axis.
    """

    system: System
    drop: Drops


class Links(NamedTuple):
    """Straight lines from antennas down to users. All arrays broadcast, and the users lie along the first axis.

    Attributes:
        antenna: x and y in metres.
        antenna_z_m: Its height.
        user: x and y in metres.
        user_z_m: Their heights.
        wavelength_m: In free space.
        site: The `system` and the `drop`.
        model: The propagation that `prepared` belongs to.
        guided_m: How far along its waveguide each antenna is.
        fading_index: Each antenna's number, which picks its random draws.
        blockage_index: The same for blockage, which antennas may share.
    """

    antenna: Point
    antenna_z_m: float
    user: Point
    user_z_m: float | Float[Array, "..."]
    wavelength_m: float = math.nan
    site: Any = None
    model: Any = None
    guided_m: Any = None
    fading_index: Any = None
    blockage_index: Any = None

    @property
    def obstacles(self) -> Shapes:
        """Those of the drop."""
        return self.site.drop.obstacles

    @property
    def prepared(self) -> PyTree:
        """What the model's `prepare` gave for this drop."""
        return self.prepared_by(self.model)

    def prepared_by(self, model: Any) -> PyTree:
        # One model may build on another, which must then prepare for itself.
        is_kept = model is self.model and self.site.drop.prepared is not None
        return self.site.drop.prepared if is_kept else model.prepare(self.site)

    def draw(self, stream: Stream, index: Int[Array, "..."], sampler: Callable[..., Array], together: int = 1) -> Array:
        # One for each antenna and each `together` users in a row, which stays as the antenna moves.
        system, drop = self.site
        shape = (drop.num_users // together, math.prod(system.position_shape))
        with in_callers_precision():
            draws = sampler(stream.of(key_from(drop.key)), shape)
        return jnp.repeat(draws, together, axis=0)[:, jnp.broadcast_to(index, self.shape[1:])]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(coordinate.shape for coordinate in (*self.antenna, *self.user)))

    @property
    def squared_length_m2(self) -> Float[Array, "..."]:
        dx, dy = self.user[0] - self.antenna[0], self.user[1] - self.antenna[1]
        return dx**2 + dy**2 + (self.antenna_z_m - self.user_z_m) ** 2

    @property
    def length_m(self) -> Float[Array, "..."]:
        """From end to end."""
        return jnp.sqrt(self.squared_length_m2)

    def share_below(self, z_m: Float[Array, "..."]) -> Float[Array, "..."]:
        # Of each link, from its user's end. Only that part can hit an obstacle of this height.
        return 1 - jnp.clip((self.antenna_z_m - z_m) * reciprocal(jnp.asarray(self.antenna_z_m - self.user_z_m)), 0, 1)

    def below(self, z_m: Float[Array, ""] | None) -> tuple[Point, Point]:
        # That part, seen from above.
        if z_m is None:
            return self.antenna, self.user
        (x, y), (user_x, user_y), above = self.antenna, self.user, 1 - self.share_below(z_m)
        return (x + above * (user_x - x), y + above * (user_y - y)), self.user

    def get_down_to(self, z_m: Float[Array, "..."] | None) -> Bool[Array, "..."] | bool:
        return z_m is None or z_m >= self.user_z_m
