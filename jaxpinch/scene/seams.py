"""Where two solids of equal loss abut, they are one: a link that goes from one into the other pays once."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine.arithmetic import reciprocal, root
from .obstacles import Shapes, Sides, shapes_of
from .walls import SKEW, side_of, tolerance_m

SAME_LINE = 100
"""In tolerances. A short side fixes its line only roughly."""
RADIAN_M, DECIBEL_M = 17.32, 0.618
"""They fold a line's direction and loss into its offset, to give one number to sort by."""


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
