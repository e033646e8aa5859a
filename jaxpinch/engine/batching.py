"""The one place where a function of one drop becomes a function of many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpinch.engine import checks
from jaxpinch.engine.chunks import chunk_program, over_chunk, stays_single
from jaxpinch.engine.devices import chunk_drops, concurrent_chunks, run_in_threads
from jaxpinch.engine.jax_internals import is_debugging, is_transformed
from jaxpinch.engine.programs import Program
from jaxpinch.engine.snapshots import fresh_jit, own_code_of
from jaxpinch.engine.versions import jax_settings
from jaxpinch.errors import InputError

MOST_TAKEN_SINGLY = 4
SMALLEST_CHUNK = 128
FEWEST_FULL_CHUNKS = 4
"""A smaller batch is cut finer, so that padding wastes little and no core stands idle."""
MAX_BYTES_PER_DROP = 16 * 2**30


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
        meanwhile: If there is compiling to wait for, it is called with the shapes of a chunk's result, to start more.
        only_compile: Start on the program, and return nothing.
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
    if not transformed and is_debugging():
        return None if only_compile else _map_singly(one_drop, shared, per_drop, size, inspect)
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
    if transformed and only_compile:
        return None
    if transformed:
        return _map_traced(*jax.tree.unflatten(structure, leaves), one_drop=one_drop, size=size, chunk=chunk)
    packed, rows, kinds = _arguments(leaves[:num_shared], leaves[num_shared:], chunk * len(devices), devices)
    program = chunk_program(one_drop, devices, chunk, structure, kinds, jax_settings(), own_code_of(structure))
    if meanwhile is not None and program.is_pending:
        meanwhile(program.outline.structure.unflatten(jax.ShapeDtypeStruct(*out) for out in program.outline.outputs))
    return None if only_compile else _map_concrete(program, packed, rows, size, chunk * len(devices), inspect)


def _chunk_for_few(size: int) -> int:
    """One of a few sizes, so that a new batch size seldom compiles anew."""
    if size <= MOST_TAKEN_SINGLY:
        return 1
    chunk = SMALLEST_CHUNK
    while 16 * chunk <= size:
        chunk *= 16
    return chunk


@functools.partial(fresh_jit, static_argnames=("one_drop", "size", "chunk"))
def _map_traced(shared: Any, per_drop: Any, *, one_drop: Callable[..., Any], size: int, chunk: int) -> Any:
    """Under a caller's transformation, the loop over chunks is part of the program."""

    def run(start: Any) -> Any:
        def cut(leaf: Any) -> Any:
            return leaf if stays_single(leaf) else jnp.take(leaf, start + jnp.arange(chunk), axis=0, mode="clip")

        return over_chunk(one_drop, (), shared, jax.tree.map(cut, per_drop), chunk)

    if size == chunk:
        return run(0)
    chunks = jax.lax.map(jax.checkpoint(run), jnp.arange(0, size, chunk))
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:size], chunks)


def _map_singly(one_drop: Callable[..., Any], shared: Any, per_drop: Any, size: int, inspect: Any) -> Any:
    """For debugging: one drop at a time through a plain `jit`, which JAX's switches act on."""
    run, shared = fresh_jit(one_drop), jax.tree.map(jnp.asarray, shared)
    rows = (jax.tree.map(lambda leaf, i=i: jnp.asarray(leaf[i % len(leaf)]), per_drop) for i in range(size))
    results = jax.tree.map(lambda *leaves: jnp.stack(leaves), *(run(shared, row) for row in rows))
    if inspect is not None:
        inspect(results)
    return results


def _arguments(shared: list[Any], per_drop: list[Any], step: int, devices: tuple[jax.Device, ...]) -> Any:
    """What all chunks share, the rows on the host, and the shapes and types of both in a call."""
    rows = list(map(np.asarray, per_drop))
    shared = [leaf if type(leaf) is float or _is_usable(leaf, devices) else _on_host(leaf) for leaf in shared]
    numbers = np.array([leaf for leaf in shared if type(leaf) is float], jax.dtypes.canonicalize_dtype(float))
    kinds = (
        tuple(None if type(leaf) is float else (leaf.shape, leaf.dtype) for leaf in shared),
        tuple((leaf.shape if stays_single(leaf) else (step, *leaf.shape[1:]), leaf.dtype) for leaf in rows),
    )
    return (numbers, [leaf for leaf in shared if type(leaf) is not float]), rows, kinds


def _map_concrete(
    program: Program, packed: Any, rows: list[np.ndarray], size: int, step: int, inspect: Callable[[Any], None] | None
) -> Any:
    """Outside any transformation, threads feed chunks to one compiled program."""
    x64, compiled, structure = jax.config.read("jax_enable_x64"), program.compiled, program.outline.structure

    def cut(leaf: np.ndarray, start: int) -> np.ndarray:
        if stays_single(leaf):
            return leaf
        if start + step <= len(leaf):
            return leaf[start : start + step]
        return leaf[np.arange(start, start + step) % len(leaf)]

    if size == step and inspect is None and len(program.devices) == 1:
        return structure.unflatten(jax.block_until_ready(compiled(packed, [cut(leaf, 0) for leaf in rows])))
    results = [np.empty((size, *shape[1:]), dtype) for shape, dtype in program.outline.outputs]

    def run(start: int) -> None:
        # A new thread does not inherit the caller's `jax.enable_x64` block.
        with jax.enable_x64(x64):
            padded = compiled(packed, [cut(leaf, start) for leaf in rows])
        pieces = [np.asarray(piece)[: size - start] for piece in padded]
        if inspect is not None:
            inspect(structure.unflatten(pieces))
        for whole, piece in zip(results, pieces, strict=True):
            whole[start : start + step] = piece

    run_in_threads(run, range(0, size, step), concurrent_chunks(program.devices, program.outline.batches_lapack))
    return structure.unflatten(jax.device_put(results))


def _is_usable(leaf: Any, devices: tuple[jax.Device, ...]) -> bool:
    """An array that the caller has pinned to another device would be refused."""
    return isinstance(leaf, jax.Array) and (not leaf.committed or (len(devices) == 1 and leaf.devices() == {*devices}))


def _on_host(leaf: Any) -> Any:
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(
            jnp.asarray(np.asarray(jax.random.key_data(leaf))), impl=jax.random.key_impl(leaf)
        )
    return np.asarray(leaf)
