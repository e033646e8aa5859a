"""`lax`'s loops, made to work inside a caller's `shard_map`.

There a value's type says whether it differs between devices, and a loop that starts from constants would change type.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxpinch.engine.jax_internals import varying_axes


def fori_loop(lower: Any, upper: Any, body: Callable[[Any, Any], Any], start: Any) -> Any:
    return jax.lax.fori_loop(lower, upper, body, _typed(start, lambda: (upper, body(jnp.asarray(lower), start))))


def while_loop(goes_on: Callable[[Any], Any], body: Callable[[Any], Any], start: Any) -> Any:
    return jax.lax.while_loop(goes_on, body, _typed(start, lambda: (goes_on(start), body(start))))


def scan(body: Callable[[Any, Any], Any], start: Any, inputs: Any = None, **options: Any) -> Any:
    def first_step() -> Any:
        return body(start, jax.tree.map(lambda leaf: leaf[0] if len(leaf) else leaf.sum(axis=0), inputs))[0]

    return jax.lax.scan(body, _typed(start, first_step), inputs, **options)


def _typed(start: Any, first_step: Callable[[], Any]) -> Any:
    if not (manual := jax.sharding.get_abstract_mesh().manual_axes):
        return start
    axes = varying_axes(start)
    if len(axes) < len(manual):
        axes |= varying_axes(jax.make_jaxpr(first_step)().out_avals)
    return (
        jax.tree.map(lambda leaf: jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), start)
        if axes
        else start
    )
