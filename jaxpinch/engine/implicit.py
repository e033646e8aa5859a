"""Derivatives of what a solver found, from the equations that it solved rather than from its steps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import zero_from_primal
from jaxtyping import Array, Float

from jaxpinch.engine.small_systems import invert

Residual = Callable[[Any, Float[Array, " n"]], Float[Array, " n"]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(residual: Residual, parameters: Any, root: Float[Array, " n"]) -> Float[Array, " n"]:
    """`root` itself, with the derivatives of every order that keep `residual(parameters, root)` constant.

    `residual` must get every traced value through its arguments. Undifferentiated, it is never called. `root`
    must be computed from the parameters, even if it is zero, or `vmap` would give it fewer axes than its derivative.
    """
    return root


@as_root.defjvp
def _(residual: Residual, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parameters, root = primals[0], as_root(residual, *primals)
    inverse = invert(jax.jacfwd(residual, 1)(parameters, root))
    _, change = jax.jvp(lambda parameters: residual(parameters, root), (parameters,), (tangents[0],))
    return root, -(jnp.where(jnp.isfinite(inverse), inverse, 0) * change).sum(axis=1)


def with_derivatives_of(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """`fast(*arguments)` gives values and some details. `plain(details, *arguments)` gives the values' derivatives."""

    @jax.custom_jvp
    def function(*arguments: Any) -> Any:
        return fast(*arguments)

    @function.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        values, details = function(*primals)
        details = jax.lax.stop_gradient(details)
        changes = jax.jvp(functools.partial(plain, details), primals, tangents)[1]
        return (values, details), (changes, zero_from_primal(details))

    return function
