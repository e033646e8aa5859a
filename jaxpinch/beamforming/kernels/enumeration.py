"""The best of all subsets of a few users: everyone together, and every subset that the waveguides could keep apart."""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxpinch.beamforming.kernels.minors import ceilings_from_minors, gains_from_minors, gram_minors, members_of
from jaxpinch.beamforming.kernels.planes import Planes, Vector, fold
from jaxpinch.beamforming.kernels.subsets import (
    Starts,
    Tried,
    by_halves,
    close_call,
    highest,
    nothing_tried,
    try_subsets,
)
from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import select

AT_A_TIME = 4


def among_all(has_target: Any, constants: tuple[Planes, Vector], equal: Starts) -> Starts:
    conjugate, target_sinr = constants
    gains_for = functools.partial(gains_from_minors, gram_minors(*conjugate))
    tried = try_subsets(gains_for, _subsets(conjugate)[..., None], target_sinr, has_target)
    return tried.best(len(equal.uplink)).as_starts(close_call(conjugate, has_target))


def among_all_by_ceilings(has_target: Any, constants: tuple[Planes, Vector], equal: Starts) -> Starts:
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
