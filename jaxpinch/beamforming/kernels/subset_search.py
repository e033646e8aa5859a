"""User selection when there are too many users to try every subset: a tabu search that adds, drops or swaps one.

A new power for one user is a rank-one change of the covariance. So one set of beams gives the outcome of every move.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxpinch.beamforming.plain_beams import uplink_gains
from jaxpinch.engine import Flag, inverse, loops, select, stored
from .beams import fastest_beams
from .planes import Planes, Vector, fold, on_diagonal, total
from .subsets import Starts, Tried, held_at_target, highest, nothing_tried, promise

LEAST_GAIN = 1e-3
MOST_MISSES = 2
"""Moves in a row that find no new best, after which the search ends. Among more users than waveguides, one more."""
UPDATES = 2
"""Of the other users' powers after a move, if there is a target."""
SWAPPED = 3
"""Users whose move is tried together with each other user's."""


class Walk(NamedTuple):
    """Those who `just_moved` stay put for one move, so that the walk does not go straight back."""

    members: Bool[Array, "M T"]
    uplink: Vector
    just_moved: Bool[Array, "M T"]
    misses: Int[Array, " T"]
    kept: Tried
    done: Bool[Array, " T"]


class _Subset(NamedTuple):
    """`received` is Hᵀ·C⁻¹·H*, and `gains` are the SINRs per unit of power."""

    members: Bool[Array, "M T"]
    uplink: Vector
    gains: Vector
    received: Planes


class _Move(NamedTuple):
    score: Float[Array, " T"]
    members: Bool[Array, "M T"]
    gains: Vector


def first_walk(conjugate: Planes, equal: Starts) -> Walk:
    """From everyone or, if the waveguides could not keep them apart, from the strongest user."""
    num_waveguides, num_users, size = conjugate[0].shape
    strongest = total(conjugate[0] ** 2 + conjugate[1] ** 2).argmax(axis=0)
    members = (np.arange(num_users)[:, None] == strongest) | (num_users <= num_waveguides)
    nobody = jnp.zeros_like(members)
    return Walk(members, _shared(members), nobody, jnp.zeros(size, int), nothing_tried(equal), equal.done)


def next_step(has_target: Flag, constants: tuple[Planes, Vector], walk: Walk) -> Walk:
    """Score the subset that the walk has come to, and make the best move from it even if that is a loss."""
    conjugate, target_sinr = constants[0], jnp.where(has_target, constants[1], 0)

    def solve(index: Int[Array, ""], last: _Subset) -> _Subset:
        updated = held_at_target(last.members, last.uplink, last.gains, target_sinr)
        uplink = jnp.where((index > 0) & ~last.members.all(axis=0), updated, last.uplink)
        beams = fastest_beams(conjugate, uplink)
        return _Subset(last.members, uplink, uplink_gains(beams, uplink), beams.received)

    unknown = jnp.zeros((len(walk.uplink), *walk.uplink.shape))
    solves = 1 + UPDATES * (has_target & ~walk.members.all())
    here = loops.fori_loop(0, solves, solve, _Subset(*walk[:2], walk.uplink, (unknown, unknown)))
    # A subset that the walk comes back to must not pass for a runner-up.
    is_same = fold(jnp.logical_and, (walk.kept.uplink == fold(jnp.maximum, walk.kept.uplink)) == here.members[:, None])
    is_known = fold(jnp.logical_or, is_same & (walk.kept.scores > -jnp.inf))
    score = jnp.where(is_known, -jnp.inf, promise(here.uplink * here.gains, target_sinr))
    misses = jnp.where(score > walk.kept.scores[0] + LEAST_GAIN, 0, walk.misses + 1)
    kept = walk.kept.beside(Tried(here.uplink[:, None], score[None])).best(len(walk.kept.scores))

    move = _best_move(here, ~walk.just_moved, target_sinr)
    uplink = held_at_target(move.members, _shared(move.members), move.gains, target_sinr)
    done = (misses >= MOST_MISSES + (len(uplink) > len(conjugate[0]))) | ~(move.score > -jnp.inf)
    return Walk(move.members, uplink, move.members != walk.members, misses, kept, done)


def _shared(members: Bool[Array, "M T"]) -> Vector:
    return members / total(1.0 * members)


def _best_move(here: _Subset, is_free: Bool[Array, "M T"], target_sinr: Vector) -> _Move:
    """Of one user, and then of two. The first of two is among the most promising on the smaller side."""
    users, count = np.arange(len(is_free))[:, None], total(1.0 * here.members)
    is_on_smaller_side = here.members == (2 * count <= len(users))

    def try_after(index: Int[Array, ""], state: tuple[_Move, Vector, Bool[Array, "M T"]]) -> PyTree:
        best, firsts, first = state
        subset = _after_move_of(first, here, target_sinr)
        scores, gains = _after_each_move(subset, count, target_sinr)
        scores = jnp.where(is_free & ~first, scores, -jnp.inf)
        place, top, _ = highest(scores, 1)
        move = _Move(top[0], subset.members ^ (users == place), total((users == place) * gains, 1))
        place, top, firsts = highest(jnp.where(index == 0, jnp.where(is_on_smaller_side, scores, -jnp.inf), firsts), 1)
        return select(move.score > best.score, move, best), firsts, (users == place) & (top > -jnp.inf)

    start = (_Move(jnp.full_like(count, -jnp.inf), here.members, here.gains), here.gains, jnp.zeros_like(is_free))
    return loops.fori_loop(0, 1 + SWAPPED, try_after, start)[0]


def _changes(subset: _Subset, target_sinr: Vector) -> tuple[Vector, Vector]:
    """Each user's power if it came or went, and the weight of that rank-one change, by Sherman-Morrison."""
    members, uplink, gains, _ = subset
    power = jnp.where(members, jnp.minimum(target_sinr * inverse(gains), uplink), fold(jnp.maximum, uplink))
    return power, (power - uplink) * (1 + uplink * gains) / (1 + power * gains)


def _gains_after(uplink: Array, gains: Array, fall: Array) -> Array:
    """Where a user's own entry of `received`, which is its gain times its MSE, falls by this much."""
    fall *= 1 + uplink * gains
    return jnp.maximum(gains - fall, 0) / jnp.maximum(1 + uplink * fall, jnp.finfo(gains.dtype).eps)


def _after_move_of(mover: Bool[Array, "M T"], subset: _Subset, target_sinr: Vector) -> _Subset:
    """`mover` marks one user, or none."""
    (members, uplink, gains, (re, im)), (powers, weights) = subset, _changes(subset, target_sinr)
    x, y, weight = stored((total(re * mover, 1), total(im * mover, 1), total(jnp.where(mover, weights, 0))))
    a, b = weight * x[:, None], weight * y[:, None]
    gains = jnp.where(mover, gains, _gains_after(uplink, gains, weight * (x * x + y * y)))
    return _Subset(members ^ mover, jnp.where(mover, powers, uplink), gains, (re - a * x - b * y, im - b * x + a * y))


def _after_each_move(
    subset: _Subset, count: Float[Array, " T"], target_sinr: Vector
) -> tuple[Vector, Float[Array, "M M T"]]:
    """The score if user j came or went, and user m's gain then in entry (m, j). The powers suit `count` members."""
    (members, uplink, gains, (re, im)), (powers, weights) = subset, _changes(subset, target_sinr)
    is_mover, new_count = on_diagonal(len(gains)), total(1.0 * members) + 1 - 2 * members
    after = _gains_after(uplink[:, None], gains[:, None], weights * (re * re + im * im))
    after = jnp.where(is_mover, gains[:, None], after)
    boost = jnp.where(members[:, None] ^ is_mover, count * inverse(new_count), 1)
    scores = promise(after * jnp.where(is_mover, powers[:, None], uplink[:, None]) * boost, target_sinr[:, None])
    return jnp.where((new_count > 0) & jnp.isfinite(scores), scores, -jnp.inf), after
