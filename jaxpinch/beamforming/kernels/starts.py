"""Where WMMSE should start.

The sum rate has a local optimum for nearly every choice of whom to favour, and WMMSE stays near the one that it
starts at. So each subset of the users is tried on the dual uplink, where rates have a closed form: its users
share the power equally, and the others get just enough for the target, which without a target is nothing.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.beamforming.kernels.minors import gains_from_minors, gram_minors
from jaxpinch.beamforming.kernels.subset_search import good_subset
from jaxpinch.beamforming.plain_beams import plain_beams, uplink_gains
from jaxpinch.engine.arithmetic import inverse, log2_product, short_sum
from jaxpinch.engine.iteration import CPU_TILE, drops_last, iterate

MAX_ENUMERATED_USERS = 8
"""With more users, a local search proposes the subsets."""
CPU_TILE_TERMS = 2**18
THINNED_SUBSETS = 8
POWER_UPDATES = 3
START_BITS = 4
CLOSE_CALL = 0.1
"""A runner-up is worth a run of its own if it is within this many bit/s/Hz of the best."""
CROWDED_CLOSE_CALL = 1.0
"""The same with a target and more users than waveguides, where a few updates say less of the end."""


class Starts(NamedTuple):
    """Uplink powers to start from, the most promising first, and which of them are worth running."""

    uplink: Float[Array, "starts M"]
    worthwhile: Bool[Array, " starts"]
    done: Bool[Array, ""]


def equal_start(
    channel: Complex[Array, "K M"], target_sinr: Float[Array, ""] | None = None, *, skip: Bool[Array, ""] | bool = False
) -> Starts:
    """The paper's single start, in which all users have the same power."""
    return Starts(jnp.full((1, channel.shape[1]), 1 / channel.shape[1]), ~jnp.array([skip]), jnp.array(True))


def best_starts(
    channel: Complex[Array, "K M"], target_sinr: Float[Array, ""] | None = None, *, skip: Bool[Array, ""] | bool = False
) -> Starts:
    """The choice is discrete, so it has no derivative. Drops that `skip` it cost nothing and get equal powers."""
    num_users, (count, _) = channel.shape[1], _finalists(channel, target_sinr)
    equal = Starts(jnp.full((count, num_users), 1 / num_users), jnp.zeros(count, bool), jnp.asarray(skip))
    choose = _among_all if num_users <= MAX_ENUMERATED_USERS else _among_proposed
    tile = int(np.clip(CPU_TILE_TERMS // 4**num_users, 1, CPU_TILE)) if choose is _among_all else 8
    return iterate(choose, jax.lax.stop_gradient((channel, target_sinr)), equal, max_rounds=1, cpu_tile=tile)


def most_promising(channel: Complex[Array, "K M"], target_sinr: Float[Array, ""]) -> Float[Array, " M"]:
    """The uplink powers that WMMSE would try first. The target may be zero."""
    return best_starts(channel, target_sinr).uplink[0]


def _finalists(channel: Complex[Array, "K M ..."], target_sinr: Float[Array, "..."] | None) -> tuple[int, float]:
    """How many starts may be run, and how close to the best they must be."""
    is_crowded = target_sinr is not None and channel.shape[1] > channel.shape[0]
    return (3, CROWDED_CLOSE_CALL) if is_crowded else (2, CLOSE_CALL)


def _among_all(constants: tuple[Complex[Array, "K M"], Float[Array, ""] | None], _: Starts) -> Starts:
    uplink, worthwhile = _try_all(*constants)
    return Starts(uplink, worthwhile, jnp.array(True))


@drops_last
def _try_all(channel: Complex[Array, "K M ..."], target_sinr: Float[Array, "..."] | None) -> tuple[Array, Array]:
    """Everyone together, and every subset that the waveguides could keep apart."""
    num_waveguides, num_users, *drop_axes = channel.shape
    everyone, *others = itertools.product((True, False), repeat=num_users)
    subsets = np.array([everyone, *(subset for subset in others if 0 < sum(subset) <= num_waveguides)]).T
    subsets = subsets.reshape(*subsets.shape, *[1] * len(drop_axes))
    gains_for = functools.partial(gains_from_minors, gram_minors(channel))
    return _best(*_try(gains_for, subsets, target_sinr, tuple(drop_axes)), *_finalists(channel, target_sinr))


def _among_proposed(constants: tuple[Complex[Array, "K M"], Float[Array, ""] | None], equal: Starts) -> Starts:
    """A good subset or, since users at the target need room, the best of its thinned-out forms.

    The search can miss, so equal powers are always run too.
    """
    channel, target_sinr = constants
    subsets = good_subset(channel, thinned=1 if target_sinr is None else THINNED_SUBSETS)
    if target_sinr is None:
        uplink, worthwhile = subsets.T / subsets.sum(dtype=float), ~subsets.all(axis=0)
    else:
        gains_for = jax.vmap(lambda uplink: uplink_gains(plain_beams(channel, uplink), uplink), 1, 1)
        count, close_call = _finalists(channel, target_sinr)
        uplink, worthwhile = _best(*_try(gains_for, subsets, target_sinr, ()), count - 1, close_call)
    return Starts(equal.uplink.at[:-1].set(uplink), jnp.append(worthwhile, True), jnp.array(True))


def _try(
    gains_for: Callable[[Array], Array],
    subsets: Bool[Array | np.ndarray, "M C ..."],
    target_sinr: Float[Array, "..."] | None,
    drop_axes: tuple[int, ...],
) -> tuple[Float[Array, "M C ..."], Float[Array, "C ..."]]:
    """Each subset's uplink powers, and about the sum rate that they lead to."""
    shares = jnp.asarray(subsets / subsets.sum(axis=0), float)
    uplink = jnp.broadcast_to(shares, shares.shape[:2] + drop_axes)
    if target_sinr is None:
        return uplink, log2_product(1 + uplink * gains_for(shares))

    def hold_at_target(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        uplink, gains = state
        uplink = jnp.where(subsets, uplink, jnp.minimum(target_sinr * inverse(gains), 1))
        uplink /= short_sum(uplink)
        return uplink, gains_for(uplink)

    # With infinite gains, the first round gives the others nothing and only finds their true gains.
    uplink, gains = jax.lax.fori_loop(0, 1 + POWER_UPDATES, hold_at_target, (uplink, jnp.full_like(uplink, jnp.inf)))
    # After so few updates some users are still short, and making that up will cost the others.
    attained = jnp.where(uplink * gains < target_sinr, uplink * gains * inverse(target_sinr) + 1e-4, 1)
    # Rounded powers stay the same under a small change of the channel, so holding them fixed loses no derivative.
    rounded = jax.lax.reduce_precision(uplink, jnp.finfo(uplink.dtype).nexp, START_BITS)
    return rounded / short_sum(rounded), log2_product((1 + uplink * gains) * attained)


def _best(
    uplink: Float[Array, "M C ..."], scores: Float[Array, "C ..."], count: int, close_call: float
) -> tuple[Float[Array, "count M ..."], Bool[Array, "count ..."]]:
    """The powers with the highest scores, and whether each is a close call. `lax.top_k` would not vectorise."""
    places, least = jax.lax.broadcasted_iota(jnp.int32, scores.shape, 0), scores.max(axis=0) - close_call
    chosen, is_close = [], []
    for _ in range(count):
        top = scores.max(axis=0)
        first = jnp.where(scores == top, places, len(scores)).min(axis=0, keepdims=True)
        chosen.append(jnp.take_along_axis(uplink, first[None], axis=1, mode="clip")[:, 0])
        is_close.append(~(top < least))
        scores = jnp.where(places == first, -jnp.inf, scores)
    return jnp.stack(chosen), jnp.stack(is_close)
