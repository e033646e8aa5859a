"""The one place where a function of one drop becomes a function of many."""

import contextlib
import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpinch.engine import checks
from jaxpinch.engine.devices import chunk_drops, concurrent_chunks, in_background, run_in_threads
from jaxpinch.engine.jax_internals import calls_batched_lapack, compile_for, is_transformed
from jaxpinch.engine.snapshots import fresh_jit, own_code_of
from jaxpinch.engine.versions import jax_settings
from jaxpinch.errors import InputError

MOST_TAKEN_SINGLY = 4
SMALLEST_CHUNK = 128
FEWEST_FULL_CHUNKS = 4
"""A smaller batch is cut finer, so that padding wastes little and no core stands idle."""
MOST_COPIED_NUMBERS = 64
MAX_BYTES_PER_DROP = 16 * 2**30
_BY_DROP, _WHOLE = PartitionSpec("drops"), PartitionSpec()

_clock = threading.local()


def map_drops(
    one_drop: Callable[[Any, Any], Any],
    shared: Any,
    per_drop: Any,
    *,
    bytes_per_drop: int,
    chunk_size: int | None = None,
    inspect: Callable[[Any], None] | None = None,
    meanwhile: Callable[[Any], None] | None = None,
    only_compile: bool = False,
) -> Any:
    """Stack `one_drop(shared, row)` over the rows of `per_drop`, in chunks, on all local devices.

    Args:
        one_drop: A module-level function; compiled code is cached on its identity.
        shared: A pytree that every drop sees.
        per_drop: A pytree whose leaves have a leading axis of n, or of 1 for a repeated row.
        bytes_per_drop: Rough working memory of one drop, which sets the chunk size.
        chunk_size: Overrides the drops that a device handles at a time.
        inspect: Sees each chunk's result, where results are concrete, and may raise.
        meanwhile: If there is compiling to wait for, it is called with the shapes of a chunk's result.
        only_compile: Get the program ready, and return nothing.
    """
    if bytes_per_drop > MAX_BYTES_PER_DROP:
        raise InputError(
            f"one drop would need about {bytes_per_drop / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_BYTES_PER_DROP // 2**30}; lower the counts or the method's effort"
        )
    # One snapshot of a user's code serves the whole call, even if tracing that code changes its state.
    leaves, structure = jax.tree.flatten((shared, per_drop))
    num_shared = jax.tree_util.treedef_children(structure)[0].num_leaves  # type: ignore[attr-defined]
    size = max(leaf.shape[0] for leaf in leaves[num_shared:])
    # Inside a caller's transformation, placing the data is the caller's business.
    transformed = is_transformed(leaves)
    devices = tuple(jax.local_devices()[: 1 if transformed or size <= MOST_TAKEN_SINGLY else None])
    share = -(-size // len(devices))
    if chunk_size is not None:
        chunk = min(checks.count("chunk_size", chunk_size), share)
    else:
        chunk = chunk_drops(bytes_per_drop, devices[0])
        if transformed:
            chunk = -(-size // -(-size // chunk))  # Even chunks waste nothing.
        elif share < FEWEST_FULL_CHUNKS * chunk:
            chunk = min(chunk, _chunk_for_few(size if size <= MOST_TAKEN_SINGLY else max(share, SMALLEST_CHUNK)))
    if transformed:
        return _map_traced(*jax.tree.unflatten(structure, leaves), one_drop=one_drop, size=size, chunk=chunk)
    packed, rows, kinds = _arguments(leaves[:num_shared], leaves[num_shared:], chunk * len(devices), devices)
    program = _lower(one_drop, devices, chunk, structure, kinds, jax_settings(), own_code_of(structure))
    program.get_ready(meanwhile)
    return None if only_compile else _map_concrete(program, packed, rows, size, chunk * len(devices), inspect)


def _chunk_for_few(size: int) -> int:
    """One of a few sizes, so that a new batch size seldom compiles anew."""
    if size <= MOST_TAKEN_SINGLY:
        return 1
    chunk = SMALLEST_CHUNK
    while 16 * chunk <= size:
        chunk *= 16
    return chunk


def _stays_single(leaf: Any) -> bool:
    """A large row that all drops share, such as a floor plan, is not copied for each."""
    return leaf.shape[0] == 1 and math.prod(leaf.shape) > MOST_COPIED_NUMBERS


def _over_chunk(
    one_drop: Callable[..., Any], devices: tuple[jax.Device, ...], shared: Any, rows: Any, size: int
) -> Any:
    axes = jax.tree.map(lambda leaf: None if _stays_single(leaf) else 0, rows)
    specs = jax.tree.map(lambda leaf: _WHOLE if _stays_single(leaf) else _BY_DROP, rows)
    rows = jax.tree.map(lambda leaf: leaf[0] if _stays_single(leaf) else leaf, rows)
    batched = jax.vmap(one_drop, in_axes=(None, axes), axis_size=size)
    if len(devices) > 1:
        mesh = Mesh(devices, ("drops",))
        batched = jax.shard_map(batched, mesh=mesh, in_specs=(_WHOLE, specs), out_specs=_BY_DROP, check_vma=False)
    return batched(shared, rows)


@functools.partial(fresh_jit, static_argnames=("one_drop", "size", "chunk"))
def _map_traced(shared: Any, per_drop: Any, *, one_drop: Callable[..., Any], size: int, chunk: int) -> Any:
    """Under a caller's transformation, the loop over chunks is part of the program."""

    def run(start: Any) -> Any:
        def cut(leaf: Any) -> Any:
            return leaf if _stays_single(leaf) else jnp.take(leaf, start + jnp.arange(chunk), axis=0, mode="clip")

        return _over_chunk(one_drop, (), shared, jax.tree.map(cut, per_drop), chunk)

    if size == chunk:
        return run(0)
    chunks = jax.lax.map(jax.checkpoint(run), jnp.arange(0, size, chunk))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:size], chunks)


class _Program:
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
def _lower(
    one_drop: Callable[..., Any],
    devices: tuple[jax.Device, ...],
    chunk: int,
    structure: Any,
    kinds: Any,
    *_also_depends_on: Any,
) -> _Program:
    """Each argument costs tens of microseconds a call, so plain numbers, whose kind is None, travel in one array."""

    def program(packed: Any, rows: list[Any]) -> Any:
        numbers, arrays = map(iter, packed)
        leaves = [next(numbers if kind is None else arrays) for kind in kinds[0]]
        shared, per_drop = structure.unflatten(leaves + rows)
        return _over_chunk(one_drop, devices, shared, per_drop, chunk)

    def specs(kinds: Any) -> list[Any]:
        canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
        return [jax.ShapeDtypeStruct(kind[0], canonical(kind[1])) for kind in kinds if kind is not None]

    program.__name__ = one_drop.__name__
    shardings: dict[str, Any] = {}
    if len(devices) > 1:
        mesh = Mesh(devices, ("drops",))
        by_row = [NamedSharding(mesh, _WHOLE if _stays_single(row) else _BY_DROP) for row in specs(kinds[1])]
        shardings["in_shardings"] = (NamedSharding(mesh, _WHOLE), by_row)
    packed = (*specs([((kinds[0].count(None),), float)]), specs(kinds[0]))
    with _on_the_clock():
        return _Program(jax.jit(program, **shardings).lower(packed, specs(kinds[1])), devices, chunk)


@contextlib.contextmanager
def _on_the_clock() -> Iterator[None]:
    zero = time.perf_counter() - compile_seconds()
    yield
    _clock.seconds = time.perf_counter() - zero


def compile_seconds() -> float:
    """The time this thread has spent compiling for `map_drops`."""
    return getattr(_clock, "seconds", 0.0)


def _arguments(shared: list[Any], per_drop: list[Any], step: int, devices: tuple[jax.Device, ...]) -> Any:
    """What all chunks share, the rows on the host, and the shapes and types of both in a call."""
    rows = list(map(np.asarray, per_drop))
    shared = [leaf if type(leaf) is float or _is_usable(leaf, devices) else _on_host(leaf) for leaf in shared]
    numbers = np.array([leaf for leaf in shared if type(leaf) is float], jax.dtypes.canonicalize_dtype(float))
    kinds = (
        tuple(None if type(leaf) is float else (leaf.shape, leaf.dtype) for leaf in shared),
        tuple((leaf.shape if _stays_single(leaf) else (step, *leaf.shape[1:]), leaf.dtype) for leaf in rows),
    )
    return (numbers, [leaf for leaf in shared if type(leaf) is not float]), rows, kinds


def _map_concrete(
    program: _Program, packed: Any, rows: list[np.ndarray], size: int, step: int, inspect: Callable[[Any], None] | None
) -> Any:
    """Outside any transformation, threads feed chunks to one compiled program."""
    x64 = jax.config.read("jax_enable_x64")

    def cut(leaf: np.ndarray, start: int) -> np.ndarray:
        if _stays_single(leaf):
            return leaf
        if start + step <= len(leaf):
            return leaf[start : start + step]
        return leaf[np.arange(start, start + step) % len(leaf)]

    if size == step and inspect is None and len(program.devices) == 1:
        return jax.block_until_ready(program.compiled(packed, [cut(leaf, 0) for leaf in rows]))
    results = [np.empty((size, *out.shape[1:]), out.dtype) for out in program.outputs]

    def run(start: int) -> None:
        # A new thread does not inherit the caller's `jax.enable_x64` block.
        with jax.enable_x64(x64):
            pieces = jax.tree.leaves(program.compiled(packed, [cut(leaf, start) for leaf in rows]))
        pieces = [np.asarray(piece)[: size - start] for piece in pieces]
        if inspect is not None:
            inspect(jax.tree.unflatten(program.structure, pieces))
        for whole, piece in zip(results, pieces, strict=True):
            whole[start : start + step] = piece

    run_in_threads(run, range(0, size, step), program.threads)
    return jax.tree.unflatten(program.structure, jax.device_put(results))


def _is_usable(leaf: Any, devices: tuple[jax.Device, ...]) -> bool:
    """An array that the caller has pinned to another device would be refused."""
    return isinstance(leaf, jax.Array) and (not leaf.committed or (len(devices) == 1 and leaf.devices() == {*devices}))


def _on_host(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(
            jnp.asarray(np.asarray(jax.random.key_data(leaf))), impl=jax.random.key_impl(leaf)
        )
    return np.asarray(leaf)
