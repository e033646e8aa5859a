"""The one place where a function of one drop becomes a function of many.

A CPU is one JAX device however many cores it has, so there threads feed it cache-sized chunks.
"""

import contextlib
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxpinch.errors import InputError
from . import checks
from .arithmetic import Index
from .devices import chunk_drops, on_cpu
from .jax_internals import is_debugging, is_transformed
from .meshes import Spread, on_mesh, spread_of
from .own_code import fresh_jit
from .programs import OneDrop, Program, cut, over_chunk, program_for, stays_single
from .settings import setting

MAX_BYTES_PER_DROP = 16 * 2**30

MOST_TAKEN_SINGLY = 4
SMALLEST_CHUNK = 128
FEWEST_FULL_CHUNKS = 4


def map_drops(
    one_drop: OneDrop,
    shared: PyTree,
    per_drop: PyTree,
    *,
    bytes_per_drop: int,
    chunk_size: int | None = None,
    inspect: Callable[[PyTree], None] = lambda _: None,
) -> PyTree:
    """Stack `one_drop(shared, row)` over the rows of `per_drop`, where JAX would run a `jit` of these arguments.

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
    chunk_size = None if chunk_size is None else checks.count("chunk_size", chunk_size)
    leaves, structure = jax.tree.flatten((shared, per_drop))
    num_shared = jax.tree_util.treedef_children(structure)[0].num_leaves  # type: ignore[attr-defined]
    common, rows = leaves[:num_shared], leaves[num_shared:]
    size, spread, transformed = max(map(len, rows)), spread_of(common, rows), is_transformed(leaves)
    if not transformed and is_debugging():
        inspect(results := _map_singly(one_drop, shared, per_drop, size))
        return results
    if transformed or spread is not None:
        chunk = chunk_size or chunk_drops(bytes_per_drop)
        results = _map_in_one_program(shared, per_drop, one_drop=one_drop, size=size, chunk=chunk, spread=spread)
        if not transformed:
            inspect(results)
        return results

    home = next((leaf.sharding for leaf in rows + common if isinstance(leaf, jax.Array) and leaf.committed), None)
    with contextlib.nullcontext() if home is None else jax.default_device(*home.device_set):
        if home is not None:
            common, rows = (
                [jax.device_put(x, home) if isinstance(x, jax.Array) else x for x in xs] for xs in (common, rows)
            )
        fitted, run = (chunk_on_cores, run_on_cores) if on_cpu() else (_chunk_on_device, _run_on_device)
        chunk = fitted(size, chunk_drops(bytes_per_drop)) if chunk_size is None else min(chunk_size, size)
        program = program_for(one_drop, structure, common, rows, chunk)
        results = run(program, rows, size, chunk, lambda part: inspect(program.structure.unflatten(part)))
    return program.structure.unflatten(results if home is None else jax.device_put(results, home))


def _chunk_on_device(size: int, most: int) -> int:
    """All drops at once if they fit, rounded up so that a new count seldom compiles."""
    return min(1 << (size - 1).bit_length(), most)


def _run_on_device(
    program: Program, rows: list[PyTree], size: int, chunk: int, inspect: Callable[[PyTree], None]
) -> PyTree:
    """Nothing here waits for the device, or fetches from it."""
    pieces = []
    for start in range(0, size, chunk):
        to_cut = [isinstance(leaf, jax.Array) and not stays_single(leaf) and len(leaf) != chunk for leaf in rows]
        on_device = [leaf for leaf, is_cut in zip(rows, to_cut, strict=True) if is_cut]
        ready = iter(_cut_all(on_device, np.int32(start), chunk) if on_device else ())
        part = [next(ready) if is_cut else cut(leaf, start, chunk) for leaf, is_cut in zip(rows, to_cut, strict=True)]
        pieces.append(program.run(part))
        inspect(pieces[-1])
    return pieces[0] if size == chunk else _joined(pieces, size)


@functools.partial(jax.jit, static_argnums=2)
def _cut_all(leaves: list[PyTree], start: Index, count: int) -> list[PyTree]:
    return [cut(leaf, start, count) for leaf in leaves]


@functools.partial(jax.jit, static_argnums=1)
def _joined(pieces: list[list[PyTree]], size: int) -> list[PyTree]:
    return [jnp.concatenate(parts)[:size] for parts in zip(*pieces, strict=True)]


@functools.partial(fresh_jit, static_argnames=("one_drop", "size", "chunk", "spread"))
def _map_in_one_program(
    shared: PyTree, per_drop: PyTree, *, one_drop: OneDrop, size: int, chunk: int, spread: Spread | None
) -> PyTree:
    """Under a caller's transformation or on a mesh, the loop over chunks is part of the program."""

    def in_chunks(shared: PyTree, rows: PyTree, size: int) -> PyTree:
        count = -(-size // chunk)
        even = -(-size // count)  # Even chunks waste nothing.

        def run(start: Index) -> PyTree:
            return over_chunk(one_drop, shared, jax.tree.map(lambda leaf: cut(leaf, start, even), rows), even)

        if count == 1:
            return run(0)
        chunks = jax.lax.map(jax.checkpoint(run), even * jnp.arange(count))
        return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:size], chunks)

    return in_chunks(shared, per_drop, size) if spread is None else on_mesh(in_chunks, spread, shared, per_drop, size)


def _map_singly(one_drop: OneDrop, shared: PyTree, per_drop: PyTree, size: int) -> PyTree:
    """For debugging: one drop at a time through a plain `jit`, which JAX's switches act on."""
    run, shared = fresh_jit(one_drop), jax.tree.map(jnp.asarray, shared)
    rows = (jax.tree.map(lambda leaf, i=i: jnp.asarray(leaf[i % len(leaf)]), per_drop) for i in range(size))
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(run(shared, row) for row in rows))


def chunk_on_cores(size: int, most: int) -> int:
    """A small batch is cut finer, so that no core stands idle, into one of a few sizes, so that it seldom compiles."""
    if size >= FEWEST_FULL_CHUNKS * most:
        return most
    chunk = 1 if size <= MOST_TAKEN_SINGLY else SMALLEST_CHUNK
    while 16 * chunk <= size:
        chunk *= 16
    return min(chunk, most)


def run_on_cores(
    program: Program, rows: list[PyTree], size: int, chunk: int, inspect: Callable[[PyTree], None]
) -> list[PyTree]:
    rows, x64 = list(map(np.asarray, rows)), setting("jax_enable_x64")
    if size == chunk:
        inspect(whole := jax.block_until_ready(program.run([cut(leaf, 0, chunk) for leaf in rows])))
        return whole
    results = [np.empty((size, *output.shape[1:]), output.dtype) for output in program.outputs]

    def run(start: int) -> None:
        # A new thread does not inherit the caller's `jax.enable_x64` block.
        with jax.enable_x64(x64):
            padded = program.run([cut(leaf, start, chunk) for leaf in rows])
        inspect(pieces := [np.asarray(piece)[: size - start] for piece in padded])
        for result, piece in zip(results, pieces, strict=True):
            result[start : start + chunk] = piece

    list(_pool(os.getpid(), program.lanes).map(run, range(0, size, chunk)))
    return jax.device_put(results)


@functools.cache
def _pool(_process: int, threads: int) -> ThreadPoolExecutor:
    """Starting a thread takes as long as a small batch does, so they are kept. A forked process needs its own."""
    return ThreadPoolExecutor(threads, thread_name_prefix="jaxpinch")
