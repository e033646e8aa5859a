"""A digest of everything that a user's own code can read, so that compiled code is never stale.

JAX compiles a function once, with the values that it finds in closures, globals and attributes. Pickle already
walks all of an object's state, so it is only taught to walk functions and classes too. Nothing is ever unpickled.
"""

import functools
import hashlib
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax

LIBRARIES = sys.stdlib_module_names | {"chex", "flax", "jax", "jaxlib", "jaxpinch", "numpy", "optax", "scipy"}
"""Their functions and classes are taken not to change."""


class Snapshot:
    """Equal to another only if the two objects had the same code and the same state."""

    def __init__(self, thing: Any) -> None:
        self.thing, digest = thing, hashlib.sha256()
        walker = _Walker(types.SimpleNamespace(write=digest.update))
        try:
            walker.walk(thing)
        except (RecursionError, pickle.PicklingError):
            walker.by_identity(walker)  # Too tangled to tell, so it is always new.
        # Holding on to what is known by its address keeps that address from being reused.
        self._held, self._key = walker.held, (digest.digest(), *map(id, walker.held))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Snapshot) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def own_code_in(tree: Any) -> Snapshot | None:
    """A snapshot of the user's own pytree classes in `tree`, apart from their leaves; None if there are none."""
    return own_code_of(jax.tree.structure(tree))


def own_code_of(structure: Any) -> Snapshot | None:
    return Snapshot(_own_nodes(structure)) if _has_own_nodes(structure) else None


def _own_nodes(structure: Any) -> list[tuple[type, Any]]:
    return [data for node in nodes_of(structure) if (data := node.node_data()) and _is_own(data[0])]


@functools.lru_cache(maxsize=128)
def _has_own_nodes(structure: Any) -> bool:
    return bool(_own_nodes(structure))


def fresh_jit(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit` that also compiles anew when the code of a user's own pytree class reads something new."""

    def keyed(_own_code: Snapshot | None, arguments: tuple[Any, ...], **settings: Any) -> Any:
        return function(*arguments, **settings)

    jitted = jax.jit(keyed, static_argnums=0, **options)
    return lambda *arguments, **settings: jitted(own_code_in(arguments), arguments, **settings)


def nodes_of(structure: Any) -> Iterator[Any]:
    """The structure and all those within it, leaves too."""
    yield structure
    for child in structure.children():
        yield from nodes_of(child)


@functools.lru_cache(maxsize=1024)
def _is_own(kind: type) -> bool:
    """JAX's `Partial` counts, since it holds a function."""
    return _package(kind) not in LIBRARIES or issubclass(kind, functools.partial)


def _package(thing: Any) -> str:
    return (getattr(thing, "__module__", None) or "").partition(".")[0]


class _Walker(pickle.Pickler):
    def __init__(self, sink: Any) -> None:
        super().__init__(sink, protocol=4)
        self.held: list[Any] = []
        self._names: set[str] = set()
        self._modules: dict[str, types.ModuleType] = {}

    def walk(self, thing: Any) -> None:
        """`thing`, and then whatever its code names in the user's own modules, as in `config.power`."""
        seen: set[tuple[str, str]] = set()
        while True:
            self.dump(thing)
            thing = [
                (label, name, vars(module)[name])
                for label, module in self._modules.items()
                for name in sorted(self._names & vars(module).keys())
                if (label, name) not in seen and not name.startswith("__")
            ]
            if not thing:
                return
            seen.update(entry[:2] for entry in thing)

    def by_identity(self, thing: Any) -> tuple[Any, ...]:
        self.held.append(thing)
        return tuple, ()

    def reducer_override(self, thing: Any) -> Any:
        # Contents go in as a state, which pickle writes after it has noted the object, so that cycles end.
        if thing is tuple:
            return NotImplemented
        if isinstance(thing, types.FunctionType):
            return tuple, (), self._function_state(thing)
        if isinstance(thing, type):
            return self.by_identity(thing) if _package(thing) in LIBRARIES else (tuple, (), _class_state(thing))
        if isinstance(thing, types.ModuleType):
            if thing.__name__.partition(".")[0] not in LIBRARIES:
                self._modules[thing.__name__] = thing
            return self.by_identity(thing)
        if isinstance(thing, types.MethodType):
            return tuple, (), (thing.__func__, thing.__self__)
        if isinstance(thing, staticmethod | classmethod | property):
            return tuple, (), [getattr(thing, name, None) for name in ("__func__", "fget")]
        if isinstance(thing, types.CodeType):
            return tuple, (), (thing.co_code, thing.co_consts, thing.co_names)
        if isinstance(thing, types.MappingProxyType):
            return tuple, (), [dict(thing)]
        try:
            recipe = thing.__reduce_ex__(4)
        except Exception:  # Locks, open files and tracers each refuse in their own way.
            return self.by_identity(thing)
        return self.by_identity(thing) if isinstance(recipe, str) else (tuple, (), _parts_of(recipe))

    def _function_state(self, function: types.FunctionType) -> tuple[Any, ...]:
        # Even a library's function may be a wrapper around the user's.
        state = (function.__code__, function.__defaults__, function.__kwdefaults__, list(_closure(function)))
        if function.__globals__.get("__name__", "").partition(".")[0] in LIBRARIES:
            return (*state, function.__module__, function.__qualname__)
        names = sorted(set(_names_in(function.__code__)))
        self._names.update(names)
        imported = [sys.modules[name] for name in names if name in sys.modules and name not in LIBRARIES]
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        return (*state, vars(function), read, imported)


def _parts_of(recipe: tuple[Any, ...]) -> list[Any]:
    """A pickle recipe with the iterators over its items run out."""
    return [list(part) if isinstance(part, Iterator) and index > 2 else part for index, part in enumerate(recipe)]


def _closure(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:  # Not assigned yet.
            yield None


def _names_in(code: types.CodeType) -> Iterator[str]:
    """Text counts too, as it may go to `getattr`."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)
        elif isinstance(constant, str):
            yield constant


def _class_state(kind: type) -> tuple[Any, ...]:
    """Its methods and settings, without what Python itself keeps there."""
    members = {
        name: member
        for name, member in vars(kind).items()
        if isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc_"))
    }
    return kind.__qualname__, kind.__bases__, members
