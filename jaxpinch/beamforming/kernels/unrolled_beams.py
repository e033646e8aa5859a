"""`plain_beams` spelled out in real scalars, which is far faster for small systems.

XLA recomputes a cheap intermediate in every kernel that reads it, but stores a quotient. So each
shared value here ends in a division. Multiplying by reciprocals instead is several times slower.
"""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from jaxpinch.beamforming.kernels.linear_algebra import noise_floor
from jaxpinch.beamforming.kernels.unrolled import Unrolled, Vector
from jaxpinch.engine.arithmetic import inverse

Real = Float[Array, ""]


class Entry(NamedTuple):
    """A complex number as two reals; XLA's complex type interleaves them and defeats vector units."""

    re: Real
    im: Real

    def times(self, other: "Entry") -> "Entry":
        return Entry(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def conj_times(self, other: "Entry") -> "Entry":
        return Entry(self.re * other.re + self.im * other.im, self.re * other.im - self.im * other.re)

    def minus(self, other: "Entry") -> "Entry":
        return Entry(self.re - other.re, self.im - other.im)

    def scaled(self, factor: Real) -> "Entry":
        return Entry(self.re * factor, self.im * factor)

    def over(self, divisor: Real) -> "Entry":
        return Entry(self.re / divisor, self.im / divisor)

    def power(self) -> Real:
        return self.re * self.re + self.im * self.im


Rows = list[list[Entry]]


def _total(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def _complex_total(terms: Iterable[Entry]) -> Entry:
    return Entry(*map(_total, zip(*terms, strict=True)))


class UnrolledBeams(NamedTuple):
    """The counterpart of `PlainBeams`."""

    columns: Rows
    inverse_norms: Unrolled
    own: Unrolled
    cross: dict[tuple[int, int], Real]

    @property
    def matrix(self) -> Complex[Array, "K M"]:
        return jnp.array([[lax.complex(*entry) for entry in column] for column in self.columns]).T

    def leakage(self, weights: Vector) -> Unrolled:
        totals = [jnp.zeros_like(weight) for weight in weights.entries]
        for (m, i), gain in self.cross.items():
            totals[m] += gain * weights.entries[i]
            totals[i] += gain * weights.entries[m]
        return Unrolled(tuple(totals))


def conjugate_by_user(channel: Complex[Array, "K M"]) -> Rows:
    """h_m* for each user m."""
    return [list(map(Entry, re, im)) for re, im in zip(channel.real.T, -channel.imag.T, strict=True)]


def unrolled_beams(users: Rows, uplink: Unrolled) -> UnrolledBeams:
    """With the covariance factored as L·Lᴴ and w = L⁻¹h*, the beams are L⁻ᴴw and hᵀv is wᴴw."""
    lower, diagonal = _cholesky(users, uplink)
    whitened = [_forward(lower, diagonal, user) for user in users]
    columns = [_backward(lower, diagonal, column) for column in whitened]
    return UnrolledBeams(
        columns,
        inverse_norms=Unrolled(tuple(inverse(_total(map(Entry.power, v))) for v in columns)),
        own=Unrolled(tuple(_total(map(Entry.power, w)) ** 2 for w in whitened)),
        cross={
            (m, i): _complex_total(map(Entry.conj_times, whitened[m], whitened[i])).power()
            for m in range(len(users))
            for i in range(m)
        },
    )


def _cholesky(users: Rows, uplink: Unrolled) -> tuple[Rows, list[Real]]:
    """The strict lower triangle of L, and its diagonal."""
    lower: Rows = []
    diagonal: list[Real] = []
    for a in range(len(users[0])):
        weighted = [(h, h[a].scaled(q)) for h, q in zip(users, uplink.entries, strict=True)]
        row: list[Entry] = []
        for b in range(a):
            entry = _complex_total(h[b].conj_times(scaled) for h, scaled in weighted)
            for above, left in zip(lower[b], row, strict=True):
                entry = entry.minus(above.conj_times(left))
            row.append(entry.over(diagonal[b]))
        power = _total(h[a].conj_times(scaled).re for h, scaled in weighted)
        unexplained = functools.reduce(operator.sub, map(Entry.power, row), power)
        lower.append(row)
        diagonal.append(jnp.sqrt(jnp.maximum(unexplained, 0) + noise_floor(power, len(users[0]))))
    return lower, diagonal


def _forward(lower: Rows, diagonal: list[Real], vector: list[Entry]) -> list[Entry]:
    # The first entry is a single product, which is cheaper to repeat than to store.
    solved = [vector[0].scaled(1 / diagonal[0])]
    for row, pivot, entry in zip(lower[1:], diagonal[1:], vector[1:], strict=True):
        solved.append(functools.reduce(Entry.minus, map(Entry.times, row, solved), entry).over(pivot))
    return solved


def _backward(lower: Rows, diagonal: list[Real], vector: list[Entry]) -> list[Entry]:
    solved = list(vector)
    for a in reversed(range(len(lower))):
        solved[a] = solved[a].scaled(1 / diagonal[a])
        for b, entry in enumerate(lower[a]):
            solved[b] = solved[b].minus(entry.conj_times(solved[a]))
    return solved
