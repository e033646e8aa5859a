"""Where WMMSE should start.

The sum rate has a local optimum for nearly every choice of whom to favour, and WMMSE stays near the one that it
starts at. So each subset of the users is tried on the dual uplink, where rates have a closed form: its users
share the power equally, and the others get just enough for the target, which without a target is nothing.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Real

from jaxpinch.beamforming.kernels.beams import TILE
from jaxpinch.beamforming.kernels.blocks import fastest_beams
from jaxpinch.beamforming.kernels.minors import gains_from_minors, gram_minors
from jaxpinch.beamforming.kernels.planes import Planes, can_fuse
from jaxpinch.beamforming.kernels.subset_search import good_subset
from jaxpinch.beamforming.plain_beams import uplink_gains
from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import inverse, log2_product, select, short_sum
from jaxpinch.engine.tiles import drops_last, in_tiles
from jaxpinch.objectives.shortfall import marked_down

MAX_FUSED_USERS = 8
MAX_ENUMERATED_USERS = 10
"""With more users, a local search proposes the subsets."""
CPU_TILE_TERMS = 2**18
THINNED_SUBSETS = 8
POWER_UPDATES = 3
LEAST_GAIN = 1e-3
MOST_MISSES = 3
CLOSE_CALL = 0.1
"""A runner-up is worth a run of its own if it is within this many bit/s/Hz of the best."""
CROWDED_CLOSE_CALL = 1.0
"""The same with a target and more users than waveguides, where a few updates say less of the end."""


class Starts(NamedTuple):
    """Uplink powers to start from, the most promising first, and which of them are worth running."""

    uplink: Float[Array, "starts M T"]
    worthwhile: Bool[Array, "starts T"]
    done: Bool[Array, " T"]


def equal_starts(num_users: int, skip: Bool[Array, " T"], count: int = 1) -> Starts:
    """The paper's start, in which all users have the same power."""
    return Starts(jnp.full((count, num_users, len(skip)), 1 / num_users), jnp.tile(~skip, (count, 1)), skip)


def best_starts(conjugate: Planes, target_sinr: Float[Array, " T"], has_target: Any, skip: Bool[Array, " T"]) -> Starts:
    """`has_target` is one flag for all drops. Those that `skip` the choice cost nothing."""
    num_waveguides, num_users, _ = conjugate[0].shape
    equal = equal_starts(num_users, skip, 2 + (num_users > num_waveguides))
    if num_users > MAX_ENUMERATED_USERS:
        return in_tiles(
            _among_proposed, has_target, (conjugate, target_sinr), equal, tile=min(4, len(skip)), fuse=False
        )
    tile = int(np.clip(CPU_TILE_TERMS // 4**num_users, 1, TILE))
    fuse = can_fuse(conjugate) and num_users <= MAX_FUSED_USERS
    return in_tiles(_among_all, has_target, (conjugate, target_sinr), equal, tile=tile, fuse=fuse)


def most_promising(channel: Complex[Array, "K M"], target_sinr: Float[Array, ""]) -> Float[Array, " M"]:
    """The uplink powers that WMMSE would try first. The target may be zero. The choice has no derivative."""

    @drops_last
    def first(conjugate: Planes, target_sinr: Float[Array, " T"]) -> Float[Array, "M T"]:
        return best_starts(conjugate, target_sinr, jnp.array(True), jnp.zeros(target_sinr.shape, bool)).uplink[0]

    return first(*jax.lax.stop_gradient(((channel.real, -channel.imag), target_sinr)))


def _close_call(conjugate: Planes, has_target: Any) -> Float[Array, ""]:
    return jnp.where(has_target & (conjugate[0].shape[1] > len(conjugate[0])), CROWDED_CLOSE_CALL, CLOSE_CALL)


def _among_all(has_target: Any, constants: tuple[Planes, Float[Array, " T"]], equal: Starts) -> Starts:
    """Everyone together, and every subset that the waveguides could keep apart."""
    conjugate, target_sinr = constants
    num_waveguides, num_users, _ = conjugate[0].shape
    everyone, *others = itertools.product((True, False), repeat=num_users)
    subsets = np.array([everyone, *(subset for subset in others if 0 < sum(subset) <= num_waveguides)]).T[..., None]
    tried = _try(functools.partial(gains_from_minors, gram_minors(*conjugate)), subsets, target_sinr, has_target)
    return Starts(*_best(*tried, len(equal.uplink), _close_call(conjugate, has_target)), jnp.ones_like(equal.done))


def _among_proposed(has_target: Any, constants: tuple[Planes, Float[Array, " T"]], equal: Starts) -> Starts:
    """A good subset or, since users at the target need room, the best of its thinned-out forms.

    The search can miss, so equal powers are always run too.
    """
    (conjugate, target_sinr), count = constants, len(equal.uplink) - 1
    subsets = jax.vmap(good_subset, (-1, None), -1)(jax.lax.complex(conjugate[0], -conjugate[1]), THINNED_SUBSETS)

    def without_target() -> tuple[Array, Array]:
        members = jnp.broadcast_to(subsets[:, 0], equal.uplink[:-1].shape)
        return members / members.sum(axis=1, keepdims=True, dtype=float), ~members.all(axis=1) & (
            jnp.arange(count) == 0
        )[:, None]

    def gains_for(uplink: Float[Array, "M C T"]) -> Float[Array, "M C T"]:
        return jax.lax.map(
            lambda one: uplink_gains(fastest_beams(conjugate, one), one), uplink.swapaxes(0, 1)
        ).swapaxes(0, 1)

    def with_target() -> tuple[Array, Array]:
        tried = _with_neighbours(lambda subsets: _try(gains_for, subsets, target_sinr, True), subsets)
        return _best(*tried, count, _close_call(conjugate, True))

    uplink, worthwhile = jax.lax.cond(has_target, with_target, without_target)
    return Starts(equal.uplink.at[:-1].set(uplink), equal.worthwhile.at[:-1].set(worthwhile), jnp.ones_like(equal.done))


def _with_neighbours(
    score: Callable[[Array], tuple[Array, Array]], subsets: Bool[Array, "M C T"]
) -> tuple[Float[Array, "M options T"], Float[Array, "options T"]]:
    """The best subset that adding and dropping users leads to from the best of these, and its neighbours.

    It takes the best move even if that is a loss, and does not undo it at once, so two moves make a swap.
    """
    num_users, count, size = subsets.shape
    users = np.arange(num_users)[:, None]

    def move(state: Any) -> Any:
        options, barred, kept, misses = state
        is_empty = ~options.any(axis=0)
        uplink, scores = score(options | is_empty)
        scores = jnp.where(barred | is_empty, -jnp.inf, scores)
        best, is_first = scores.argmax(axis=0), kept[1].max(axis=0) == -jnp.inf
        improves = (scores.max(axis=0) > kept[1].max(axis=0) + LEAST_GAIN) & (misses < MOST_MISSES)
        neighbours = jnp.take_along_axis(options, best[None, None], axis=1) ^ (users == users.T)[..., None]
        kept = select(improves, (uplink, scores), kept)
        return neighbours, (users == best) & ~is_first, kept, jnp.where(improves, 0, misses + 1)

    first = subsets[:, users[:, 0] % count]
    nothing = (jnp.zeros(first.shape), jnp.full((num_users, size), -jnp.inf))
    start = (first, jnp.broadcast_to(users >= count, (num_users, size)), nothing, jnp.zeros(size, jnp.int32))
    return loops.while_loop(lambda state: (state[3] < MOST_MISSES).any(), move, start)[2]


def _try(
    gains_for: Callable[[Array], Array],
    subsets: Bool[Array | np.ndarray, "M C #T"],
    target_sinr: Float[Array, " T"],
    has_target: Any,
) -> tuple[Float[Array, "M C T"], Float[Array, "C T"]]:
    """Each subset's uplink powers, and about the sum rate that they lead to."""
    shares = jnp.asarray(subsets / subsets.sum(axis=0), float)
    uplink = jnp.broadcast_to(shares, shares.shape[:2] + target_sinr.shape)
    target_sinr = jnp.where(has_target, target_sinr, 0)

    def hold_at_target(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        uplink, gains = state
        uplink = jnp.where(subsets, uplink, jnp.minimum(target_sinr * inverse(gains), 1))
        uplink /= short_sum(uplink)
        return uplink, gains_for(uplink)

    # With infinite gains, the first round gives the others nothing and only finds their true gains.
    start = (uplink, jnp.full_like(uplink, jnp.inf))
    uplink, gains = loops.fori_loop(0, 1 + has_target * POWER_UPDATES, hold_at_target, start)
    # After so few updates some users are still short, and making that up will cost the others.
    sinr = uplink * gains
    return uplink, log2_product(marked_down(sinr, target_sinr, sinr * inverse(target_sinr) + 1e-4))


def _best(
    uplink: Float[Array, "M C ..."], scores: Float[Array, "C ..."], count: int, close_call: Float[Array, ""]
) -> tuple[Float[Array, "count M ..."], Bool[Array, "count ..."]]:
    """The powers with the highest scores, and whether each is a close call. `lax.top_k` would not vectorise."""
    places = jax.lax.broadcasted_iota(jnp.int32, scores.shape, 0)

    def take_best(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        top = _by_halves(jnp.maximum, left)
        first = _by_halves(jnp.minimum, jnp.where(left == top, places, len(left)))
        return jnp.where(places == first, -jnp.inf, left), (first, top)

    firsts, tops = loops.scan(take_best, scores, length=count)[1]
    return jnp.take_along_axis(uplink, firsts[None], axis=1, mode="clip").swapaxes(0, 1), ~(tops < tops[0] - close_call)


def _by_halves(extreme: Any, values: Real[Array, "C T"]) -> Real[Array, " T"]:
    """A reduction in elementwise steps, as a single kernel needs. The halves may overlap."""
    while (half := (len(values) + 1) // 2) < len(values):
        values = extreme(values[:half], values[-half:])
    return values[0]
