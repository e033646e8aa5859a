"""A compiled program, which is kept on disk so that a later process neither compiles it nor traces it.

Machine code is stored under a digest of the traced program and the compiler, so it cannot be stale. Where the program
has a `signature`, a small index leads from that to the code, and tracing is skipped too.
"""

import contextlib
import functools
import hashlib
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.experimental import serialize_executable

from jaxpinch.cache_folder import cache_folder, limit_bytes, read_entry, write_entry
from jaxpinch.engine.devices import in_background
from jaxpinch.engine.jax_internals import (
    calls_batched_lapack,
    outside_jax_cache,
    outside_libraries,
    serialized,
    start_lapack,
)
from jaxpinch.engine.versions import compiler
from jaxpinch.engine.waiting import compiling


class Outline(NamedTuple):
    """What tracing tells of a program. `entry` names its machine code, if that can be kept."""

    outputs: list[tuple[tuple[int, ...], Any]]
    structure: Any
    libraries: frozenset[str]
    batches_lapack: bool
    entry: str | None


class Program:
    """`function` for arguments like `specs`. It loads or compiles in the background, while the caller goes on.

    Args:
        function: Takes lists of arrays, and returns any pytree.
        specs: The shapes and types of its arguments.
        devices: Those that it runs on.
        signature: Gives a text that names the traced program, or None.
        compile_lowered: Given the lowered program and its `Outline`, compiles it.
        options: All else that `compile_lowered` depends on.
        shardings: For `jax.jit`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        specs: Sequence[Any],
        devices: tuple[jax.Device, ...],
        signature: Callable[[], str | None],
        compile_lowered: Callable[[Any, Outline], Any] = lambda lowered, _: lowered.compile(),
        options: Any = None,
        **shardings: Any,
    ) -> None:
        self.devices, self._compile_lowered = devices, compile_lowered
        self._compiled: Any = None
        self._trace = functools.partial(self._traced, function, specs, shardings)
        with compiling():
            # None if the cache is off.
            self._compiler = repr((compiler(devices), options, specs)) if cache_folder() and limit_bytes() else None
            named = self._compiler and signature()
            index = self._entry(named, "index") if named else None
            if index and (outline := _unpickled(index)):
                self.outline: Outline = outline
                self._pending = in_background(self._loaded)
                if outline.libraries:
                    start_lapack()
                return
            self._pending = in_background(self._loaded_or_compiled, self._trace())
            # A program that calls any other library is traced in every run, which starts that library.
            if index and self.outline.entry and self.outline.libraries <= {"lapack"}:
                _pickle(index, lambda: self.outline)

    @property
    def is_pending(self) -> bool:
        return self._compiled is None

    @property
    def compiled(self) -> Callable[..., list[jax.Array]]:
        """The function, which gives the leaves of its result. This waits until it is ready."""
        if self._compiled is None:
            with compiling():
                # An index may outlast the code that it leads to.
                self._compiled = self._pending.result() or self._loaded_or_compiled(self._trace())
        return self._compiled

    def _traced(self, function: Callable[..., Any], specs: Sequence[Any], shardings: dict[str, Any]) -> Any:
        structures = []

        def flat(*arguments: Any) -> list[Any]:
            leaves, structure = jax.tree.flatten(function(*arguments))
            structures.append(structure)
            return leaves

        # JAX's own cache goes by the name too, so it never holds a program that is kept here.
        flat.__name__ = function.__name__ if self._compiler is None else f"kept_{function.__name__}"
        # With unused arguments left out, two programs that read different ones would have the same text.
        lowered = jax.jit(flat, keep_unused=True, **shardings).lower(*specs)
        text, outputs = lowered.as_text(), [(out.shape, out.dtype) for out in lowered.out_info]
        # A call back into Python holds an address of this process.
        entry = self._entry(text, "program") if self._compiler and "callback" not in text else None
        self.outline = Outline(outputs, structures[0], outside_libraries(text), calls_batched_lapack(text), entry)
        return lowered

    def _entry(self, text: str, kind: str) -> str:
        return f"{hashlib.sha256(f'{self._compiler} {text}'.encode()).hexdigest()}.{kind}"

    def _loaded(self) -> Any:
        with contextlib.suppress(Exception):
            if self.outline.entry and (saved := _unpickled(self.outline.entry)):
                return serialize_executable.deserialize_and_load(
                    saved[0], saved[1], saved[2], self.devices[0].client, self.devices
                )
        return None

    def _loaded_or_compiled(self, lowered: Any) -> Any:
        if loaded := self._loaded():
            return loaded
        if self.outline.entry is None:
            return self._compile_lowered(lowered, self.outline)
        with outside_jax_cache() as can_keep:
            compiled = self._compile_lowered(lowered, self.outline)
        if can_keep:
            _pickle(self.outline.entry, lambda: serialized(compiled))
        return compiled


def _pickle(entry: str, content: Callable[[], Any]) -> None:
    """Whatever JAX or a backend cannot save is compiled in each run."""
    with contextlib.suppress(Exception):
        write_entry(entry, pickle.dumps(content()))


def _unpickled(entry: str) -> Any:
    with contextlib.suppress(Exception):
        return (content := read_entry(entry)) and pickle.loads(content)
    return None
