"""A few steps in float64, inside a program that is otherwise float32."""

import contextlib
import contextvars
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.typing import DTypeLike
from jaxtyping import Array, Complex, PyTree

from .arithmetic import power_of, reciprocal, root
from .settings import setting

_is_widened = contextvars.ContextVar("is_widened", default=False)


def is_float64() -> bool:
    return bool(setting("jax_enable_x64"))


def in_callers_precision() -> contextlib.AbstractContextManager[object]:
    """Around random draws. They must be those of the rest of the program, and JAX cannot make 64 bits in this one."""
    return jax.enable_x64(False) if _is_widened.get() else contextlib.nullcontext()


def in_float64(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function` on widened arguments, with its results rounded again. It must never be vmapped or differentiated."""
    if is_float64():
        return function(*arguments)
    token = _is_widened.set(True)
    try:
        with jax.enable_x64(True):
            return _cast(function(*_cast(arguments, jnp.float64, jnp.complex128)), jnp.float32, jnp.complex64)
    finally:
        _is_widened.reset(token)


def _mappable(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`in_float64` that does any `vmap` itself, with float64 on. `function` must not close over traced values."""
    widened = custom_vmap(lambda *arguments: in_float64(function, *arguments))

    @widened.def_vmap
    def _(size: int, is_mapped: PyTree, *arguments: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        in_axes = [0 if mapped else None for mapped in jax.tree.leaves(is_mapped)]
        batched = jax.vmap(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), in_axes, axis_size=size)
        results = _mappable(batched)(*leaves)
        return results, jax.tree.map(lambda _: True, results)

    return widened


def can_widen(function: Callable[..., PyTree], *arguments: PyTree) -> bool:
    """JAX cannot lower a 64-bit `argmax` or random draw into a float32 program, and a user's code may have one."""
    specs = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(jnp.shape(leaf), jax.typeof(leaf).dtype), arguments)
    with warnings.catch_warnings(), contextlib.suppress(Exception):
        warnings.filterwarnings("error", "Explicitly requested dtype")
        jax.jit(_mappable(function)).lower(*specs)
        return True
    return False


def _cast(tree: PyTree, real: DTypeLike, complex_: DTypeLike) -> PyTree:
    def one(leaf: Array) -> PyTree:
        kinds = ((jnp.floating, real), (jnp.complexfloating, complex_))
        return next((leaf.astype(to) for kind, to in kinds if jnp.issubdtype(leaf.dtype, kind)), leaf)

    return jax.tree.map(one, tree)


def with_exact_phases(
    rough: Callable[..., Complex[Array, "*shape"]], exact: Callable[..., Complex[Array, "*shape"]]
) -> Callable[..., Complex[Array, "*shape"]]:
    """The values of `exact` in float64, with the derivatives of `rough` in float32."""
    waves = jax.custom_jvp(_mappable(exact))

    @waves.defjvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        values, (near, changes) = waves(*primals), jax.jvp(rough, primals, tangents)
        # Turned to the exact phase. Otherwise a phase's steep slope would leak into the amplitude's gentle one.
        turn = jax.lax.stop_gradient(_of_unit_size(values) * _of_unit_size(near).conj())
        return values, changes * jnp.where(turn == 0, 1, turn)

    return waves


def _of_unit_size(waves: Complex[Array, "*shape"]) -> Complex[Array, "*shape"]:
    return waves * reciprocal(root(power_of(waves)))
