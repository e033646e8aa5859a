"""Turn a name or a user's own object into something a compiled function can take."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpinch.engine.records import Record, static
from jaxpinch.errors import InputError, unknown_name


class _Opaque(Record):
    """A callable that is no pytree of arrays, compiled in as a constant."""

    target: Any = static()

    def __call__(self, *arguments: Any) -> Any:
        return self.target(*arguments)


def resolve(kind: str, choice: Any, by_name: Mapping[str, Callable[[], Any]]) -> Any:
    """The object that `choice` names, or `choice` itself if it is callable."""
    if isinstance(choice, str):
        if choice not in by_name:
            raise unknown_name(kind, choice, by_name)
        return by_name[choice]()
    if isinstance(choice, type):
        raise InputError(f"{kind} must be an instance: write {choice.__name__}(), not {choice.__name__}")
    if not callable(choice) and not hasattr(choice, "fit"):
        raise InputError(f"{kind} must be a name ({', '.join(by_name)}) or a callable, got {choice!r:.60}")
    return choice


def as_pytree(plugin: Any) -> Any:
    """`plugin` in a form whose leaves are all numbers."""
    numeric = jax.Array | np.ndarray | np.generic | float | int
    if all(isinstance(leaf, numeric) for leaf in jax.tree.leaves(plugin)):
        return plugin
    try:
        # The attributes are part of the identity, or a changed setting would reuse stale code.
        identity = (plugin, tuple(getattr(plugin, "__dict__", {}).items()))
        hash(identity)
    except TypeError:
        return _Opaque(lambda *arguments: plugin(*arguments))
    return _Opaque(_Snapshot(identity))


class _Snapshot(tuple[Any, Any]):
    def __call__(self, *arguments: Any) -> Any:
        return self[0](*arguments)
