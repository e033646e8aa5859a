"""Matrix solves that are safe in a batch.

jaxlib spreads a batch of LAPACK calls over XLA's thread pool and waits for them on a thread of
that pool. Once every thread waits like this, the process hangs. Nothing here makes such a call.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Complex, Float, Int

from jaxpinch.engine import loops, on_cpu

SMALLEST_PANEL = 4
MOST_PANELS = 8
"""Rows in a panel are eliminated one by one, and matrix products do the rest. Each panel adds compile time."""

product = functools.partial(jnp.matmul, precision="highest")

Planes = tuple[Float[Array, "..."], Float[Array, "..."]]
"""Real and imaginary parts, which vectorise as XLA's complex type does not."""


def noise_floor(diagonal: Float[Array, "*shape"], size: int) -> Float[Array, "*shape"]:
    """What a covariance's diagonal gains: the noise, which is 1, and its rounding error, in case that is larger.

    No pivot may fall below it. Otherwise rank loss at a high SNR would break the factorisation.
    """
    return 1 + max(1, size / 4) * jnp.finfo(diagonal.dtype).eps * diagonal


def solve_with_noise(covariance: Complex[Array, "K K"], columns: Complex[Array, "K M"]) -> Complex[Array, "K M"]:
    """(I + covariance)⁻¹·columns, by Cholesky's method."""
    size = len(covariance)
    panel = max(SMALLEST_PANEL, -(-size // MOST_PANELS))
    floor = lax.stop_gradient(noise_floor(jnp.diagonal(covariance).real, size))
    matrix = covariance + jnp.diag(floor)

    def solve(_: Callable[..., Array], columns: Complex[Array, "K M"]) -> Complex[Array, "K M"]:
        factored = _factor(jnp.hstack([lax.stop_gradient(matrix), columns]), floor, panel)
        return _back_substitute(factored[:, :size], factored[:, size:], panel)

    return lax.custom_linear_solve(
        functools.partial(product, matrix), columns, solve, lambda matvec, b: solve(matvec, b.conj()).conj()
    )


def _factor(rows: Complex[Array, "n width"], floor: Float[Array, " n"], panel: int) -> Complex[Array, "n width"]:
    """[UᴴU | B] becomes [U | U⁻ᴴB]. What lies below the diagonal is ignored, and left arbitrary."""
    size = len(rows)
    if size > panel:
        half = size // 2
        top = _factor(rows[:half], floor[:half], panel)
        bottom = _factor(rows[half:, half:] - product(top[:, half:size].T.conj(), top[:, half:]), floor[half:], panel)
        return jnp.vstack([top, jnp.pad(bottom, ((0, 0), (half, 0)))])

    def eliminate(j: Int[Array, ""], rows: Planes) -> Planes:
        re, im = rows
        square = jnp.maximum(re[j, j], floor[j])
        pivot = jnp.sqrt(square)
        row = jnp.where(jnp.arange(re.shape[1]) == j, square, re[j]) / pivot, im[j] / pivot
        later = jnp.arange(size) > j
        return _pivot_on(j, rows, row, (row[0][:size] * later, -row[1][:size] * later))

    return lax.complex(*loops.fori_loop(0, size, eliminate, (rows.real, rows.imag)))


def _back_substitute(upper: Complex[Array, "n n"], columns: Complex[Array, "n M"], panel: int) -> Complex[Array, "n M"]:
    size = len(upper)
    if size > panel:
        half = size // 2
        bottom = _back_substitute(upper[half:, half:], columns[half:], panel)
        top = _back_substitute(upper[:half, :half], columns[:half] - product(upper[:half, half:], bottom), panel)
        return jnp.vstack([top, bottom])
    above = jnp.triu(upper, 1).T
    above_re, above_im, diagonal = above.real, above.imag, jnp.diagonal(upper).real

    def substitute(step: Int[Array, ""], rows: Planes) -> Planes:
        j = size - 1 - step
        return _pivot_on(j, rows, (rows[0][j] / diagonal[j], rows[1][j] / diagonal[j]), (above_re[j], above_im[j]))

    return lax.complex(*loops.fori_loop(0, size, substitute, (columns.real, columns.imag)))


def _pivot_on(j: Int[Array, ""], rows: Planes, row: Planes, multiples: Planes) -> Planes:
    """Put `row` in place j, and take its `multiples` from the other rows."""
    here = (jnp.arange(len(rows[0])) == j)[:, None]
    (re, im), (a, b) = row, (plane[:, None] for plane in multiples)
    return jnp.where(here, re, rows[0] - a * re + b * im), jnp.where(here, im, rows[1] - a * im - b * re)


@jax.custom_jvp
def pseudo_inverse(matrix: Complex[Array, "M K"]) -> Complex[Array, "K M"]:
    """`jnp.linalg.pinv`, one matrix at a time on a CPU."""
    return (sequential_vmap(lambda one: jnp.linalg.pinv(one)) if on_cpu() else jnp.linalg.pinv)(matrix)


@pseudo_inverse.defjvp
def _pseudo_inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Golub and Pereyra's derivative, which holds while the rank does not change."""
    (matrix,), (change,) = primals, tangents
    inverse = pseudo_inverse(matrix)
    turned = product(product(inverse, inverse.T.conj()), change.T.conj())
    mirrored = product(change.T.conj(), product(inverse.T.conj(), inverse))
    outside_range = turned - product(turned, product(matrix, inverse))
    inside_kernel = mirrored - product(product(inverse, matrix), mirrored)
    return inverse, outside_range + inside_kernel - product(product(inverse, change), inverse)
