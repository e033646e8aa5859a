"""What obstacles do to links: exactly, or with soft edges that have a gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import from_db, reciprocal
from jaxpinch.engine.iteration import in_every_drop
from jaxpinch.scene.folding import fold_obstacles
from jaxpinch.scene.obstacles import Obstacles, Point, Sides, shapes_of
from jaxpinch.scene.seams import seams_of
from jaxpinch.scene.segments import nudged, parts

NUDGES = (-1, 1)
"""A link's loss is the greater of those a hair to each side of it. So a joint counts once, and a tip counts."""
Losses = list[Float[Array, "..."]]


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

    def share_below(self, z_m: Float[Array, "..."]) -> Float[Array, "..."]:
        """Of each link, from its user's end. Only that part can hit an obstacle of this height."""
        return 1 - jnp.clip((self.antenna_z_m - z_m) * reciprocal(jnp.asarray(self.antenna_z_m - self.user_z_m)), 0, 1)

    def below(self, z_m: Float[Array, ""] | None) -> tuple[Point, Point]:
        """That part, seen from above."""
        if z_m is None:
            return self.antenna, self.user
        (x, y), (user_x, user_y), above = self.antenna, self.user, 1 - self.share_below(z_m)
        return (x + above * (user_x - x), y + above * (user_y - y)), self.user

    def get_down_to(self, z_m: Float[Array, "..."] | None) -> Bool[Array, "..."] | bool:
        return z_m is None or z_m >= self.user_z_m


def hits(obstacle: Obstacles, links: Links) -> Bool[Array, "..."]:
    return obstacle.touches(*links.below(obstacle.heights)) & links.get_down_to(obstacle.heights)


def crossings(obstacle: Obstacles, links: Links, nudge: int) -> Array:
    return obstacle.crossings(*links.below(obstacle.heights), nudge) * links.get_down_to(obstacle.heights)


def unobstructed(obstacles: object, links: Links) -> Bool[Array, "..."]:
    """The paper's α."""
    return fold_obstacles(lambda clear, one: clear & ~hits(one, links), jnp.ones(links.shape, bool), obstacles)


def transmission(obstacles: object, links: Links, sharpness_per_m: float | None) -> Float[Array, "..."]:
    """The share of each link's amplitude that gets through. With a sharpness, edges are sigmoids."""
    if sharpness_per_m is not None:
        return _smooth_transmission(obstacles, links, sharpness_per_m)
    opaque = [group for group in shapes_of(obstacles) if group.loss_db is None]
    lossy = [group for group in shapes_of(obstacles) if group.loss_db is not None]
    clear = unobstructed(opaque, links).astype(float)
    if not lossy:
        return clear

    def charge(losses_db: Losses, one: Obstacles) -> Losses:
        counts = (crossings(one, links, nudge) for nudge in NUDGES)
        return [loss + count * jnp.where(count, one.loss_db, 0) for loss, count in zip(losses_db, counts, strict=True)]

    losses_db = fold_obstacles(charge, [jnp.zeros(links.shape)] * len(NUDGES), lossy)
    if (seams := seams_of(obstacles)) is not None:
        losses_db = _less_seams(losses_db, seams, links)
    loss_db = jnp.maximum(*losses_db)
    return clear * from_db(-jnp.where(loss_db < 0, 0, loss_db) / 2)


def _less_seams(losses_db: Losses, seams: Sides, links: Links) -> Losses:
    def refund(losses_db: Losses, seam: Sides) -> tuple[Losses, None]:
        edge, (start, end) = (tuple(seam.starts), tuple(seam.ends)), links.below(seam.heights)
        asides = ((nudged(start, nudge), nudged(end, nudge)) for nudge in NUDGES)
        crossed = (parts(link, edge) & parts(edge, link) & links.get_down_to(seam.heights) for link in asides)
        return [loss - count * seam.loss_db for loss, count in zip(losses_db, crossed, strict=True)], None

    has_none = in_every_drop(jax.lax.stop_gradient(seams.loss_db) == 0)
    return jax.lax.cond(has_none, lambda: losses_db, lambda: loops.scan(refund, losses_db, seams)[0])


def _smooth_transmission(obstacles: object, links: Links, sharpness_per_m: float) -> Float[Array, "..."]:
    def attenuate(amplitude: Array, one: Obstacles) -> Array:
        clearance_m, through = one.clearance_m(*links.below(one.heights)), jnp.zeros(())
        if one.heights is not None:
            clearance_m = jnp.maximum(clearance_m, links.user_z_m - one.heights)
        if one.loss_db is not None:
            through = from_db(-one.loss_db * jnp.maximum(crossings(one, links, 1), 1) / 2)
        return amplitude * (through + (1 - through) * jax.nn.sigmoid(sharpness_per_m * clearance_m))

    return fold_obstacles(attenuate, jnp.ones(links.shape), obstacles)
