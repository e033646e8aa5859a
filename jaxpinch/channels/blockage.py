"""What obstacles do to links: exactly, or with soft edges that have a gradient.

Where two solids of equal loss abut, they are one: a link that goes from one into the other pays once.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import from_db, in_every_drop, loops, reciprocal, root
from jaxpinch.scene import Obstacles, Shapes, Sides, fold_obstacles, shapes_of
from jaxpinch.scene.walls import SKEW, nudged, parts, side_of, tolerance_m
from .links import Links

NUDGES = (-1, 1)
"""A link's loss is the greater of those a hair to each side of it. So a joint counts once, and a tip counts."""
Losses = list[Float[Array, "..."]]

SAME_LINE = 100
"""In tolerances. A short side fixes its line only roughly."""
RADIAN_M, DECIBEL_M = 17.32, 0.618
"""They fold a line's direction and loss into its offset, to give one number to sort by."""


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


def sides_of(groups: Shapes) -> Sides | None:
    """Those of all straight groups, end to end."""
    found = [sides for group in shapes_of(groups) if group.count and (sides := group.sides()) is not None]
    return jax.tree.map(lambda *fields: jnp.concatenate(fields), *found) if found else None


def seams_of(obstacles: Shapes) -> Sides | None:
    """For each side of a lossy solid, the stretch that it shares with an earlier one. With none, its loss is 0."""
    sides = sides_of([group for group in shapes_of(obstacles) if group.loss_db is not None and group.has_inside])
    if sides is None:
        return None
    starts, ends, heights, loss_db, _, area_m2, _ = jax.lax.stop_gradient(sides)
    is_forward = _along_m(ends - starts) > 0
    first, last = jnp.where(is_forward[:, None], starts, ends), jnp.where(is_forward[:, None], ends, starts)
    counts = (area_m2 > tolerance_m() ** 2) & jnp.isfinite(loss_db) & (_along_m(last - first) > 0)
    other = _facing_side(first, last, is_forward, jnp.where(counts, loss_db, jnp.inf))

    end = jnp.where((_along_m(last[other] - last) < 0)[:, None], last[other], last)
    is_seam = counts & counts[other] & (is_forward != is_forward[other]) & (loss_db == loss_db[other])
    is_seam &= (_along_m(end - first) > tolerance_m()) & (_along_m(first - first[other]) > -tolerance_m())
    for line in ((first, last), (first[other], last[other])):
        is_seam &= jnp.maximum(abs(_offset_m(*line, first)), abs(_offset_m(*line, end))) <= tolerance_m() / 2
    refund_db = jnp.where(is_seam, sides.loss_db, 0)
    return sides._replace(starts=first, ends=end, heights=jnp.minimum(heights, heights[other]), loss_db=refund_db)


def _facing_side(
    first: Float[Array, "E 2"], last: Float[Array, "E 2"], is_forward: Bool[Array, " E"], loss_db: Float[Array, " E"]
) -> Int[Array, " E"]:
    """The last side before each on its line that runs the other way. Sorting finds it without trying all pairs."""
    direction = _offset_m(first, last, first + jnp.array(SKEW))
    key_m = _offset_m(first, last, first[:1]) + RADIAN_M * direction + DECIBEL_M * loss_db
    by_key = jnp.argsort(key_m)
    is_new_line = ~(jnp.diff(key_m[by_key], prepend=-jnp.inf) <= SAME_LINE * tolerance_m())
    order = by_key[jnp.lexsort((_along_m(first - first[:1])[by_key], jnp.cumsum(is_new_line)))]
    places, forward = jnp.arange(len(order)), is_forward[order]
    latest_forward, latest_backward = (jax.lax.cummax(jnp.where(way, places, 0)) for way in (forward, ~forward))
    return jnp.zeros_like(order).at[order].set(order[jnp.where(forward, latest_backward, latest_forward)])


def _along_m(steps: Float[Array, "E 2"]) -> Float[Array, " E"]:
    return steps[:, 0] * SKEW[0] + steps[:, 1] * SKEW[1]


def _offset_m(first: Float[Array, "E 2"], last: Float[Array, "E 2"], point: Float[Array, "#E 2"]) -> Float[Array, " E"]:
    return side_of((first.T, last.T), point.T) * reciprocal(root(((last - first) ** 2).sum(axis=1)))
