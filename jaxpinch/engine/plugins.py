"""Turn a name or a user's own object into something a compiled function can take."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpinch.engine.snapshots import Snapshot
from jaxpinch.errors import InputError, unknown_name


@jax.tree_util.register_pytree_node_class
class Opaque:
    """A user's object that is no pytree of arrays, compiled in as a constant.

    JAX flattens it at every call, which takes a new snapshot, so a changed closure or attribute compiles anew.
    JAX's own copies keep the snapshot that they were made from, and so stay the same throughout a trace.
    """

    def __init__(self, target: Any, snapshot: Snapshot | None = None) -> None:
        self.target, self._snapshot = target, snapshot

    def __call__(self, *arguments: Any) -> Any:
        return self.target(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "target":
            raise AttributeError(name)
        return getattr(self.target, name)

    def __repr__(self) -> str:
        return repr(self.target)

    def tree_flatten(self) -> tuple[tuple[()], Snapshot]:
        return (), self._snapshot or Snapshot(self.target)

    @classmethod
    def tree_unflatten(cls, snapshot: Snapshot, _: Any) -> "Opaque":
        return cls(snapshot.thing, snapshot)


def resolve(kind: str, choice: Any, by_name: Mapping[str, Callable[[], Any]]) -> Any:
    """The object that `choice` names, or `choice` itself if it is callable."""
    if isinstance(choice, str):
        if choice not in by_name:
            raise unknown_name(kind, choice, by_name)
        return by_name[choice]()
    if isinstance(choice, type):
        raise InputError(f"{kind} must be an instance: write {choice.__name__}(), not {choice.__name__}")
    if not callable(choice):
        names = f" ({', '.join(by_name)})" if by_name else ""
        raise InputError(f"{kind} must be a name{names} or a callable, got {choice!r:.60}")
    return choice


def as_pytree(plugin: Any) -> Any:
    """`plugin` in a form whose leaves are all numbers."""
    if isinstance(plugin, Opaque):
        return Opaque(plugin.target)
    numeric = jax.Array | np.ndarray | np.generic | float | int
    return plugin if all(isinstance(leaf, numeric) for leaf in jax.tree.leaves(plugin)) else Opaque(plugin)


def unwrapped(plugin: Any) -> Any:
    return plugin.target if isinstance(plugin, Opaque) else plugin


def opaque_in(tree: Any) -> list[Any]:
    """The callables that `tree` compiles in."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Opaque))
    return [node.target for node in nodes if isinstance(node, Opaque)]
