"""The compiled program for one chunk of drops, and the time that compiling takes."""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpinch.engine.devices import concurrent_chunks, in_background
from jaxpinch.engine.jax_internals import calls_batched_lapack, compile_for

MOST_COPIED_NUMBERS = 64
_BY_DROP, _WHOLE = PartitionSpec("drops"), PartitionSpec()
_clock = threading.local()


def stays_single(leaf: Any) -> bool:
    """A large row that all drops share, such as a floor plan, is not copied for each."""
    return leaf.shape[0] == 1 and math.prod(leaf.shape) > MOST_COPIED_NUMBERS


def over_chunk(one_drop: Callable[..., Any], devices: tuple[jax.Device, ...], shared: Any, rows: Any, size: int) -> Any:
    axes = jax.tree.map(lambda leaf: None if stays_single(leaf) else 0, rows)
    specs = jax.tree.map(lambda leaf: _WHOLE if stays_single(leaf) else _BY_DROP, rows)
    rows = jax.tree.map(lambda leaf: leaf[0] if stays_single(leaf) else leaf, rows)
    batched = jax.vmap(one_drop, in_axes=(None, axes), axis_size=size)
    if len(devices) > 1:
        mesh = Mesh(devices, ("drops",))
        batched = jax.shard_map(batched, mesh=mesh, in_specs=(_WHOLE, specs), out_specs=_BY_DROP, check_vma=False)
    return batched(shared, rows)


class Program:
    """The program for one chunk."""

    def __init__(self, lowered: Any, devices: tuple[jax.Device, ...], chunk: int) -> None:
        self._lowered, self.devices = lowered, devices
        self.outputs, self.structure = jax.tree.flatten(lowered.out_info)
        self.threads = concurrent_chunks(devices, calls_batched_lapack(lowered.as_text()))
        self._on_one_core = chunk > 1 and self.threads > 1
        self.compiled: Any = None

    def get_ready(self, meanwhile: Callable[[Any], None] | None) -> None:
        """XLA compiles mostly on one core, which leaves another for `meanwhile`."""
        if (lowered := self._lowered) is None:
            return
        with _on_the_clock():
            if meanwhile is None:
                self.compiled = compile_for(lowered, self.devices[0], self._on_one_core)
            else:
                compiling = in_background(compile_for, lowered, self.devices[0], self._on_one_core)
                meanwhile(lowered.out_info)
                self.compiled = compiling.result()
        self._lowered = None


# A program takes hundreds of memory maps, and XLA crashes once Linux has given a process its 65,530.
@functools.lru_cache(maxsize=128)
def lowered_program(
    one_drop: Callable[..., Any],
    devices: tuple[jax.Device, ...],
    chunk: int,
    structure: Any,
    kinds: Any,
    *_also_depends_on: Any,
) -> Program:
    """Each argument costs tens of microseconds a call, so plain numbers, whose kind is None, travel in one array."""

    def program(packed: Any, rows: list[Any]) -> Any:
        numbers, arrays = map(iter, packed)
        leaves = [next(numbers if kind is None else arrays) for kind in kinds[0]]
        shared, per_drop = structure.unflatten(leaves + rows)
        return over_chunk(one_drop, devices, shared, per_drop, chunk)

    def specs(kinds: Any) -> list[Any]:
        canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
        return [jax.ShapeDtypeStruct(kind[0], canonical(kind[1])) for kind in kinds if kind is not None]

    program.__name__ = one_drop.__name__
    shardings: dict[str, Any] = {}
    if len(devices) > 1:
        mesh = Mesh(devices, ("drops",))
        by_row = [NamedSharding(mesh, _WHOLE if stays_single(row) else _BY_DROP) for row in specs(kinds[1])]
        shardings["in_shardings"] = (NamedSharding(mesh, _WHOLE), by_row)
    packed = (*specs([((kinds[0].count(None),), float)]), specs(kinds[0]))
    with _on_the_clock():
        return Program(jax.jit(program, **shardings).lower(packed, specs(kinds[1])), devices, chunk)


@contextlib.contextmanager
def _on_the_clock() -> Iterator[None]:
    zero = time.perf_counter() - compile_seconds()
    yield
    _clock.seconds = time.perf_counter() - zero


def compile_seconds() -> float:
    """The time this thread has spent compiling for `map_drops`."""
    return getattr(_clock, "seconds", 0.0)
