"""What obstacles do to links: exactly, or with soft edges that have a gradient."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import from_db
from jaxpinch.engine.loops import in_every_drop
from jaxpinch.scene.obstacles import Obstacles, Shapes, Sides, fold_obstacles, shapes_of
from jaxpinch.scene.walls import nudged, parts
from .links import Links

NUDGES = (-1, 1)
"""A link's loss is the greater of those a hair to each side of it. So a joint counts once, and a tip counts."""
Losses = list[Float[Array, "..."]]


def hits(obstacle: Obstacles, links: Links) -> Bool[Array, "..."]:
    return obstacle.touches(*links.below(obstacle.heights)) & links.get_down_to(obstacle.heights)


def crossings(obstacle: Obstacles, links: Links, nudge: int) -> Array:
    return obstacle.crossings(*links.below(obstacle.heights), nudge) * links.get_down_to(obstacle.heights)


def unobstructed(obstacles: Shapes, links: Links) -> Bool[Array, "..."]:
    """The paper's α."""
    return fold_obstacles(lambda clear, one: clear & ~hits(one, links), jnp.ones(links.shape, bool), obstacles)


def share_let_through(obstacles: Shapes, seams: Sides | None, links: Links) -> Float[Array, "..."]:
    """Of each link's amplitude."""
    opaque = [group for group in shapes_of(obstacles) if group.loss_db is None]
    lossy = [group for group in shapes_of(obstacles) if group.loss_db is not None]
    clear = unobstructed(opaque, links).astype(float)
    if not lossy:
        return clear

    def charge(losses_db: Losses, one: Obstacles) -> Losses:
        counts = (crossings(one, links, nudge) for nudge in NUDGES)
        return [loss + count * jnp.where(count, one.loss_db, 0) for loss, count in zip(losses_db, counts, strict=True)]

    losses_db = fold_obstacles(charge, [jnp.zeros(links.shape)] * len(NUDGES), lossy)
    if seams is not None:
        losses_db = _less_seams(losses_db, seams, links)
    loss_db = jnp.maximum(*losses_db)
    return clear * from_db(-jnp.where(loss_db < 0, 0, loss_db) / 2)


def _less_seams(losses_db: Losses, seams: Sides, links: Links) -> Losses:
    def refund(losses_db: Losses, seam: Sides) -> tuple[Losses, None]:
        edge = (seam.starts[0], seam.starts[1]), (seam.ends[0], seam.ends[1])
        start, end = links.below(seam.heights)
        asides = ((nudged(start, nudge), nudged(end, nudge)) for nudge in NUDGES)
        crossed = (parts(link, edge) & parts(edge, link) & links.get_down_to(seam.heights) for link in asides)
        return [loss - count * seam.loss_db for loss, count in zip(losses_db, crossed, strict=True)], None

    has_none = in_every_drop(jax.lax.stop_gradient(seams.loss_db) == 0)
    return jax.lax.cond(has_none, lambda: losses_db, lambda: loops.scan(refund, losses_db, seams)[0])


def smooth_share_let_through(obstacles: Shapes, links: Links, sharpness_per_m: float) -> Float[Array, "..."]:
    def attenuate(amplitude: Array, one: Obstacles) -> Array:
        clearance_m, through = one.clearance_m(*links.below(one.heights)), jnp.zeros(())
        if one.heights is not None:
            clearance_m = jnp.maximum(clearance_m, links.user_z_m - one.heights)
        if one.loss_db is not None:
            through = from_db(-one.loss_db * jnp.maximum(crossings(one, links, 1), 1) / 2)
        return amplitude * (through + (1 - through) * jax.nn.sigmoid(sharpness_per_m * clearance_m))

    return fold_obstacles(attenuate, jnp.ones(links.shape), obstacles)
