"""Kernels that take many drops at once along the last axis of every array.

Vector units work along the last axis, and the axes of one drop are too short for them.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Bool, Float, PyTree

from .arithmetic import Flag
from .devices import on_cpu
from .jax_internals import in_single_kernel
from .loops import drain, merge_batch_axes

State = TypeVar("State")
Layout = tuple[PyTreeDef, tuple[tuple[tuple[int, ...], jnp.dtype], ...]]
"""Of one drop's arrays in a packed row."""


def drops_last(kernel: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function of one drop, with no derivative, from a kernel of many. Every `vmap` of it adds to their number."""

    @merge_batch_axes
    def batched(*rows: PyTree) -> PyTree:
        results = kernel(*jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), rows))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    def of_one_drop(*arguments: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[0], batched(*jax.tree.map(lambda x: jnp.asarray(x)[None], arguments)))

    return of_one_drop


def map_tiles(kernel: Callable[..., PyTree], *arguments: PyTree, tile: int, fuse: bool) -> PyTree:
    """`kernel(*arguments)`, on a CPU one tile at a time. It must be hashable, and `fuse` is as in `in_tiles`."""
    if not on_cpu():
        return kernel(*arguments)
    size = jax.tree.leaves(arguments)[0].shape[-1]

    def cut(leaf: Array) -> Array:
        padded = jnp.pad(leaf, [(0, 0)] * (leaf.ndim - 1) + [(0, -size % tile)])
        return jnp.moveaxis(padded.reshape(*leaf.shape[:-1], -1, tile), -2, 0)

    def one_tile(arguments: PyTree) -> PyTree:
        (first, *others), structure = jax.tree.flatten(_call(kernel, *arguments))
        return jax.tree.unflatten(structure, [in_single_kernel(first) if fuse else first, *others])

    results = jax.lax.map(one_tile, jax.tree.map(cut, arguments))
    return jax.tree.map(lambda leaf: jax.lax.collapse(jnp.moveaxis(leaf, 0, -2), leaf.ndim - 2)[..., :size], results)


@functools.partial(jax.jit, static_argnums=0)
def _call(kernel: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    return kernel(*arguments)


class _Rows(NamedTuple):
    values: Float[Array, "n width"]
    done: Bool[Array, " n"]


def in_tiles(
    advance: Callable[..., State],
    flag: Flag,
    constants: PyTree,
    state: State,
    *,
    tile: int,
    fuse: bool,
    all_at_once: bool = False,
) -> State:
    """Repeat `state = advance(flag, constants, state)` on tiles of the drops that are not yet `state.done`.

    Arrays are real, and `advance` must be hashable. If `state` has more drops than `constants`, those repeat. With
    `fuse`, `advance` becomes a single kernel, so it must keep to what `in_single_kernel` allows. `all_at_once` says
    that every drop needs exactly one turn, so that an accelerator needs no tiles.
    """
    if all_at_once and not on_cpu():
        return advance(flag, constants, state)
    known, layout = flag if isinstance(flag, bool) else None, _layout((jnp.asarray(flag)[None], constants, state))

    def advance_rows(constants: Array, rows: _Rows) -> _Rows:
        # One operand, so that none can be unused.
        packed = jnp.vstack([jnp.full(len(constants), flag, float), constants.T, rows.values.T])
        values, done = _advance_packed(advance, layout, known, packed)
        return _Rows(values.T, in_single_kernel(done) if fuse and on_cpu() else done)

    # All of a drop is one row, so that a tile is gathered and scattered in one operation rather than dozens.
    rows = drain(advance_rows, tile, _as_rows(constants), _Rows(_as_rows(state), state.done))  # type: ignore[attr-defined]
    return _unpack(_layout(state), rows.values.T)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _advance_packed(
    advance: Callable[..., PyTree], layout: Layout, known: bool | None, packed: Float[Array, "width T"]
) -> PyTree:
    flag, constants, state = _unpack(layout, packed)
    state = advance(flag[0] if known is None else known, constants, state)
    return _pack(state), state.done


def _layout(tree: PyTree) -> Layout:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape[:-1], leaf.dtype) for leaf in leaves)


def _pack(tree: PyTree) -> Float[Array, "width n"]:
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]).astype(float) for leaf in jax.tree.leaves(tree)])


def _as_rows(tree: PyTree) -> Float[Array, "n width"]:
    """`_pack(tree).T`, which XLA would copy once more, and inside any loop around it."""
    return jnp.hstack([leaf.reshape(-1, leaf.shape[-1]).astype(float).T for leaf in jax.tree.leaves(tree)])


def _unpack(layout: Layout, packed: Float[Array, "width n"]) -> PyTree:
    structure, kinds = layout
    parts = jax.lax.split(packed, [math.prod(shape) for shape, _ in kinds])
    return structure.unflatten(
        part.reshape(*shape, -1).astype(dtype) for part, (shape, dtype) in zip(parts, kinds, strict=True)
    )
