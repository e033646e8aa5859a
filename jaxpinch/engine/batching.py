"""The one place where a function of one drop becomes a function of many."""

import functools
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpinch.engine import checks
from jaxpinch.engine.devices import chunk_drops, concurrent_chunks
from jaxpinch.engine.jax_internals import calls_batched_lapack, compile_for, is_transformed
from jaxpinch.engine.snapshots import Snapshot, own_code_in
from jaxpinch.engine.versions import jax_settings
from jaxpinch.errors import InputError

SMALLEST_CHUNK = 128
FEWEST_FULL_CHUNKS = 4
"""A smaller batch is cut finer, so that padding wastes little and no core stands idle."""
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
) -> Any:
    """Stack `one_drop(shared, row)` over the rows of `per_drop`, in chunks, on all local devices.

    Args:
        one_drop: A module-level function; compiled code is cached on its identity.
        shared: A pytree that every drop sees.
        per_drop: A pytree whose leaves have a leading axis of n, or of 1 for a repeated row.
        bytes_per_drop: Rough working memory of one drop, which sets the chunk size.
        chunk_size: Overrides the drops that a device handles at a time.
        inspect: Sees each chunk's result, where results are concrete, and may raise.
    """
    if bytes_per_drop > MAX_BYTES_PER_DROP:
        raise InputError(
            f"one drop would need about {bytes_per_drop / 2**30:,.0f} GiB, and the limit is "
            f"{MAX_BYTES_PER_DROP // 2**30}; lower the counts or the method's effort"
        )
    size = max(leaf.shape[0] for leaf in jax.tree.leaves(per_drop))
    devices = jax.local_devices()
    share = -(-size // len(devices))
    transformed = is_transformed((shared, per_drop))
    if chunk_size is not None:
        chunk = min(checks.count("chunk_size", chunk_size), share)
    else:
        chunk = chunk_drops(bytes_per_drop, devices[0])
        if transformed:
            chunk = min(chunk, share)
        elif share < FEWEST_FULL_CHUNKS * chunk:
            chunk = min(chunk, _chunk_for_few(share))
    # One snapshot of a user's code serves the whole call, even if tracing that code changes its state.
    shared = jax.tree.map(lambda leaf: leaf, shared)
    if transformed:
        devices = devices if size > chunk else devices[:1]
        return _map_traced(one_drop, tuple(devices), size, chunk, own_code_in((shared, per_drop)), shared, per_drop)
    return _map_concrete(one_drop, devices, size, chunk, shared, per_drop, inspect)


def _chunk_for_few(size: int) -> int:
    """One of a few sizes, so that a new batch size seldom compiles anew."""
    chunk = SMALLEST_CHUNK
    while 16 * chunk <= size:
        chunk *= 16
    return chunk


def _over_chunk(one_drop: Callable[..., Any], devices: tuple[jax.Device, ...]) -> Callable[..., Any]:
    batched = jax.vmap(one_drop, in_axes=(None, 0))
    if len(devices) == 1:
        return batched
    mesh = Mesh(devices, ("drops",))
    return jax.shard_map(batched, mesh=mesh, in_specs=(_WHOLE, _BY_DROP), out_specs=_BY_DROP, check_vma=False)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3, 4))
def _map_traced(
    one_drop: Callable[..., Any],
    devices: tuple[jax.Device, ...],
    size: int,
    chunk: int,
    _own_code: Snapshot | None,
    shared: Any,
    per_drop: Any,
) -> Any:
    """Under a caller's transformation, the loop over chunks is part of the program."""
    step = chunk * len(devices)

    def run(start: Any) -> Any:
        rows = start + jnp.arange(step)
        part = jax.tree.map(lambda leaf: jnp.take(leaf, rows, axis=0, mode="clip"), per_drop)
        return _over_chunk(one_drop, devices)(shared, part)

    if size == step:
        return run(0)
    chunks = jax.lax.map(jax.checkpoint(run), jnp.arange(0, size, step))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:size], chunks)


@functools.lru_cache(maxsize=512)
def _compile(
    one_drop: Callable[..., Any], devices: tuple[jax.Device, ...], structure: Any, shapes: Any, *_also_depends_on: Any
) -> tuple[Any, bool]:
    """The program for one chunk, and whether it calls LAPACK on a batch."""
    shardings: dict[str, Any] = {}
    if len(devices) > 1:
        mesh = Mesh(devices, ("drops",))
        shardings["in_shardings"] = (NamedSharding(mesh, _WHOLE), NamedSharding(mesh, _BY_DROP))
    started = time.perf_counter()
    lowered = jax.jit(_over_chunk(one_drop, devices), **shardings).lower(*structure.unflatten(shapes))
    compiled = compile_for(lowered, devices[0])
    _clock.seconds = compile_seconds() + time.perf_counter() - started
    return compiled, calls_batched_lapack(lowered.as_text())


def compile_seconds() -> float:
    """The time this thread has spent compiling for `map_drops`."""
    return getattr(_clock, "seconds", 0.0)


def _map_concrete(
    one_drop: Callable[..., Any],
    devices: list[jax.Device],
    size: int,
    chunk: int,
    shared: Any,
    per_drop: Any,
    inspect: Callable[[Any], None] | None,
) -> Any:
    """Outside any transformation, threads feed chunks to one compiled program."""
    step = chunk * len(devices)
    on_host = jax.tree.map(np.asarray, per_drop)
    shared = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else np.asarray(leaf), shared)

    def rows_from(start: int) -> Any:
        def cut(leaf: np.ndarray) -> np.ndarray:
            if start + step <= len(leaf):
                return leaf[start : start + step]
            return leaf[np.minimum(np.arange(start, start + step), len(leaf) - 1)]

        return jax.tree.map(cut, on_host)

    leaves, structure = jax.tree.flatten((shared, rows_from(0)))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, jax.typeof(leaf).dtype) for leaf in leaves)
    x64, own_code = jax.config.read("jax_enable_x64"), own_code_in((shared, per_drop))
    compiled, calls_lapack = _compile(one_drop, tuple(devices), structure, shapes, jax_settings(), own_code)
    results = jax.tree.map(lambda out: np.empty((size, *out.shape[1:]), out.dtype), compiled.out_info)

    def run(start: int) -> None:
        # A new thread does not inherit the caller's `jax.enable_x64` block.
        with jax.enable_x64(x64):
            part = jax.tree.map(lambda leaf: np.asarray(leaf)[: size - start], compiled(shared, rows_from(start)))
        if inspect is not None:
            inspect(part)
        for whole, piece in zip(jax.tree.leaves(results), jax.tree.leaves(part), strict=True):
            whole[start : start + step] = piece

    if size <= step:
        run(0)
    else:
        pool = ThreadPoolExecutor(concurrent_chunks(devices, calls_lapack))
        try:
            list(pool.map(run, range(0, size, step)))
        finally:
            pool.shutdown(cancel_futures=True)
    return jax.device_put(results)
