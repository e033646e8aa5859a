"""The best of all subsets of a few users: everyone together, and every subset that the waveguides could keep apart.

Their dual uplink is a polynomial in their powers, which makes trying many powers cheap.

det(I + Σ_m q_m h_m* h_mᵀ) = Σ_T det(G_T)·Π_{m∈T} q_m, summed over all subsets T of the users, where G_T is
their Gram matrix. User m's MMSE SINR is the sum of the terms that have q_m over the sum of those that do not.
No term is negative, so nothing cancels.

Arrays may have further axes at the end, for drops, which is where vector units want them. `stored` changes no
value; it keeps XLA from working one out again for each reader.
"""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax.lax import optimization_barrier as stored
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import Flag, log2_product, loops, negligible, select, short_reduce
from .planes import Planes, Vector, fold, total
from .subsets import Starts, Tried, by_halves, close_call, highest, nothing_tried, try_subsets

AT_A_TIME = 4


def among_all(has_target: Flag, constants: tuple[Planes, Vector], equal: Starts) -> Starts:
    conjugate, target_sinr = constants
    gains_for = functools.partial(gains_from_minors, gram_minors(*conjugate))
    tried = try_subsets(gains_for, _subsets(conjugate)[..., None], target_sinr, has_target)
    return tried.best(len(equal.uplink)).as_starts(close_call(conjugate, has_target))


def among_all_by_ceilings(has_target: Flag, constants: tuple[Planes, Vector], equal: Starts) -> Starts:
    """The same choice, from far fewer trials.

    A ceiling on a subset's sum rate with the others silent is cheap, and serving those adds no more than their target
    rates. So subsets are tried from the highest ceiling down, until none that is left could matter.
    """
    (conjugate, target_sinr), margin = constants, close_call(constants[0], has_target)
    minors, (num_waveguides, num_users, _) = gram_minors(*conjugate), conjugate[0].shape
    sizes = members_of(np.arange(len(minors)), num_users).sum(axis=0)[:, None]
    others_rate = (num_users - sizes) * jnp.log2(1 + jnp.where(has_target, fold(jnp.maximum, target_sinr), 0))
    is_allowed = (sizes == num_users) | ((sizes > 0) & (sizes <= num_waveguides))

    def is_open(state: tuple[Tried, Array]) -> Bool[Array, " T"]:
        kept, ceilings = state
        return by_halves(jnp.maximum, ceilings) > jnp.maximum(kept.scores[0] - margin, kept.scores[-1])

    def try_next(state: tuple[Tried, Array]) -> tuple[Tried, Array]:
        places, tops, left = highest(state[1], AT_A_TIME)
        members = members_of(jnp.maximum(places, 1), num_users)
        tried = try_subsets(functools.partial(gains_from_minors, minors), members, target_sinr, has_target)
        tried = tried._replace(scores=jnp.where(tops > -jnp.inf, tried.scores, -jnp.inf))
        return select(is_open(state), state[0].beside(tried).best(len(equal.uplink)), state[0]), left

    start = (nothing_tried(equal), jnp.where(is_allowed, ceilings_from_minors(minors) + others_rate, -jnp.inf))
    return loops.while_loop(lambda state: is_open(state).any(), try_next, start)[0].as_starts(margin)


def _subsets(conjugate: Planes) -> Bool[np.ndarray, "M C"]:
    num_waveguides, num_users, _ = conjugate[0].shape
    everyone, *others = itertools.product((True, False), repeat=num_users)
    return np.array([everyone, *(subset for subset in others if 0 < sum(subset) <= num_waveguides)]).T


def gram_minors(re: Float[Array, "K M ..."], im: Float[Array, "K M ..."]) -> Float[Array, "subsets ..."]:
    """det(G_T) for every T, up to a common factor. The first user is the highest bit of T.

    By Gram-Schmidt, which leaves far less of a dependent channel than eliminating in the Gram matrix does.
    """
    # The products need the whole range of floats. Past that, or where rounding drowns the noise, the SNR is lowered.
    limits, rank = jnp.finfo(re.dtype), min(re.shape[:2])
    smallest = 1e8 * float(limits.tiny)
    most_snr = min(
        1e-2 / float(limits.eps) ** 2, 2 ** min((math.log2(limits.max) - math.log2(smallest)) / rank - 2, 200)
    )
    loading = jnp.sqrt(jnp.maximum(short_reduce(jnp.maximum, total(re * re + im * im)) / most_snr, 1))
    # What is left of each user who is still to come, once the users of a subset are projected out.
    re, im = (re / loading)[None], (im / loading)[None]
    minors = jnp.full_like(re[:, 0, 0], smallest)
    for _ in range(re.shape[2]):
        re, im, minors = stored((re, im, minors))
        (a, b), re, im = (re[:, :, -1:], im[:, :, -1:]), re[:, :, :-1], im[:, :, :-1]
        left = total(a * a + b * b, 1)
        minors = jnp.concatenate([minors, minors * left[:, 0]])
        x, y = ((total(part, 1) / (left + negligible(left)))[:, None] for part in (a * re + b * im, a * im - b * re))
        without, with_user = stored((re, im)), stored((re - a * x + b * y, im - a * y - b * x))
        re, im = map(jnp.concatenate, zip(without, with_user, strict=True))
    return stored(minors)


def members_of(subsets: Array | np.ndarray, num_users: int) -> Bool[Array | np.ndarray, "M ..."]:
    """Who is in the subsets with these numbers."""
    shifts = np.arange(num_users, dtype=np.int32)[::-1].reshape(-1, *[1] * subsets.ndim)
    return subsets >> shifts & 1 == 1


def ceilings_from_minors(minors: Float[Array, "subsets T"]) -> Float[Array, "subsets T"]:
    """At least each subset's sum rate, where its users share the power equally and the others are silent.

    Each user is taken to send with that share and to hear the others at a share of 1/M, which is no more. Then one
    table of determinants serves all subsets: a member's 1 + SINR is its subset's over that of the subset without it.
    """
    num_users = len(minors).bit_length() - 1
    members = members_of(np.arange(len(minors)), num_users)[..., None]
    bits, boost = 2 ** np.arange(num_users)[::-1], num_users / np.maximum(members.sum(axis=0), 1)
    totals = minors
    for is_member, bit in zip(members, bits, strict=True):
        totals = stored(jnp.where(is_member, totals / num_users + stored(jnp.roll(totals, bit, 0)), totals))
    sinr = [
        jnp.where(is_member, boost.astype(minors.dtype) * (totals / stored(jnp.roll(totals, bit, 0)) - 1), 0)
        for is_member, bit in zip(members, bits, strict=True)
    ]
    return stored(log2_product(1 + jnp.stack(sinr)))


def gains_from_minors(minors: Float[Array, "subsets ..."], uplink: Float[Array, "M C ..."]) -> Float[Array, "M C ..."]:
    """Each user's SINR per unit of its own power, for C choices of the powers."""
    sums = _all_but_each(minors[:, None], uplink)
    shape = jnp.broadcast_shapes(minors.shape[1:], uplink.shape[1:])
    return stored(jnp.stack([jnp.broadcast_to(with_user / without, shape) for without, with_user in sums]))


def _all_but_each(terms: Float[Array, "subsets ..."], uplink: Float[Array, "M C ..."]) -> list[Float[Array, "2 C ..."]]:
    """For each user, the sums without and with it, by halves."""
    if len(uplink) == 1:
        return [terms]
    half = len(uplink) // 2
    table = terms.reshape(2**half, -1, *terms.shape[1:])
    first, second = uplink[:half], uplink[half:]
    return [
        *_all_but_each(_summed(table.swapaxes(0, 1), second), first),
        *_all_but_each(_summed(table, first), second),
    ]


def _summed(terms: Float[Array, "subsets ..."], uplink: Float[Array, "M C ..."]) -> Float[Array, "..."]:
    for power in uplink:
        terms = terms[: len(terms) // 2] + terms[len(terms) // 2 :] * power
    return stored(terms[0])
