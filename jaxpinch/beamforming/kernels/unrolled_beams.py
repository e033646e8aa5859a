"""Beams, and a fixed count of `ascend`, spelled out entry by entry. Small systems run far faster, and compile slower.

There are no loops, so that XLA keeps what it can in registers. The covariance is I + A·Q·Aᴴ, where A is H*.

XLA on a CPU recomputes a cheap intermediate in every kernel that reads it, but stores a quotient. So each shared value
here ends in a division. Multiplying by reciprocals instead is several times slower.

With the covariance factored as L·Lᴴ and w = L⁻¹h*, the beams are L⁻ᴴw and hᵀv is wᴴw.
"""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxpinch.engine import Pair, inverse, loops, negligible, select
from .ascent import Iterate, reweighted
from .linear_algebra import noise_floor
from .planes import Beams, Planes, Vector, on_diagonal, total

GRAM_SCHMIDT_PASSES = 2
"""Where the rank is lost, one leaves more of a row's rounding than of the row, and that would take a beam's power."""

Real = Float[Array, " T"]
Rows = list[list[Pair]]

MAX_UNROLLED_TERMS = 256
"""Compile time grows with K·M·(K + M)."""
UNROLLED_TILE_BYTES = 512


def added(terms: Iterable[Any]) -> Array:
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


def can_unroll(conjugate: Planes) -> bool:
    num_waveguides, num_users, _ = conjugate[0].shape
    return num_waveguides * num_users * (num_waveguides + num_users) <= MAX_UNROLLED_TERMS


def entries_of(conjugate: Planes) -> Rows:
    """Each user's column."""
    return [list(map(Pair, re, im)) for re, im in zip(*(plane.swapaxes(0, 1) for plane in conjugate), strict=True)]


class Solved(NamedTuple):
    """Each user's beam v, the amplitude h_mᵀv_m of its `own`, and the `received` h_mᵀv_i for m < i."""

    factor: Factor
    beams: Rows
    own: list[Real]
    received: dict[tuple[int, int], Pair]

    @classmethod
    def of(cls, users: Rows, uplink: list[Real], is_shared: bool = False) -> "Solved":
        factor, columns = whitened(users, uplink)
        own = [added(map(Pair.power, column)) for column in columns]
        return cls(factor, [factor.backward(column, is_shared) for column in columns], own, products_of(columns))

    @property
    def inverse_norms(self) -> list[Real]:
        return [inverse(added(map(Pair.power, beam))) for beam in self.beams]

    @property
    def cross(self) -> dict[tuple[int, int], Real]:
        powers = {pair: amplitude.power() for pair, amplitude in self.received.items()}
        return powers | {(i, m): power for (m, i), power in powers.items()}


def products_of(columns: Rows) -> dict[tuple[int, int], Pair]:
    """Above the diagonal."""
    pairs = itertools.combinations(range(len(columns)), 2)
    return {(m, i): complex_sum(map(Pair.conj_times, columns[m], columns[i])) for m, i in pairs}


class Powers(NamedTuple):
    """The `wanted` scales of the beams, which the factor `to_budget` makes the `scales`, and what they lead to."""

    wanted: list[Real]
    to_budget: Real
    scales: list[Real]
    quiet: list[Real]
    sinr: list[Real]

    @classmethod
    def of(cls, solved: Solved, wanted: list[Real], is_first: Array) -> "Powers":
        inverse_norms, cross, everyone = solved.inverse_norms, solved.cross, range(len(wanted))
        wanted = select(is_first, [jnp.where(x < 0.5 / negligible(x), x, 0) for x in inverse_norms], wanted)
        to_budget = inverse(added(map(operator.truediv, wanted, inverse_norms)))
        scales = [scale * to_budget for scale in wanted]
        quiet = [1 / added([1, *(cross[m, i] * scales[i] for i in everyone if i != m)]) for m in everyone]
        return cls(wanted, to_budget, scales, quiet, [solved.own[m] ** 2 * scales[m] * quiet[m] for m in everyone])

    def following(self) -> tuple[list[Real], list[Real]]:
        """The next uplink powers and wanted scales."""
        weights, wanted = zip(*map(reweighted, self.sinr, self.quiet), strict=True)
        to_shares = inverse(added(weights))
        return [weight * to_shares for weight in weights], list(wanted)


def unrolled_ascent(conjugate: Planes, iterations: int) -> tuple[Iterate, Vector]:
    """The last iterate from regularised ZF, and the SINRs of the one before."""
    users = entries_of(conjugate)

    def step(index: Array, state: PyTree) -> PyTree:
        uplink, wanted, last_sinr, _ = state
        powers = Powers.of(Solved.of(users, uplink), wanted, index == 0)
        return *select(index < iterations, powers.following(), (uplink, powers.scales)), powers.sinr, last_sinr

    equal = [jnp.full_like(conjugate[0][0, 0], 1 / len(users))] * len(users)
    uplink, scales, sinr, last_sinr = loops.fori_loop(0, iterations + 1, step, (equal,) * 4)
    return Iterate(*map(jnp.stack, (uplink, scales, sinr))), jnp.stack(last_sinr)


def beams_by_entries(conjugate: Planes, uplink: Vector) -> Beams:
    """For small systems on an accelerator. The barriers make it two kernels: one that solves, and one that stacks."""
    solved, size, zero = Solved.of(entries_of(conjugate), list(uplink)), len(uplink), jnp.zeros_like(uplink[0])
    pairs, cross = list(itertools.product(range(size), range(size))), solved.cross
    entries = [*solved.inverse_norms, *(own**2 for own in solved.own), *(cross.get(pair, zero) for pair in pairs)]
    rows = jax.lax.optimization_barrier(jnp.stack(jax.lax.optimization_barrier(entries))).reshape(-1, *uplink.shape)
    received = solved.received | {(i, m): Pair(re, -im) for (m, i), (re, im) in solved.received.items()}
    received |= {(m, m): Pair(own, zero) for m, own in enumerate(solved.own)}
    re, im = (jnp.stack([received[pair][part] for pair in pairs]).reshape(rows[2:].shape) for part in (0, 1))
    return Beams(rows[0], rows[1], rows[2:], (re, im))


def beams_by_columns(conjugate: Planes, uplink: Vector) -> Beams:
    """For larger systems on an accelerator, where each user of each drop has a lane."""
    factor = by_columns(conjugate, uplink)
    rows = factor.forward(list(map(Pair, *conjugate)))
    norms, own = added(map(Pair.power, factor.backward(rows))), added(map(Pair.power, rows))
    rows, norms, own = jax.lax.optimization_barrier((rows, norms, own))
    received = complex_sum(row.pick(np.s_[:, None]).conj_times(row) for row in rows)
    cross = jnp.where(on_diagonal(len(uplink)), 0, received.power())
    return Beams(inverse(norms), own**2, cross, (received.re, received.im))
