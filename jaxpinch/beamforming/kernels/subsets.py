"""What a subset of selected users is worth, on the dual uplink, where rates have a closed form.

Its users share the power equally, and the others get just enough for the target, which without a target is nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from jaxpinch.engine import Flag, inverse, log2_product, loops, short_sum
from jaxpinch.objectives import marked_down
from .planes import Planes, Vector

POWER_UPDATES = 3
CLOSE_CALL = 0.1
"""A runner-up is worth a run of its own if it is within this many bit/s/Hz of the best."""
CROWDED_CLOSE_CALL = 1.0
"""The same with a target and more users than waveguides, where a few updates say less of the end."""


class Starts(NamedTuple):
    """Uplink powers to start from, the most promising first, and which of them are worth running."""

    uplink: Float[Array, "starts M T"]
    worthwhile: Bool[Array, "starts T"]
    done: Bool[Array, " T"]


class Tried(NamedTuple):
    """Subsets' uplink powers, and about the sum rates that they lead to."""

    uplink: Float[Array, "M C T"]
    scores: Float[Array, "C T"]

    def best(self, count: int) -> "Tried":
        places, scores, _ = highest(self.scores, count)
        return Tried(jnp.take_along_axis(self.uplink, places[None], axis=1, mode="clip"), scores)

    def beside(self, other: "Tried") -> "Tried":
        return Tried(jnp.concatenate([self.uplink, other.uplink], 1), jnp.concatenate([self.scores, other.scores]))

    def as_starts(self, margin: Float[Array, ""]) -> Starts:
        """They must be in order. Those within `margin` of the first are worth running."""
        worthwhile = ~(self.scores < self.scores[0] - margin)
        return Starts(self.uplink.swapaxes(0, 1), worthwhile, jnp.ones_like(worthwhile[0]))


def nothing_tried(like: Starts) -> Tried:
    return Tried(like.uplink.swapaxes(0, 1), jnp.full(like.worthwhile.shape, -jnp.inf))


def close_call(conjugate: Planes, has_target: Flag) -> Float[Array, ""]:
    return jnp.where(has_target & (conjugate[0].shape[1] > len(conjugate[0])), CROWDED_CLOSE_CALL, CLOSE_CALL)


def try_subsets(
    gains_for: Callable[[Array], Array],
    subsets: Bool[Array | np.ndarray, "M C #T"],
    target_sinr: Vector,
    has_target: Flag,
) -> Tried:
    """`gains_for(uplink)` gives each user's SINR per unit of its own power."""
    shares = jnp.asarray(subsets / subsets.sum(axis=0), float)
    uplink = jnp.broadcast_to(shares, shares.shape[:2] + target_sinr.shape[1:])
    target_sinr = jnp.where(has_target, target_sinr, 0)[:, None]

    def hold_at_target(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        uplink = held_at_target(subsets, *state, target_sinr)
        return uplink, gains_for(uplink)

    # With infinite gains, the first round gives the others nothing and only finds their true gains.
    start = (uplink, jnp.full_like(uplink, jnp.inf))
    uplink, gains = loops.fori_loop(0, 1 + has_target * POWER_UPDATES, hold_at_target, start)
    return Tried(uplink, promise(uplink * gains, target_sinr))


def held_at_target(
    members: Array | np.ndarray, uplink: Float[Array, "M ..."], gains: Array, target_sinr: Array
) -> Array:
    """One update of the other users' powers."""
    uplink = jnp.where(members, uplink, jnp.minimum(target_sinr * inverse(gains), 1))
    return uplink / short_sum(uplink)


def promise(sinr: Float[Array, "M ..."], target_sinr: Float[Array, "M ..."]) -> Float[Array, "..."]:
    """After so few updates some users are still short, and making that up will cost the others."""
    # Held users sit on the target, so a jump there would let rounding choose the subset.
    return log2_product(marked_down(sinr, target_sinr, jnp.minimum(sinr * inverse(target_sinr) + 1e-4, 1)))


def highest(scores: Float[Array, "C T"], count: int) -> tuple[Int[Array, "count T"], Array, Float[Array, "C T"]]:
    """The places and values of the highest scores, and the scores without them. `lax.top_k` would not vectorise."""
    places = jax.lax.broadcasted_iota(jnp.int32, scores.shape, 0)

    def take_best(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        top = by_halves(jnp.maximum, left)
        first = by_halves(jnp.minimum, jnp.where(left == top, places, len(left)))
        return jnp.where(places == first, -jnp.inf, left), (first, top)

    left, (firsts, tops) = loops.scan(take_best, scores, length=count)
    return firsts, tops, left


def by_halves(extreme: Callable[..., Array], values: Real[Array, "C T"]) -> Real[Array, " T"]:
    """A reduction in elementwise steps, as a single kernel needs. The halves may overlap."""
    while (half := (len(values) + 1) // 2) < len(values):
        values = extreme(values[:half], values[-half:])
    return values[0]
