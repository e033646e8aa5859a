"""Turn a name or a user's own object into something a compiled function can take."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from jaxpinch.engine.jax_internals import is_transformed
from jaxpinch.engine.own_code import Conduct, conduct_for, member_of
from jaxpinch.engine.records import Record
from jaxpinch.errors import InputError, unknown_name


class Wrapped:
    """A user's object that is no `Record`. Every use of it passes through here, and so can be noted."""

    _is_watched = True

    def __init__(self, target: Any, conduct: Conduct | None = None) -> None:
        self.target, self._conduct = target, conduct

    def __call__(self, *arguments: Any) -> Any:
        return self._member("__call__")(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "target":
            raise AttributeError(name)
        return self._member(name)

    def _member(self, name: str) -> Any:
        return member_of(self.target, name, self._conduct)

    def __repr__(self) -> str:
        return repr(self.target)


@jax.tree_util.register_pytree_node_class
class Transparent(Wrapped):
    """One that is a pytree of arrays, which are traced."""

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.target,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Transparent":
        return cls(*children)


@dataclasses.dataclass(frozen=True)
class _Compiled:
    conduct: Conduct
    target: Any = dataclasses.field(compare=False)


@jax.tree_util.register_pytree_node_class
class Opaque(Wrapped):
    """One that is compiled in as a constant.

    Any `jit` flattens it at every call, which checks what it computes now. Inside a trace, it stays as it was found.
    """

    def _member(self, name: str) -> Any:
        return getattr(self.target, name) if self._conduct is None else super()._member(name)

    def tree_flatten(self) -> tuple[tuple[()], _Compiled]:
        return (), _Compiled(self._conduct or conduct_for(_code_of(self.target), self.target), self.target)

    @classmethod
    def tree_unflatten(cls, compiled: _Compiled, _: Any) -> "Opaque":
        return cls(compiled.target, compiled.conduct if is_transformed() else None)


def _code_of(target: Any) -> Any:
    """Objects with the same code may share programs, as a lambda does that a loop makes anew."""
    target = inspect.unwrap(getattr(target, "func", target))
    return getattr(target, "__code__", type(target))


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
    """`plugin` in a form whose leaves are all numbers, and whose uses are noted."""
    if isinstance(plugin, Wrapped):
        return plugin
    numeric = jax.Array | np.ndarray | np.generic | float | int
    if not all(
        isinstance(leaf, numeric) for leaf in jax.tree.leaves(plugin, is_leaf=_is_opaque) if not _is_opaque(leaf)
    ):
        return Opaque(plugin)
    return plugin if isinstance(plugin, Record) else Transparent(plugin)


def unwrapped(plugin: Any) -> Any:
    return plugin.target if isinstance(plugin, Wrapped) else plugin


def _is_opaque(node: Any) -> bool:
    return isinstance(node, Opaque)
