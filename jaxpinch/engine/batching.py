"""The one place where a function of one drop becomes a function of many."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpinch.engine import checks
from jaxpinch.engine.devices import chunk_drops, concurrent_chunks, run_in_threads
from jaxpinch.engine.jax_internals import calls_batched_lapack, compile_for, is_transformed
from jaxpinch.engine.snapshots import fresh_jit, own_code_of
from jaxpinch.engine.versions import jax_settings
from jaxpinch.errors import InputError

MOST_TAKEN_SINGLY = 4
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
    # One snapshot of a user's code serves the whole call, even if tracing that code changes its state.
    leaves, structure = jax.tree.flatten((shared, per_drop))
    num_shared = jax.tree_util.treedef_children(structure)[0].num_leaves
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
    return _map_concrete(one_drop, devices, size, chunk, structure, leaves[:num_shared], leaves[num_shared:], inspect)


def _chunk_for_few(size: int) -> int:
    """One of a few sizes, so that a new batch size seldom compiles anew."""
    if size <= MOST_TAKEN_SINGLY:
        return 1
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


@functools.partial(fresh_jit, static_argnames=("one_drop", "size", "chunk"))
def _map_traced(shared: Any, per_drop: Any, *, one_drop: Callable[..., Any], size: int, chunk: int) -> Any:
    """Under a caller's transformation, the loop over chunks is part of the program."""

    def run(start: Any) -> Any:
        part = jax.tree.map(lambda leaf: jnp.take(leaf, start + jnp.arange(chunk), axis=0, mode="clip"), per_drop)
        return jax.vmap(one_drop, in_axes=(None, 0))(shared, part)

    if size == chunk:
        return run(0)
    chunks = jax.lax.map(jax.checkpoint(run), jnp.arange(0, size, chunk))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:size], chunks)


@functools.lru_cache(maxsize=512)
def _compile(
    one_drop: Callable[..., Any], devices: tuple[jax.Device, ...], structure: Any, kinds: Any, *_also_depends_on: Any
) -> tuple[Any, bool]:
    """The program for one chunk, and whether it calls LAPACK on a batch.

    Each argument costs tens of microseconds a call, so plain numbers, whose kind is None, travel in one array.
    """

    def program(packed: Any, rows: list[Any]) -> Any:
        numbers, arrays = map(iter, packed)
        leaves = [next(numbers if kind is None else arrays) for kind in kinds[0]]
        return _over_chunk(one_drop, devices)(*structure.unflatten(leaves + rows))

    def specs(kinds: Any) -> list[Any]:
        canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
        return [jax.ShapeDtypeStruct(kind[0], canonical(kind[1])) for kind in kinds if kind is not None]

    program.__name__ = one_drop.__name__
    shardings: dict[str, Any] = {}
    if len(devices) > 1:
        mesh = Mesh(devices, ("drops",))
        shardings["in_shardings"] = (NamedSharding(mesh, _WHOLE), NamedSharding(mesh, _BY_DROP))
    started = time.perf_counter()
    packed = (*specs([((kinds[0].count(None),), float)]), specs(kinds[0]))
    lowered = jax.jit(program, **shardings).lower(packed, specs(kinds[1]))
    compiled = compile_for(lowered, devices[0])
    _clock.seconds = compile_seconds() + time.perf_counter() - started
    return compiled, calls_batched_lapack(lowered.as_text())


def compile_seconds() -> float:
    """The time this thread has spent compiling for `map_drops`."""
    return getattr(_clock, "seconds", 0.0)


def _map_concrete(
    one_drop: Callable[..., Any],
    devices: tuple[jax.Device, ...],
    size: int,
    chunk: int,
    structure: Any,
    shared: list[Any],
    per_drop: list[Any],
    inspect: Callable[[Any], None] | None,
) -> Any:
    """Outside any transformation, threads feed chunks to one compiled program."""
    step, on_host = chunk * len(devices), list(map(np.asarray, per_drop))
    shared = [leaf if type(leaf) is float or _is_usable(leaf, devices) else _on_host(leaf) for leaf in shared]
    numbers = np.array([leaf for leaf in shared if type(leaf) is float], jax.dtypes.canonicalize_dtype(float))
    packed = (numbers, [leaf for leaf in shared if type(leaf) is not float])
    kinds = (
        tuple(None if type(leaf) is float else (leaf.shape, leaf.dtype) for leaf in shared),
        tuple(((step, *leaf.shape[1:]), leaf.dtype) for leaf in on_host),
    )
    x64 = jax.config.read("jax_enable_x64")
    compiled, calls_lapack = _compile(one_drop, devices, structure, kinds, jax_settings(), own_code_of(structure))
    outputs, result_structure = jax.tree.flatten(compiled.out_info)
    results = [np.empty((size, *out.shape[1:]), out.dtype) for out in outputs]

    def cut(leaf: np.ndarray, start: int) -> np.ndarray:
        if start + step <= len(leaf):
            return leaf[start : start + step]
        return leaf[np.arange(start, start + step) % len(leaf)]

    def run(start: int) -> None:
        # A new thread does not inherit the caller's `jax.enable_x64` block.
        with jax.enable_x64(x64):
            pieces = jax.tree.leaves(compiled(packed, [cut(leaf, start) for leaf in on_host]))
        pieces = [np.asarray(piece)[: size - start] for piece in pieces]
        if inspect is not None:
            inspect(jax.tree.unflatten(result_structure, pieces))
        for whole, piece in zip(results, pieces, strict=True):
            whole[start : start + step] = piece

    run_in_threads(run, range(0, size, step), concurrent_chunks(devices, calls_lapack))
    return jax.tree.unflatten(result_structure, jax.device_put(results))


def _is_usable(leaf: Any, devices: tuple[jax.Device, ...]) -> bool:
    """An array that the caller has pinned to another device would be refused."""
    return isinstance(leaf, jax.Array) and (not leaf.committed or (len(devices) == 1 and leaf.devices() == {*devices}))


def _on_host(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(
            jnp.asarray(np.asarray(jax.random.key_data(leaf))), impl=jax.random.key_impl(leaf)
        )
    return np.asarray(leaf)
