"""`plain_beams` for a tile of drops, in real and imaginary planes, as XLA's complex type defeats vector units.

Every optimal downlink beam has the direction (I + Σ_i q_i h_i* h_iᵀ)⁻¹ h_m* for some q ≥ 0 that sums to 1, the
powers of a dual uplink. So the iterations carry only q and one scale for each beam. T is the axis of drops.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import SHORT_AXIS, inverse, loops, negligible, on_cpu, short_reduce
from .linear_algebra import noise_floor

Plane = Float[Array, "K M T"]
Planes = tuple[Plane, Plane]
Vector = Float[Array, "M T"]

LONGEST_SPELLED_SUM = 64
PANEL = 4
"""Past twice this size, the covariance sheds its finished columns after each such panel, or after each quarter."""


class Beams(NamedTuple):
    """The counterpart of `PlainBeams`. Entry (m, i) of `received` is h_mᵀv_i."""

    inverse_norms: Vector
    own: Vector
    cross: Float[Array, "M M T"]
    received: Planes

    def leakage(self, weights: Vector) -> Vector:
        return total(self.cross * weights, 1)


def on_diagonal(size: int) -> Bool[np.ndarray, "n n 1"]:
    return np.eye(size, dtype=bool)[:, :, None]


def can_fuse(conjugate: Planes) -> bool:
    """Whether every sum is spelled out, as a single kernel needs."""
    return 2 * max(conjugate[0].shape[:2]) <= LONGEST_SPELLED_SUM


def fold(combine: Any, values: Array, axis: int = 0) -> Array:
    return short_reduce(combine, values, axis, LONGEST_SPELLED_SUM)


def total(values: Float[Array, "..."], axis: int = 0) -> Float[Array, "..."]:
    return fold(jnp.add, values, axis)


def totals_of(terms: Callable[..., tuple[Array, ...]], *arrays: Array) -> list[Array]:
    """The `total` of each elementwise term. Worked out user by user, they take an accelerator one kernel."""
    if on_cpu() or len(arrays[0]) > SHORT_AXIS:
        return list(map(total, terms(*arrays)))
    return [functools.reduce(jnp.add, parts) for parts in zip(*map(terms, *arrays), strict=True)]


def solve_in_planes(conjugate: Planes, uplink: Vector) -> Planes:
    """`conjugate` is H*. The covariance squares the condition number, so this needs float64."""
    if len(conjugate[0]) <= PANEL:
        return _spelled_out(*_beside_covariance(conjugate, uplink, conjugate))
    return by_elimination(conjugate, uplink, conjugate)


def beams_in_planes(conjugate: Planes, uplink: Vector) -> Beams:
    matrix = solve_in_planes(conjugate, uplink)
    re, im = inner_products(conjugate, matrix)
    received, is_own = re * re + im * im, on_diagonal(len(uplink))
    own = total(conjugate[0] * matrix[0] + conjugate[1] * matrix[1]) ** 2
    return Beams(inverse(total(matrix[0] ** 2 + matrix[1] ** 2)), own, jnp.where(is_own, 0, received), (re, im))


def inner_products(left: Planes, right: Planes) -> Planes:
    """leftᴴ·right."""
    (a, b), (x, y) = (plane[:, :, None] for plane in left), (plane[:, None] for plane in right)
    return total(a * x + b * y), total(a * y - b * x)


def _beside_covariance(conjugate: Planes, uplink: Vector, columns: Planes) -> tuple[Planes, Float[Array, "K T"]]:
    """[covariance | columns], and the least that each pivot may be."""
    (re, im), size = conjugate, len(conjugate[0])
    a, b = (re * uplink)[:, None], (im * uplink)[:, None]
    floor = noise_floor(total(uplink * (re * re + im * im), 1), size)
    covariance = total(a * re + b * im, 2) + np.eye(size)[:, :, None] * floor, total(b * re - a * im, 2)
    return (jnp.concatenate([covariance[0], columns[0]], 1), jnp.concatenate([covariance[1], columns[1]], 1)), floor


def by_elimination(conjugate: Planes, uplink: Vector, columns: Planes) -> Planes:
    """covariance⁻¹·columns."""
    return eliminated(*_beside_covariance(conjugate, uplink, columns))


def eliminated(rows: Planes, floor: Float[Array, "K T"]) -> Planes:
    """[C | B] becomes C⁻¹·B by Gauss-Jordan, in a loop, so that the code does not grow with K."""
    (re, im), size = rows, len(floor)

    def eliminate(first: int, j: Int[Array, ""], rows: Planes) -> Planes:
        re, im = rows
        x, y = _at(re, j - first, 1)[:, None], _at(im, j - first, 1)[:, None]
        scale = 1 / jnp.maximum(_at(_at(re, j), j - first), _at(floor, j))
        a, b, here = _at(re, j) * scale, _at(im, j) * scale, (jnp.arange(size) == j)[:, None, None]
        return jnp.where(here, a, re - x * a + y * b), jnp.where(here, b, im - x * b - y * a)

    panel = size if size <= 2 * PANEL else max(PANEL, -(-size // 4))
    for first in range(0, size, panel):
        end = min(first + panel, size)
        re, im = (
            plane[:, end - first :]
            for plane in loops.fori_loop(first, end, functools.partial(eliminate, first), (re, im))
        )
    return re, im


def _spelled_out(rows: Planes, floor: Float[Array, "K T"]) -> Planes:
    """The same with no loop, where each pivot sheds its column. Without the barriers it is slower than the loop."""
    for j, here in enumerate(np.eye(len(floor), dtype=bool)[:, :, None, None]):
        re, im = jax.lax.optimization_barrier(rows)
        x, y, pivot = re[:, :1], im[:, :1], jnp.maximum(re[j, 0], floor[j])
        a, b = jax.lax.optimization_barrier((re[j, 1:] / pivot, im[j, 1:] / pivot))
        rows = jnp.where(here, a, re[:, 1:] - x * a + y * b), jnp.where(here, b, im[:, 1:] - x * b - y * a)
    return jax.lax.optimization_barrier(rows)


def solved(matrix: Float[Array, "M M T"], columns: Float[Array, "M k T"]) -> tuple[Array, Bool[Array, " T"]]:
    """The counterpart of `solve_dominant`."""
    size = len(matrix)

    def eliminate(j: Int[Array, ""], state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, all_positive = state
        pivot = _at(_at(rows, j), j)
        row = _at(rows, j) / (abs(pivot) + negligible(pivot))
        rows = jnp.where((jnp.arange(size) == j)[:, None, None], row, rows - _at(rows, j, 1)[:, None] * row)
        return rows, all_positive & (pivot > 0)

    start = (jnp.concatenate([matrix, columns], 1), jnp.ones(matrix.shape[-1], bool))
    rows, all_positive = loops.fori_loop(0, size, eliminate, start)
    return rows[:, size:], all_positive


def compressed(conjugate: Planes) -> Planes:
    """M rows with the same inner products between columns, which are all that the rates depend on: R of H* = Q·R."""

    def project_out(columns: Planes, j: Int[Array, ""]) -> tuple[Planes, Planes]:
        re, im = columns
        a, b = _at(re, j, 1)[:, None], _at(im, j, 1)[:, None]
        scale = jax.lax.rsqrt(total(a * a + b * b) + negligible(a))
        x, y = total(a * re + b * im) * scale, total(a * im - b * re) * scale
        remains = (jnp.arange(len(x)) > j)[:, None]
        return ((re - (a * x - b * y) * scale) * remains, (im - (a * y + b * x) * scale) * remains), (x, y)

    return loops.scan(project_out, conjugate, jnp.arange(conjugate[0].shape[1]))[1]


def _at(values: Array, index: Int[Array, ""], axis: int = 0) -> Array:
    return jax.lax.dynamic_index_in_dim(values, index, axis, keepdims=False, allow_negative_indices=False)
