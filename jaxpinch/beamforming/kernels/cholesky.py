"""The covariance I + A·Q·Aᴴ as L·Lᴴ, with no loops, so that XLA keeps what it can in registers. A is H*.

XLA on a CPU recomputes a cheap intermediate in every kernel that reads it, but stores a quotient. So each shared value
here ends in a division. Multiplying by reciprocals instead is several times slower.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.beamforming.kernels.linear_algebra import noise_floor
from jaxpinch.beamforming.kernels.planes import Planes, Vector, total
from jaxpinch.engine.pairs import Pair

GRAM_SCHMIDT_PASSES = 2
"""Where the rank is lost, one leaves more of a row's rounding than of the row, and that would take a beam's power."""

Real = Float[Array, " T"]
Rows = list[list[Pair]]


def added(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def complex_sum(terms: Iterable[Pair]) -> Pair:
    return Pair(*map(added, zip(*terms, strict=True)))


class Factor(NamedTuple):
    """The strict lower triangle of L, and its diagonal. A vector's entries may have further axes in front."""

    lower: Rows
    diagonal: list[Real]

    def forward(self, vector: list[Pair]) -> list[Pair]:
        """L⁻¹·vector."""
        # The first entry is a single product, which is cheaper to repeat than to store.
        solved = [vector[0].scaled(1 / self.diagonal[0])]
        for row, pivot, entry in zip(self.lower[1:], self.diagonal[1:], vector[1:], strict=True):
            solved.append(functools.reduce(Pair.minus, map(Pair.times, row, solved), entry).over(pivot))
        return solved

    def backward(self, vector: list[Pair], is_shared: bool = False) -> list[Pair]:
        """L⁻ᴴ·vector. It is stored if it `is_shared` by several readers."""
        solved = list(vector)
        for a in reversed(range(len(self.lower))):
            solved[a] = solved[a].over(self.diagonal[a]) if is_shared else solved[a].scaled(1 / self.diagonal[a])
            for b, entry in enumerate(self.lower[a]):
                solved[b] = solved[b].minus(entry.conj_times(solved[a]))
        return solved


def whitened(users: Rows, uplink: list[Real]) -> tuple[Factor, Rows]:
    """L and each user's L⁻¹·a, entry by entry. Float32 needs a way that does not square the condition number."""
    if uplink[0].dtype != jnp.float64:
        return _by_gram_schmidt(users, uplink)
    factor = _by_entries(users, uplink)
    return factor, list(map(factor.forward, users))


def _by_entries(users: Rows, uplink: list[Real]) -> Factor:
    lower, diagonal = factor = Factor([], [])
    for a in range(len(users[0])):
        weighted = [(h, h[a].scaled(q)) for h, q in zip(users, uplink, strict=True)]
        row: list[Pair] = []
        for b in range(a):
            entry = complex_sum(h[b].conj_times(scaled) for h, scaled in weighted)
            for above, left in zip(lower[b], row, strict=True):
                entry = entry.minus(above.conj_times(left))
            row.append(entry.over(diagonal[b]))
        power = added(h[a].conj_times(scaled).re for h, scaled in weighted)
        unexplained = functools.reduce(operator.sub, map(Pair.power, row), power)
        lower.append(row)
        diagonal.append(jnp.sqrt(jnp.maximum(unexplained, 0) + noise_floor(power, len(users[0]))))
    return factor


def _by_gram_schmidt(users: Rows, uplink: list[Real]) -> tuple[Factor, Rows]:
    """Orthonormalise the rows of [A·√Q | I]. Row a has nothing in the identity's later columns."""
    (lower, diagonal), done = (factor := Factor([], [])), list[list[Pair]]()
    weights = [*uplink, *[1.0] * len(users[0])]
    for a, gains in enumerate(zip(*users, strict=True)):
        row, entries = [*gains, *[Pair(0.0, 0.0)] * a, Pair(1.0, 0.0)], [Pair(0.0, 0.0)] * a
        for b, earlier in [*enumerate(done)] * GRAM_SCHMIDT_PASSES:
            overlap = complex_sum(map(Pair.scaled, map(Pair.conj_times, earlier, row), weights))
            row[: len(earlier)] = map(Pair.minus, row, map(overlap.times, earlier))
            entries[b] = entries[b].plus(overlap)
        lower.append(entries)
        diagonal.append(jnp.sqrt(added(map(operator.mul, map(Pair.power, row), weights))))
        done.append([entry.over(diagonal[-1]) for entry in row])
    return factor, [[row[m] for row in done] for m in range(len(users))]


def by_columns(conjugate: Planes, uplink: Vector) -> Factor:
    """L a column at a time, whose code grows with K² rather than K³."""
    (re, im), size = conjugate, len(conjugate[0])
    a, b = (re * uplink)[:, None], (im * uplink)[:, None]
    covariance = jax.lax.optimization_barrier(Pair(total(a * re + b * im, 2), total(b * re - a * im, 2)))
    columns, diagonal = list[Pair](), []
    for j in range(size):
        column = covariance.pick(jnp.s_[j:, j])
        for i, earlier in enumerate(columns):
            column = column.minus(earlier.pick(j - i).conj_times(earlier.pick(jnp.s_[j - i :])))
        floor = noise_floor(covariance.re[j, j], size)
        diagonal.append(jnp.sqrt(jnp.maximum(column.re[0], 0) + floor))
        columns.append(column.scaled(1 / diagonal[-1]))
    return Factor([[columns[i].pick(j - i) for i in range(j)] for j in range(size)], diagonal)
