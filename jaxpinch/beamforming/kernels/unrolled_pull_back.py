"""`pull_back` for small systems, spelled out entry by entry. Matrices are lists of their columns."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jaxpinch.engine import loops, on_cpu
from jaxpinch.engine.arithmetic import Pair, inverse, storing
from .ascent import Last, through_rates
from .planes import Planes
from .unrolled_beams import Powers, Real, Rows, Solved, added, complex_sum, entries_of, products_of

WIDEST_TILE = 96


@dataclasses.dataclass(frozen=True)
class UnrolledThereAndBack:
    iterations: int

    def __call__(self, conjugate: Planes, bars: Float[Array, "3 M T"]) -> Planes:
        users, stored, structures = entries_of(conjugate), storing(conjugate[0][0, 0]), []

        def forward(state: PyTree, index: Int[Array, ""]) -> PyTree:
            solved = Solved.of(users, state[0], on_cpu())
            solved = Solved(*solved[:2], *stored(solved[2:]))
            # In one array, which takes one write to keep.
            leaves, structure = jax.tree.flatten((state, solved))
            structures.append(structure)
            return Powers.of(solved, state[1], index == 0).following(), (index, jnp.stack(leaves))

        def backward(later: PyTree, kept: PyTree) -> PyTree:
            (users_bar, *later), (index, leaves) = later, kept
            (uplink, wanted), solved = jax.tree.unflatten(structures[-1], leaves)
            given = jax.tree.map(
                lambda field: [jnp.where(index == self.iterations, bar, 0) for bar in field], Last(*bars)
            )
            powers = Powers.of(solved, wanted, index == 0)
            *solved_bars, wanted_bar = _through_powers(solved, powers, index == 0, given, later, stored)
            direct, mixed = _through_beams(solved, stored, *stored(solved_bars))
            users_bar = [
                [bar.plus(p).minus(y.scaled(q)) for bar, p, y in zip(*columns, strict=True)]
                for q, *columns in zip(uplink, users_bar, direct, mixed, strict=True)
            ]
            uplink_bar = [
                bar - added(a.conj_times(y).re for a, y in zip(*columns, strict=True)) / 2
                for bar, *columns in zip(given.uplink, users, mixed, strict=True)
            ]
            return (users_bar, uplink_bar, wanted_bar), None

        equal = [jnp.full_like(conjugate[0][0, 0], 1 / len(users))] * len(users)
        kept = loops.scan(forward, (equal, equal), jnp.arange(self.iterations + 1))[1]
        users_bar = loops.scan(backward, jax.tree.map(jnp.zeros_like, (users, equal, equal)), kept, reverse=True)[0][0]
        re, im = (
            jnp.array([[entry[part] for entry in row] for row in zip(*users_bar, strict=True)]) for part in (0, 1)
        )
        return re, im


def _through_powers(
    solved: Solved, powers: Powers, is_first: Array, given: Last, later: PyTree, stored: Callable[[PyTree], PyTree]
) -> Any:
    """To twice the cotangents of the beams' norms, to S = R̄ + R̄ᴴ on and above its diagonal, and to the wanted."""
    (wanted, to_budget, scales, quiet, sinr), (uplink_bar, wanted_bar) = powers, later
    everyone, cross = range(len(sinr)), solved.cross
    weights = [sinr[m] * quiet[m] / (sinr[m] + 1) for m in everyone]
    to_shares = inverse(added(weights))
    mean_bar = added(bar * weight for bar, weight in zip(uplink_bar, weights, strict=True)) * to_shares
    weights_bar = [(bar - mean_bar) * to_shares for bar in uplink_bar]
    own_bar, cross_bar = zip(
        *stored(list(map(through_rates, sinr, quiet, weights_bar, wanted_bar, given.nats))), strict=True
    )
    heard = [
        [own_bar[i] * solved.own[i] ** 2 if m == i else cross_bar[m] * cross[m, i] for m in everyone] for i in everyone
    ]
    scales_bar = stored([added([given.scales[i], *heard[i]]) for i in everyone])
    price = added(bar * scale for bar, scale in zip(scales_bar, scales, strict=True))
    wanted_bar = [(bar - price / x) * to_budget for bar, x in zip(scales_bar, solved.inverse_norms, strict=True)]
    norms_bar = [-2 * (price * scales[m] + jnp.where(is_first, wanted_bar[m] * wanted[m] ** 2, 0)) for m in everyone]
    on = [4 * own_bar[m] * scales[m] * solved.own[m] for m in everyone]
    above = {
        (m, i): amplitude.scaled(2 * (cross_bar[m] * scales[i] + cross_bar[i] * scales[m]))
        for (m, i), amplitude in solved.received.items()
    }
    return norms_bar, on, above, wanted_bar


def _through_beams(
    solved: Solved,
    stored: Callable[[PyTree], PyTree],
    norms_bar: list[Real],
    on: list[Real],
    above: dict[tuple[int, int], Pair],
) -> tuple[Rows, Rows]:
    """P = V·S + C⁻¹·V̄ and Y = P·R + V̄·Vᴴ·V, from which Ā = P − Y·Q and q̄ = −½·Re diag(Aᴴ·Y).

    Forms with I − Q·R in place of the solve are shorter, but lose every digit where the rank is lost.
    """
    factor, beams, own, received = solved
    beams_bar = [[entry.scaled(bar) for entry in beam] for beam, bar in zip(beams, norms_bar, strict=True)]
    direct = stored(_plus(_times(beams, on, above), [factor.backward(factor.forward(bar)) for bar in beams_bar]))
    norms = [1 / value for value in solved.inverse_norms]
    return direct, stored(_plus(_times(direct, own, received), _times(beams_bar, norms, stored(products_of(beams)))))


def _times(columns: Rows, on: list[Real], above: dict[tuple[int, int], Pair]) -> Rows:
    """Times a Hermitian matrix."""

    def term(m: int, i: int, entry: Pair) -> Pair:
        return entry.scaled(on[m]) if m == i else above[m, i].times(entry) if m < i else above[i, m].conj_times(entry)

    rows = list(zip(*columns, strict=True))
    return [[complex_sum(term(m, i, entry) for m, entry in enumerate(row)) for row in rows] for i in range(len(on))]


def _plus(left: Rows, right: Rows) -> Rows:
    return [list(map(Pair.plus, *pair)) for pair in zip(left, right, strict=True)]
