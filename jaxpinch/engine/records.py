"""What a compiled function can take: frozen dataclasses that are pytrees, and users' own objects wrapped as such."""

import dataclasses
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self, dataclass_transform

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpinch.errors import InputError, unknown_name
from .jax_internals import is_transformed
from .own_code import Conduct, conduct_for, is_own, member_of, watch


def static(*, default: object = dataclasses.MISSING) -> Any:
    """A field that is compiled in: a count or a choice, as in `steps: int = static(default=5)`. Others are traced."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_static
class StaticInt(int):
    """An int that is compiled in, wherever it stands in a pytree."""


class Unstated(int):
    """A default that gives way to what other settings imply."""


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record:
    """Subclass it and list fields, as in a dataclass. Their own checks run in `__post_init__`, before any others.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips the checks.
    """

    _checked_fields: ClassVar[dict[str, dataclasses.Field[object]]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        traced = tuple(field.name for field in fields if field.name not in fixed)
        declared = (field for base in cls.__mro__[::-1] for field in getattr(base, "__dataclass_fields__", {}).values())
        cls._checked_fields = {field.name: field for field in declared if "check" in field.metadata}
        if is_users := is_own(cls):
            watch(cls)

        def flatten(record: Record) -> PyTree:
            if is_users:
                watch(cls)  # Its `__call__` may have been replaced since.
            children = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in traced]
            return children, tuple(getattr(record, name) for name in fixed)

        def unflatten(settings: tuple[object, ...], children: PyTree) -> Record:
            return cls.unchecked(**dict(zip(fixed + traced, (*settings, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for name, field in type(self)._checked_fields.items():
            if (value := getattr(self, name)) is not None or field.default is not None:
                self.set_checked(**{name: field.metadata["check"](name, value)})

    def __eq__(self, other: object) -> bool:
        mine, my_structure = jax.tree.flatten(self)
        theirs, their_structure = jax.tree.flatten(other)
        return bool(operator.eq(my_structure, their_structure)) and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def replace(self, **changes: object) -> Self:
        """A checked copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    @classmethod
    def unchecked(cls, **values: object) -> Self:
        """A record of these fields, for shapes that only exist inside a batch."""
        record = object.__new__(cls)
        record.set_checked(**values)
        return record

    def replace_unchecked(self, **changes: object) -> Self:
        """`replace`, for such shapes and for values that have been checked."""
        return self.unchecked(**vars(self) | changes)

    def set_checked(self, **values: object) -> None:
        """For `__post_init__` alone: keep fields in the form that their checks gave them."""
        vars(self).update(values)


class Wrapped:
    """A user's object that is no `Record`. Every use of it passes through here, and so can be noted."""

    _is_watched = True

    def __init__(self, target: object, conduct: Conduct | None = None) -> None:
        self.target, self._conduct = target, conduct

    def __call__(self, *arguments: object) -> PyTree:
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

    def tree_flatten(self) -> tuple[tuple[object], None]:
        return (self.target,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: PyTree) -> "Transparent":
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
    def tree_unflatten(cls, compiled: _Compiled, _: object) -> "Opaque":
        return cls(compiled.target, compiled.conduct if is_transformed() else None)


def _code_of(target: Any) -> object:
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


def _is_opaque(node: object) -> bool:
    return isinstance(node, Opaque)
