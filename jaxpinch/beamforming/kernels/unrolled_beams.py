"""A fixed count of `ascend` spelled out entry by entry. For small systems it runs twice as fast, and compiles slower.

XLA recomputes a cheap intermediate in every kernel that reads it, but stores a quotient. So each
shared value here ends in a division. Multiplying by reciprocals instead is several times slower.
"""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.beamforming.kernels.ascent import Iterate, reweighted
from jaxpinch.beamforming.kernels.linear_algebra import noise_floor
from jaxpinch.beamforming.kernels.planes import Planes, Vector
from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import inverse, negligible, select
from jaxpinch.engine.pairs import Pair

Real = Float[Array, " T"]


Rows = list[list[Pair]]


def _total(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def _complex_total(terms: Iterable[Pair]) -> Pair:
    return Pair(*map(_total, zip(*terms, strict=True)))


def unrolled_ascent(conjugate: Planes, iterations: int) -> tuple[Iterate, Vector]:
    """The last iterate from regularised ZF, and the SINRs of the one before."""
    users = [list(map(Pair, re, im)) for re, im in zip(*(plane.swapaxes(0, 1) for plane in conjugate), strict=True)]
    everyone = range(len(users))

    def step(index: Array, state: Any) -> Any:
        uplink, scales, last_sinr, _ = state
        inverse_norms, own, cross = _gains(users, uplink)
        first_scales = [jnp.where(value < 0.5 / negligible(value), value, 0) for value in inverse_norms]
        scales = select(index == 0, first_scales, scales)
        to_budget = inverse(_total(map(operator.truediv, scales, inverse_norms)))
        scales = [scale * to_budget for scale in scales]
        quiet = [1 / _total([1, *(cross[m, i] * scales[i] for i in everyone if i != m)]) for m in everyone]
        sinr = [own[m] * scales[m] * quiet[m] for m in everyone]
        weights, next_scales = zip(*map(reweighted, sinr, quiet), strict=True)
        to_shares = inverse(_total(weights))
        following = [weight * to_shares for weight in weights], list(next_scales)
        return *select(index < iterations, following, (uplink, scales)), sinr, last_sinr

    equal = [jnp.full_like(conjugate[0][0, 0], 1 / len(users))] * len(users)
    uplink, scales, sinr, last_sinr = loops.fori_loop(0, iterations + 1, step, (equal,) * 4)
    return Iterate(*map(jnp.stack, (uplink, scales, sinr))), jnp.stack(last_sinr)


def _gains(users: Rows, uplink: list[Real]) -> tuple[list[Real], list[Real], dict[tuple[int, int], Real]]:
    """With the covariance factored as L·Lᴴ and w = L⁻¹h*, the beams are L⁻ᴴw and hᵀv is wᴴw."""
    lower, diagonal = _cholesky(users, uplink)
    whitened = [_forward(lower, diagonal, user) for user in users]
    inverse_norms = [inverse(_total(map(Pair.power, _backward(lower, diagonal, column)))) for column in whitened]
    cross = {}
    for m, i in itertools.combinations(range(len(users)), 2):
        cross[m, i] = cross[i, m] = _complex_total(map(Pair.conj_times, whitened[m], whitened[i])).power()
    return inverse_norms, [_total(map(Pair.power, w)) ** 2 for w in whitened], cross


def _cholesky(users: Rows, uplink: list[Real]) -> tuple[Rows, list[Real]]:
    """The strict lower triangle of L, and its diagonal."""
    lower: Rows = []
    diagonal: list[Real] = []
    for a in range(len(users[0])):
        weighted = [(h, h[a].scaled(q)) for h, q in zip(users, uplink, strict=True)]
        row: list[Pair] = []
        for b in range(a):
            entry = _complex_total(h[b].conj_times(scaled) for h, scaled in weighted)
            for above, left in zip(lower[b], row, strict=True):
                entry = entry.minus(above.conj_times(left))
            row.append(entry.over(diagonal[b]))
        power = _total(h[a].conj_times(scaled).re for h, scaled in weighted)
        unexplained = functools.reduce(operator.sub, map(Pair.power, row), power)
        lower.append(row)
        diagonal.append(jnp.sqrt(jnp.maximum(unexplained, 0) + noise_floor(power, len(users[0]))))
    return lower, diagonal


def _forward(lower: Rows, diagonal: list[Real], vector: list[Pair]) -> list[Pair]:
    # The first entry is a single product, which is cheaper to repeat than to store.
    solved = [vector[0].scaled(1 / diagonal[0])]
    for row, pivot, entry in zip(lower[1:], diagonal[1:], vector[1:], strict=True):
        solved.append(functools.reduce(Pair.minus, map(Pair.times, row, solved), entry).over(pivot))
    return solved


def _backward(lower: Rows, diagonal: list[Real], vector: list[Pair]) -> list[Pair]:
    solved = list(vector)
    for a in reversed(range(len(lower))):
        solved[a] = solved[a].scaled(1 / diagonal[a])
        for b, entry in enumerate(lower[a]):
            solved[b] = solved[b].minus(entry.conj_times(solved[a]))
    return solved
