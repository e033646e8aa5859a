"""The program for one chunk of drops."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpinch.engine.devices import concurrent_chunks
from jaxpinch.engine.jax_internals import CPU_OPTIONS, compile_for
from jaxpinch.engine.programs import Outline, Program
from jaxpinch.engine.signatures import signature

MOST_COPIED_NUMBERS = 64
_BY_DROP, _WHOLE = PartitionSpec("drops"), PartitionSpec()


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


# A program takes hundreds of memory maps, and XLA crashes once Linux has given a process its 65,530.
@functools.lru_cache(maxsize=128)
def chunk_program(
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

    def compile_lowered(lowered: Any, outline: Outline) -> Any:
        return compile_for(lowered, devices[0], chunk > 1 and concurrent_chunks(devices, outline.batches_lapack) > 1)

    program.__name__ = one_drop.__name__
    shardings: dict[str, Any] = {}
    if len(devices) > 1:
        mesh = Mesh(devices, ("drops",))
        by_row = [NamedSharding(mesh, _WHOLE if stays_single(row) else _BY_DROP) for row in specs(kinds[1])]
        shardings["in_shardings"] = (NamedSharding(mesh, _WHOLE), by_row)
    packed = (*specs([((kinds[0].count(None),), float)]), specs(kinds[0]))
    named = functools.partial(signature, one_drop, structure, over_chunk, chunk, [kind is None for kind in kinds[0]])
    options = (CPU_OPTIONS, chunk > 1, concurrent_chunks(devices, False))
    return Program(program, (packed, specs(kinds[1])), devices, named, compile_lowered, options, **shardings)
