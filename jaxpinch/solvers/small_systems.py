"""Small real linear systems by Gauss-Jordan elimination, which unlike LAPACK is safe in a batch."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import loops, negligible


def solve_dominant(
    matrix: Float[Array, "n n"], columns: Float[Array, "n k"]
) -> tuple[Float[Array, "n k"], Bool[Array, ""]]:
    """For a matrix whose pivots should all be positive, and whether they are.

    One that is not has its sign turned, which makes a symmetric matrix positive definite.
    """
    floors = jnp.finfo(matrix.dtype).eps * abs(jnp.diagonal(matrix)) + negligible(matrix)

    def step(j: Int[Array, ""], state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, all_positive = state
        return _eliminate(rows, j, jnp.maximum(abs(rows[j, j]), floors[j])), all_positive & (rows[j, j] > 0)

    rows, all_positive = loops.fori_loop(0, len(matrix), step, (jnp.hstack([matrix, columns]), jnp.array(True)))
    return rows[:, len(matrix) :], all_positive


def invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """With partial pivoting. Where the matrix is singular, the unknowns that it leaves open are zero."""
    size, places = len(matrix), jnp.arange(len(matrix))

    def step(j: Int[Array, ""], rows: Array) -> Array:
        best = jnp.where(places >= j, abs(rows[:, j]), -1).argmax()
        rows = rows[jnp.where(places == j, best, jnp.where(places == best, j, places))]
        return _eliminate(rows, j, jnp.where(abs(rows[j, j]) > negligible(rows), rows[j, j], jnp.inf))

    return loops.fori_loop(0, size, step, jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)]))[:, size:]


def _eliminate(rows: Float[Array, "n width"], j: Int[Array, ""], pivot: Float[Array, ""]) -> Float[Array, "n width"]:
    row = rows[j] / pivot
    return jnp.where((jnp.arange(len(rows)) == j)[:, None], row, rows - rows[:, j, None] * row)
