"""What obstacles do to links: exactly, or with soft edges that have a gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine.arithmetic import from_db, reciprocal
from jaxpinch.scene.folding import fold_obstacles
from jaxpinch.scene.obstacles import Obstacles, Point, shapes_of


class Links(NamedTuple):
    """Straight lines from antennas down to users. All arrays broadcast."""

    antenna: Point
    antenna_z_m: float
    user: Point
    user_z_m: float | Float[Array, "..."]

    @property
    def shape(self) -> tuple[int, ...]:
        return jnp.broadcast_shapes(*(coordinate.shape for coordinate in (*self.antenna, *self.user)))

    @property
    def squared_length_m2(self) -> Float[Array, "..."]:
        dx, dy = self.user[0] - self.antenna[0], self.user[1] - self.antenna[1]
        return dx**2 + dy**2 + (self.antenna_z_m - self.user_z_m) ** 2

    @property
    def length_m(self) -> Float[Array, "..."]:
        return jnp.sqrt(self.squared_length_m2)

    def point_at(self, z_m: Float[Array, ""]) -> Point:
        """Where each link has come down to this height. Only the rest can hit an obstacle that tall."""
        t = jnp.clip((self.antenna_z_m - z_m) * reciprocal(jnp.asarray(self.antenna_z_m - self.user_z_m)), 0, 1)
        (x, y), (user_x, user_y) = self.antenna, self.user
        return x + t * (user_x - x), y + t * (user_y - y)


def hits(obstacle: Obstacles, links: Links) -> Bool[Array, "..."]:
    if obstacle.heights is None:
        return obstacle.touches(links.antenna, links.user)
    return obstacle.touches(links.point_at(obstacle.heights), links.user) & (obstacle.heights >= links.user_z_m)


def _clearance_m(obstacle: Obstacles, links: Links) -> Float[Array, "..."]:
    if obstacle.heights is None:
        return obstacle.clearance_m(links.antenna, links.user)
    beside = obstacle.clearance_m(links.point_at(obstacle.heights), links.user)
    return jnp.maximum(beside, links.user_z_m - obstacle.heights)


def unobstructed(obstacles: object, links: Links) -> Bool[Array, "..."]:
    """The paper's α."""
    return fold_obstacles(lambda clear, one: clear & ~hits(one, links), jnp.ones(links.shape, bool), obstacles)


def transmission(obstacles: object, links: Links, sharpness_per_m: float | None) -> Float[Array, "..."]:
    """The share of each link's amplitude that gets through. With a sharpness, edges are sigmoids."""
    if sharpness_per_m is None and all(group.loss_db is None for group in shapes_of(obstacles)):
        return unobstructed(obstacles, links).astype(float)

    def attenuate(amplitude: Array, one: Obstacles) -> Array:
        through = 0.0 if one.loss_db is None else from_db(-one.loss_db / 2)
        if sharpness_per_m is None:
            return amplitude * jnp.where(hits(one, links), through, 1)
        return amplitude * (through + (1 - through) * jax.nn.sigmoid(sharpness_per_m * _clearance_m(one, links)))

    return fold_obstacles(attenuate, jnp.ones(links.shape), obstacles)
