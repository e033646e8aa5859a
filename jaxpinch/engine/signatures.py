"""Name a program without tracing it, where that is sound.

Tracing is a pure function of the library's code and of the structure of the arguments. So a digest of both names the
program, unless a user's code is among them. Then there is no signature, and only the traced program can say what it is.
"""

import enum
import functools
import sys
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpinch.engine.records import Record
from jaxpinch.engine.snapshots import LIBRARIES, nodes_of
from jaxpinch.engine.versions import source_digest, source_has_changed

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, enum.Enum, np.generic, np.dtype)
_TRUSTED = (LIBRARIES | {"jaxtyping", "shapely", "typing_extensions"}) - {"unittest"}
_NEVER_TRACED = {"jaxpinch.cache_folder", "jaxpinch.engine.versions"}


class _UnknownCode(Exception):
    """Something is at work whose effect on a trace cannot be told."""


def signature(function: Callable[..., Any], structure: Any, *settings: Any) -> str | None:
    """A text that differs wherever tracing `function` on arguments of this structure could, or None."""
    if source_has_changed():
        return None
    reader, nodes = _Reader(), [(node.node_data(), len(node.children())) for node in nodes_of(structure)]
    try:
        call = reader.describe((function, nodes, settings), strict=True)
        return "\n".join([source_digest(), call, *reader.read_modules()])
    except (_UnknownCode, RecursionError):
        return None


class _Reader:
    """Describes values, and then the library's modules that they lead to, as they are now.

    The files alone would miss a constant or a function that a script has replaced since the import.
    """

    def __init__(self) -> None:
        self._modules: set[str] = set()

    def read_modules(self) -> list[str]:
        texts: dict[str, str] = {}
        while waiting := self._modules - texts.keys() - _NEVER_TRACED:
            texts |= {name: self._module(sys.modules[name]) for name in waiting}
        return [f"{name}: {texts[name]}" for name in sorted(texts)]

    def describe(self, value: Any, strict: bool = False) -> str:
        """Unless `strict`, a library's object that is no plain data is described by its class and what it wraps."""
        if type(value) in (str, int, float, type(None)):
            return repr(value)
        if isinstance(value, _PLAIN):
            return f"{self._name(type(value))} {value!r}"
        if isinstance(value, tuple | list | set | frozenset | dict):
            parts = [self.describe(part, strict) for part in (value.items() if isinstance(value, dict) else value)]
            ordered = sorted(parts) if isinstance(value, set | frozenset) else parts
            return f"{self._name(type(value))}({', '.join(ordered)})"
        if isinstance(value, np.ndarray) and value.dtype != object:
            return f"{value.dtype} {value.shape} {value.tobytes().hex()}"
        if isinstance(value, type):
            return self._name(value)
        if isinstance(value, types.FunctionType):
            return self._function(value, strict)
        if strict:
            raise _UnknownCode
        if isinstance(value, types.ModuleType):
            return self._note(value.__name__)
        if isinstance(value, Record):
            return self.describe((type(value), vars(value)))
        if isinstance(value, functools.partial):
            return self.describe((value.func, value.args, value.keywords))
        inner = value.fget if isinstance(value, property) else getattr(value, "__wrapped__", None)
        return f"{self._name(type(value))} {self.describe(inner)}"

    def _function(self, function: types.FunctionType, strict: bool) -> str:
        if strict and function.__closure__:
            raise _UnknownCode
        # A wrapper copies the name and the module of what it wraps, but not the globals.
        home = self._note(function.__globals__.get("__name__", ""))
        if not home.startswith("jaxpinch"):
            return f"{home} {function.__qualname__} {self.describe(vars(function).get('__wrapped__'))}"
        inner = [cell.cell_contents for cell in function.__closure__ or () if cell.cell_contents is not function]
        return f"{home} {function.__code__.co_qualname} {self.describe((function.__defaults__, inner))}"

    def _module(self, module: types.ModuleType) -> str:
        # A package only lists what has been imported so far.
        members = {} if "__path__" in vars(module) else _settings_of(module)
        classes = [kind for kind in members.values() if isinstance(kind, type) and kind.__module__ == module.__name__]
        return self.describe((members, [(kind.__bases__, _settings_of(kind)) for kind in classes]))

    def _name(self, kind: type) -> str:
        return f"{self._note(kind.__module__)}.{kind.__qualname__}"

    def _note(self, module: str) -> str:
        package = module.partition(".")[0]
        if package not in _TRUSTED:
            raise _UnknownCode
        if package == "jaxpinch":
            self._modules.add(module)
            return module
        return module if package in sys.stdlib_module_names else f"{module} {_version_of(package)}"


def _version_of(package: str) -> str:
    return str(vars(sys.modules[package]).get("__version__"))


def _settings_of(owner: Any) -> dict[str, Any]:
    """Without Python's own entries, and without private containers, which hold the state of a run."""
    return {
        name: value
        for name, value in vars(owner).items()
        if name == "__call__" or not (name.startswith("__") or (name[0] == "_" and isinstance(value, dict | set)))
    }
