"""A CPU's way of mapping. It is one JAX device however many cores it has, so threads feed it cache-sized chunks."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxpinch.engine.programs import Program, cut
from jaxpinch.engine.settings import setting

MOST_TAKEN_SINGLY = 4
SMALLEST_CHUNK = 128
FEWEST_FULL_CHUNKS = 4


def chunk_on_cores(size: int, most: int) -> int:
    """A small batch is cut finer, so that no core stands idle, into one of a few sizes, so that it seldom compiles."""
    if size >= FEWEST_FULL_CHUNKS * most:
        return most
    chunk = 1 if size <= MOST_TAKEN_SINGLY else SMALLEST_CHUNK
    while 16 * chunk <= size:
        chunk *= 16
    return min(chunk, most)


def run_on_cores(program: Program, rows: list[Any], size: int, chunk: int, inspect: Callable[[Any], None]) -> list[Any]:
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
