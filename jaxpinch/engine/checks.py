"""Checks at the door. Shapes are always checked; values only where they are concrete.

A large array is looked at where it lives. Copying one from an accelerator takes longer than scoring its drops.
"""

import dataclasses
import functools
import numbers
import weakref
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpinch.errors import InputError, unknown_name, warn
from .devices import on_cpu
from .keys import key_from
from .records import Record

FETCHED_NUMBERS = 64
ROW = 256
_known: dict[tuple[int, bool], np.ndarray] = {}


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def count(name: str, value: object, *, at_least: int = 1, at_most: int | None = None) -> int:
    """`value` as a Python int, since sums of NumPy's narrow integers overflow."""
    whole = _scalar(value)
    if isinstance(whole, bool) or not isinstance(whole, numbers.Integral):
        raise InputError(f"{name} must be a whole number, got {value!r}")
    if int(whole) < at_least:
        raise InputError(f"{name} must be at least {at_least}, got {whole}")
    if at_most is not None and int(whole) > at_most:
        raise InputError(f"{name} must be at most {at_most:,}, got {int(whole):,}")
    return int(whole)


def _scalar(value: Any) -> object:
    """The Python value of a NumPy scalar or of a concrete array with no axes."""
    return value.item() if getattr(value, "shape", None) == () and not is_traced(value) else value


def choice(name: str, value: object, among: Iterable[str]) -> object:
    if value not in (known := tuple(among)):
        raise unknown_name(name, value, known)
    return value


def require(name: str, values: object, holds: Callable[[Any], Any], demand: str) -> None:
    """Raise, naming the first entry of `values` for which `holds` is false. It must take NumPy and JAX arrays."""
    if is_traced(values):
        return
    if is_remote(values):
        with jax.ensure_compile_time_eval():
            if holds(values).all():
                return
    values = np.asarray(values)
    good = np.asarray(holds(values))
    if not good.all():
        index = np.unravel_index(np.argmin(good), good.shape)
        where = f"[{', '.join(map(str, index))}]" if index else ""
        raise InputError(f"{name}{where} must be {demand}, got {values[index]}")


def array(name: str, value: Any, *, dtype: type = float, **bounds: Any) -> Array:
    """`value` as an array of the default precision, with every entry in range."""
    if is_traced(value):
        return jnp.asarray(value, dtype=jnp.result_type(dtype))
    kinds = "iufc" if dtype is complex else "iuf"
    values = value if _passes_remotely(value, kinds, **bounds) else _concrete(name, value, kinds, **bounds)
    if isinstance(value, jax.Array) and value.dtype == jnp.result_type(dtype) and not value.weak_type:
        return value
    # Stay concrete under a caller's jit, so that later checks still see the values.
    with jax.ensure_compile_time_eval():
        # A copy, or JAX might share the memory of an array that the caller goes on to change.
        kind = jnp.result_type(dtype)
        return jnp.asarray(value if isinstance(value, jax.Array) else values.astype(kind), dtype=kind)


def _passes_remotely(value: Any, kinds: str, **bounds: Any) -> bool:
    """If not, the values are fetched to name the first that fails."""
    if not is_remote(value) or getattr(value.dtype, "kind", "?") not in kinds:
        return False
    try:
        with jax.ensure_compile_time_eval():
            _concrete("", extremes(abs(value) if value.dtype.kind == "c" else value), kinds, **bounds)
    except InputError:
        return False
    return True


def points(name: str, value: object) -> Float[Array, "points 2"]:
    """`value` as one or more rows of x and y."""
    rows = array(name, value)
    if rows.ndim != 2 or rows.shape[1] != 2 or not len(rows):
        raise InputError(f"{name} must have shape (N, 2): one or more rows of x and y. Got {rows.shape}")
    return rows


def number(name: str, value: object, **bounds: Any) -> Any:
    """`value` as a Python float, or as a scalar tracer if it is being traced."""
    values = array(name, value) if is_traced(value) else _concrete(name, value, "iuf", **bounds)
    if values.ndim:
        raise InputError(f"{name} must be one number, got shape {values.shape}; use jax.vmap to sweep it")
    return values if is_traced(values) else float(values)


def _concrete(
    name: str,
    value: object,
    kinds: str,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
    finite: bool = True,
) -> np.ndarray:
    try:
        values = np.asarray(value)
        if values.dtype == object:
            values = np.array(values.tolist())
    except (ValueError, TypeError):
        raise InputError(f"{name} must be an array with rows of equal length") from None
    if jnp.issubdtype(values.dtype, jnp.floating) and values.dtype.itemsize < 4:
        values = values.astype(float)  # Half precision cannot hold the bounds.
    if values.dtype.kind not in kinds:
        raise InputError(f"{name} must hold {'' if 'c' in kinds else 'real '}numbers, got {value!r:.60}")
    if finite:
        require(name, values, np.isfinite, "finite")
    if above is not None:
        require(name, values, lambda v: v > above, f"above {above:g}")
    if at_least is not None:
        require(name, values, lambda v: v >= at_least, f"at least {at_least:g}")
    if at_most is not None:
        require(name, values, lambda v: v <= at_most, f"at most {at_most:g}")
    return values


def pair(name: str, value: Any, **bounds: Any) -> tuple[object, ...]:
    """An x and a y."""
    values = array(name, value) if is_traced(value) else _concrete(name, value, "iuf", **bounds)
    if values.shape != (2,):
        raise InputError(f"{name} must be two numbers, for x and y, got shape {values.shape}")
    return tuple(values if is_traced(values) else map(float, values))


def flag(name: str, value: object) -> bool:
    if not isinstance(value := _scalar(value), bool):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return value


def field(check: Callable[..., object], default: object = dataclasses.MISSING, **options: object) -> Any:
    """A record's field that goes through `check`, unless it is left at a default of None.

    Counts, flags and choices are compiled in, and so is any other field that `is_static`.
    """
    is_static = options.pop("is_static", check in (count, flag, choice))
    return dataclasses.field(
        default=default, metadata={"static": is_static, "check": functools.partial(check, **options)}
    )


def instance(name: str, value: object, kind: type) -> object:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a jaxpinch.{kind.__name__}, got {type(value).__name__}")
    return value


def random_key(key: Any) -> PRNGKeyArray:
    """One Threefry key, from any typed key or a legacy one. None stands for `jax.random.key(0)`."""
    if key is None:
        return _first_key()
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key) and shape == ():
        # Under `vmap`, other kinds draw from the first key alone, so a drop would depend on its chunk.
        is_threefry = str(jax.random.key_impl(key)) == "threefry2x32"
        return key if is_threefry else key_from(jax.random.bits(key, (2,), jnp.uint32))
    if dtype is not None and shape == (2,) and dtype == np.uint32:
        return key_from(key)
    raise InputError(f"key must be one JAX key, such as jax.random.key(0), got {key!r:.60}")


@functools.cache
def _first_key() -> PRNGKeyArray:
    with jax.ensure_compile_time_eval():
        return key_from(jnp.zeros(2, jnp.uint32))


def warn_if_set(record: Record, name: str, reason: str) -> None:
    """Warn that a setting has no effect, unless it is at its default."""
    value = getattr(record, name)
    if not is_traced(value) and value != record.__dataclass_fields__[name].default:  # type: ignore[attr-defined]
        warn(f"{type(record).__name__} ignores {name} {reason}")


def is_remote(array: Any) -> bool:
    """Whether it is on an accelerator or on several devices, and more than a few numbers."""
    is_large = isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer) and array.size > FETCHED_NUMBERS
    return is_large and (not on_cpu() or len(array.sharding.device_set) > 1)


def library_for(*arrays: object) -> ModuleType:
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
