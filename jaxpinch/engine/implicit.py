"""Derivatives of what a solver found, from the equations that it solved rather than from its steps."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.engine.small_systems import invert

Residual = Callable[[Any, Float[Array, " n"]], Float[Array, " n"]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def as_root(residual: Residual, parameters: Any, root: Float[Array, " n"]) -> Float[Array, " n"]:
    """`root` itself, with the derivatives of every order that keep `residual(parameters, root)` constant.

    `residual` must get every traced value through its arguments. Undifferentiated, it is never called.
    """
    return root


@as_root.defjvp
def _(residual: Residual, primals: Any, tangents: Any) -> tuple[Array, Array]:
    parameters, root = primals[0], as_root(residual, *primals)
    inverse = invert(jax.jacfwd(residual, 1)(parameters, root))
    _, change = jax.jvp(lambda parameters: residual(parameters, root), (parameters,), (tangents[0],))
    return root, -(jnp.where(jnp.isfinite(inverse), inverse, 0) * change).sum(axis=1)
