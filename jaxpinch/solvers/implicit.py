"""Derivatives of what a solver found, from the equations that it solved rather than from its steps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Float, PyTree

from jaxpinch.engine import finite
from .small_systems import invert

Residual = Callable[[Any, Float[Array, " n"]], Float[Array, " n"]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(residual: Residual, parameters: PyTree, root: Float[Array, " n"]) -> Float[Array, " n"]:
    """`root` itself, with the derivatives of every order that keep `residual(parameters, root)` constant.

    `residual` must get every traced value through its arguments. Undifferentiated, it is never called. `root`
    must be computed from the parameters, even if it is zero, or `vmap` would give it fewer axes than its derivative.
    """
    return root


@as_root.defjvp
def _(residual: Residual, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    parameters, root = primals[0], as_root(residual, *primals)
    inverse = invert(jax.jacfwd(residual, 1)(parameters, root))
    _, change = jax.jvp(lambda parameters: residual(parameters, root), (parameters,), (tangents[0],))
    return root, -(finite(inverse) * change).sum(axis=1)


def with_derivatives_of(plain: Callable[..., PyTree], fast: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`fast(*arguments)` gives values and some details. `plain(details, *arguments)` gives the values' derivatives."""

    @jax.custom_jvp
    def function(*arguments: PyTree) -> PyTree:
        return fast(*arguments)

    @function.defjvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        values, details = function(*primals)
        details = jax.lax.stop_gradient(details)
        changes = jax.jvp(functools.partial(plain, details), primals, tangents)[1]
        return (values, details), (changes, zero_from_primal(details))

    return function


def with_pull_back(
    plain: Callable[[Array], PyTree], pull_back: Callable[[Array, PyTree], Array]
) -> Callable[[Array], PyTree]:
    """`plain`, with `pull_back(argument, cotangents)` for its reverse mode.

    A `custom_vjp` would lose the forward mode. A linear solve may name its own transpose and keeps every mode, so
    the Jacobian J is applied by solving [[1, 0], [−J, 1]].
    """
    function = jax.custom_jvp(plain)

    def plus(left: PyTree, right: PyTree, sign: int = 1) -> PyTree:
        return jax.tree.map(lambda a, b: a + sign * b, left, right)

    @function.defjvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        values, push = jax.linearize(plain, *primals)
        zero = 0 * tangents[0].real.sum()  # JAX transposes a solve only if all of its right side is a tangent.
        return values, jax.lax.custom_linear_solve(
            lambda pair: (pair[0], plus(pair[1], push(pair[0]), -1)),
            (tangents[0], jax.tree.map(lambda value: jnp.full_like(value, zero), values)),
            lambda _, pair: (pair[0], plus(pair[1], push(pair[0]))),
            lambda _, pair: (plus(pair[0], pull_back(primals[0], pair[1])), pair[1]),
        )[1]

    return function
