"""The compiled program for one chunk of drops, and the time that compiling takes."""

import contextlib
import functools
import gc
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .arithmetic import Index
from .devices import count_cores, on_cpu, present_device
from .jax_internals import calls_batched_lapack, compile_for_cpu
from .own_code import Conduct, conduct_for, watching
from .settings import jax_settings

MOST_COPIED_NUMBERS = 64
OneDrop = Callable[[Any, Any], Any]

PATIENCE_S = 5.0
"""Spells of compiling that follow each other count as one."""
GAP_S = 1.0
_clock = threading.local()
_logger = logging.getLogger("jaxpinch")


def stays_single(leaf: Any) -> bool:
    """A large row that all drops share, such as a floor plan, is not copied for each."""
    return leaf.shape[0] == 1 and math.prod(leaf.shape) > MOST_COPIED_NUMBERS


def over_chunk(one_drop: OneDrop, shared: PyTree, rows: PyTree, size: int) -> PyTree:
    axes = jax.tree.map(lambda leaf: None if stays_single(leaf) else 0, rows)
    rows = jax.tree.map(lambda leaf: leaf[0] if stays_single(leaf) else leaf, rows)
    return jax.vmap(one_drop, in_axes=(None, axes), axis_size=size)(shared, rows)


def cut(leaf: Any, start: Index, count: int) -> Any:
    """These rows of a NumPy or JAX array. Past its end they begin again, so that spare lanes do ordinary work."""
    if stays_single(leaf) or (isinstance(start, int) and start == 0 and count == len(leaf)):
        return leaf
    if isinstance(leaf, np.ndarray):
        fits = start + count <= len(leaf)
        return leaf[start : start + count] if fits else leaf[(start + np.arange(count)) % len(leaf)]
    if len(leaf) == 1:
        return jnp.broadcast_to(leaf, (count, *leaf.shape[1:]))
    return leaf.at[(start + jnp.arange(count)) % len(leaf)].get(mode="promise_in_bounds")


class Program(NamedTuple):
    """`run(rows)` gives the leaves of a chunk's result. `lanes` is how many chunks a CPU may run at once."""

    run: Callable[..., list[jax.Array]]
    outputs: list[jax.ShapeDtypeStruct]
    structure: PyTreeDef
    lanes: int


def program_for(
    one_drop: OneDrop, structure: PyTreeDef, shared: list[PyTree], rows: list[PyTree], chunk: int
) -> Program:
    """For the leaves of a pair of what is shared and the rows. It runs on the present device.

    Each argument costs tens of microseconds a call, so plain numbers travel in one array.
    """
    numbers = np.array([leaf for leaf in shared if type(leaf) is float], jax.dtypes.canonicalize_dtype(float))
    arrays = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in shared if type(leaf) is not float]
    kinds = (
        tuple(type(leaf) is float for leaf in shared),
        tuple((leaf.shape, leaf.dtype) for leaf in (numbers, *arrays)),
        tuple((leaf.shape if stays_single(leaf) else (chunk, *leaf.shape[1:]), leaf.dtype) for leaf in rows),
    )
    key = (one_drop, structure, kinds, chunk)
    program = _compiled(*key, conduct_for(key), present_device(), on_cpu(), jax_settings())
    return program._replace(run=functools.partial(program.run, [numbers, *arrays]))


# A program takes hundreds of memory maps, and XLA crashes once Linux has given a process its 65,530.
@functools.lru_cache(maxsize=128)
def _compiled(
    one_drop: OneDrop, structure: PyTreeDef, kinds: Any, chunk: int, conduct: Conduct, *_also: object
) -> Program:
    structures = []

    def program(packed: list[PyTree], rows: list[PyTree]) -> list[PyTree]:
        numbers, arrays = iter(packed[0]), iter(packed[1:])
        leaves = [next(numbers if is_number else arrays) for is_number in kinds[0]]
        shared, per_drop = structure.unflatten(leaves + rows)
        with watching(conduct, (shared, per_drop)):
            results, shape = jax.tree.flatten(over_chunk(one_drop, shared, per_drop, chunk))
        structures.append(shape)
        return results

    program.__name__ = one_drop.__name__
    canonical = functools.partial(jax.dtypes.canonicalize_dtype, allow_extended_dtype=True)
    specs = ([jax.ShapeDtypeStruct(shape, canonical(dtype)) for shape, dtype in part] for part in kinds[1:])
    with compiling():
        lowered = jax.jit(program).lower(*specs)
        lanes = count_cores() if on_cpu() and not calls_batched_lapack(lowered.as_text()) else 1
        compiled = compile_for_cpu(lowered, chunk > 1 and lanes > 1) if on_cpu() else lowered.compile()
    return Program(compiled, lowered.out_info, structures[0], lanes)


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Around any tracing, loading or wait for the compiler."""
    began = time.perf_counter()
    zero = began - compile_seconds()
    if began - getattr(_clock, "ended", -GAP_S) >= GAP_S:
        _clock.notice_at = began + PATIENCE_S
    notice = threading.Timer(_clock.notice_at - began, _logger.warning, ["jaxpinch: compiling for these sizes ..."])
    notice.daemon = True
    if _clock.notice_at >= began:
        notice.start()
    # Tracing makes millions of objects that all stay alive, so collecting among them only takes time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
        notice.cancel()
        _clock.ended = time.perf_counter()
        _clock.seconds = _clock.ended - zero


def compile_seconds() -> float:
    """The time that this thread has spent so."""
    return getattr(_clock, "seconds", 0.0)
