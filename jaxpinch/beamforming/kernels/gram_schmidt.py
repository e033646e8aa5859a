"""Products and QR decompositions in real and imaginary planes. A matrix has the first two axes, and any others follow.

Gram-Schmidt on a channel stacked over the noise keeps its digits at any SNR, which a covariance would not.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxpinch.engine import Pair, drops_last, loops, map_tiles, stored
from jaxpinch.solvers.implicit import with_derivatives_of
from .beams import TILE
from .planes import total


def in_planes(kernel: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function of one drop's complex arrays, from a kernel of `Pair`s that also takes a last axis of drops."""
    tiled = drops_last(functools.partial(map_tiles, kernel, tile=TILE, fuse=False))
    fast = with_derivatives_of(lambda _, *arguments: kernel(*arguments), lambda *arguments: (tiled(*arguments), ()))

    def function(*arguments: Array) -> PyTree:
        results = fast(*(Pair(x.real, x.imag) if jnp.iscomplexobj(x) else x for x in arguments))[0]
        return jax.tree.map(
            lambda x: jax.lax.complex(*x) if isinstance(x, Pair) else x, results, is_leaf=lambda x: isinstance(x, Pair)
        )

    return function


def each(function: Callable[..., Array], *pairs: Pair) -> Pair:
    return Pair(*map(function, *pairs))


def times(left: Pair, right: Pair) -> Pair:
    return stored(each(lambda terms: total(terms, 1), left.pick(np.s_[:, :, None]).times(right)))


def adjoint(matrix: Pair) -> Pair:
    return Pair(matrix.re.swapaxes(0, 1), -matrix.im.swapaxes(0, 1))


def orthonormal(columns: Pair) -> tuple[Pair, Float[Array, "n ..."]]:
    """Q, and the squares of R's diagonal. The columns must be independent."""
    places = np.arange(columns.re.shape[1]).reshape(-1, *[1] * (columns.re.ndim - 2))

    def step(j: Int[Array, ""] | int, rest: Pair) -> Pair:
        column = each(lambda x: jax.lax.dynamic_slice_in_dim(x, j, 1, 1, allow_negative_indices=False), rest)
        overlaps = each(total, column.conj_times(rest)).scaled(places > j).over(total(column.power()))
        return rest.minus(column.times(overlaps))

    columns = step(0, columns) if len(places) == 2 else loops.fori_loop(0, len(places) - 1, step, columns)
    squares = stored(total(columns.power()))
    return columns.over(jnp.sqrt(squares)), squares


def over_noise(matrix: Pair) -> tuple[Pair, Pair, Float[Array, "n ..."]]:
    """A·Z and Z, where Z·Zᴴ = (I + AᴴA)⁻¹, and each column's 1 + SINR if only those before it disturb it."""
    size, count, *others = matrix.re.shape
    noise = jnp.broadcast_to(np.eye(count).reshape(count, count, *[1] * len(others)), (count, count, *others))
    stacked, squares = orthonormal(each(lambda *parts: jnp.concatenate(parts), matrix, Pair(noise, 0 * noise)))
    return stacked.pick(np.s_[:size]), stacked.pick(np.s_[size:]), squares
