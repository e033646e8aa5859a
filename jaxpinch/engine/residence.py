"""Look at a large array where it lives. Copying one from an accelerator takes longer than scoring its drops."""

import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxpinch.engine.devices import on_cpu

FETCHED_NUMBERS = 64
ROW = 256
_known: dict[tuple[int, bool], np.ndarray] = {}


def is_remote(array: Any) -> bool:
    """Whether it is on an accelerator or on several devices, and more than a few numbers."""
    is_large = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.size > FETCHED_NUMBERS
    return is_large and (not on_cpu() or len(array.sharding.device_set) > 1)


def library_for(*arrays: Any) -> Any:
    """The one that computes where they are. Under a caller's `jit`, use it inside `jax.ensure_compile_time_eval`."""
    return jnp if any(map(is_remote, arrays)) else np


def extremes(array: Any, of_points: bool = False) -> Float[np.ndarray, "2 ..."]:
    """The least and the greatest entry, or those of x and of y. A NaN spreads to both.

    A JAX array cannot change, so it is looked at once, and later calls do not wait for its device.
    """
    if not is_remote(array):
        values = np.asarray(array)
        return _of_points(values) if of_points else np.array([values.min(), values.max()])
    if (key := (id(array), of_points)) not in _known:
        with jax.ensure_compile_time_eval():
            _known[key] = np.asarray(_reduced(array, tuple(range(array.ndim - of_points))))
        weakref.finalize(array, _known.pop, key, None)
    return _known[key]


@jax.jit(static_argnums=1)
def _reduced(array: jax.Array, axes: tuple[int, ...]) -> jax.Array:
    return jnp.where(jnp.isnan(array).any(), jnp.nan, jnp.stack([array.min(axes), array.max(axes)]))


def _of_points(points: Float[np.ndarray, "... 2"]) -> Float[np.ndarray, "2 2"]:
    """NumPy is several times as fast along long rows, where the points fill them."""
    lows = highs = points
    if points.size % ROW == 0:
        rows = points.reshape(-1, ROW)
        lows, highs = rows.min(axis=0).reshape(-1, 2), rows.max(axis=0).reshape(-1, 2)
    return np.array([[lows[..., axis].min() for axis in (0, 1)], [highs[..., axis].max() for axis in (0, 1)]])
