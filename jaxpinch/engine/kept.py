"""`jax.jit` for the library's long programs outside `map_drops`, with their compiled code kept on disk."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxpinch.engine.jax_internals import is_debugging, is_transformed
from jaxpinch.engine.programs import Program
from jaxpinch.engine.signatures import signature
from jaxpinch.engine.snapshots import fresh_jit, own_code_of
from jaxpinch.engine.versions import jax_settings


def kept_jit(function: Callable[..., Any], static_argnames: tuple[str, ...] = ()) -> Callable[..., Any]:
    """Traced arguments are passed by position, and static ones by name."""
    plain = fresh_jit(function, static_argnames=static_argnames)

    def call(*arguments: Any, **settings: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if is_transformed(leaves) or is_debugging() or _is_placed(leaves):
            return plain(*arguments, **settings)
        kinds = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
        program = _program(function, structure, kinds, tuple(settings.items()), jax_settings(), own_code_of(structure))
        return program.outline.structure.unflatten(program.compiled(leaves))

    return call


def _is_placed(leaves: list[Any]) -> bool:
    """Whether the caller has chosen a device."""
    is_pinned = any(isinstance(leaf, jax.Array) and leaf.committed for leaf in leaves)
    return is_pinned or jax.config.values["jax_default_device"] is not None


@functools.lru_cache(maxsize=32)
def _program(
    function: Callable[..., Any], structure: Any, kinds: Any, settings: Any, *_also_depends_on: Any
) -> Program:
    @functools.wraps(function)
    def of_leaves(leaves: list[Any]) -> Any:
        return function(*structure.unflatten(leaves), **dict(settings))

    specs = [jax.ShapeDtypeStruct(shape, dtype, weak_type=is_weak) for shape, dtype, is_weak in kinds]
    named = functools.partial(signature, function, structure, settings)
    return Program(of_leaves, (specs,), (jax.local_devices()[0],), named)
