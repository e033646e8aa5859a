"""Loops: `lax`'s, made to work inside a caller's `shard_map`, and one that runs until a drop is done.

There a value's type says whether it differs between devices, and a loop that starts from constants would change type.

A vmapped `while_loop` works on all drops until the slowest ends, and cannot be
differentiated in reverse. `iterate` means the same as that loop and has neither fault.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int, PyTree

from .arithmetic import Index, select
from .devices import on_cpu
from .jax_internals import in_single_kernel, varying_axes
from .own_code import fresh_jit

State = TypeVar("State")

CPU_TILE = 64
"""Drops advanced together on a CPU, where the working set must fit the cache."""
ACCELERATOR_TILES = (1024, 2**16)
"""The fewest and the most on an accelerator. Fewer take no less time, and the most fill it."""
TILES_A_BATCH = 8
"""A batch's slowest drops run on alone for long, and a narrower tile wastes less on its idle lanes."""


def fori_loop(lower: Index, upper: Index, body: Callable[[PyTree, PyTree], PyTree], start: PyTree) -> PyTree:
    return jax.lax.fori_loop(lower, upper, body, _typed(start, lambda: (upper, body(jnp.asarray(lower), start))))


def while_loop(goes_on: Callable[[PyTree], PyTree], body: Callable[[PyTree], PyTree], start: PyTree) -> PyTree:
    return jax.lax.while_loop(goes_on, body, _typed(start, lambda: (goes_on(start), body(start))))


def scan(body: Callable[[PyTree, PyTree], PyTree], start: PyTree, inputs: PyTree = None, **options: PyTree) -> PyTree:
    def first_step() -> PyTree:
        return body(start, jax.tree.map(lambda leaf: leaf[0] if len(leaf) else leaf.sum(axis=0), inputs))[0]

    return jax.lax.scan(body, _typed(start, first_step), inputs, **options)


def _typed(start: PyTree, first_step: Callable[[], PyTree]) -> PyTree:
    if not (manual := jax.sharding.get_abstract_mesh().manual_axes):
        return start
    axes = varying_axes(start)
    if len(axes) < len(manual):
        axes |= varying_axes(jax.make_jaxpr(first_step)().out_avals)
    if not axes:
        return start
    return jax.tree.map(lambda leaf: jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying"), start)


def iterate(
    advance: Callable[[PyTree, State], State],
    constants: PyTree,
    state: State,
    *,
    max_rounds: int,
    cpu_tile: int = CPU_TILE,
    as_one_kernel: bool = False,
) -> State:
    """Repeat `state = advance(constants, state)` until `state.done`, which must come within `max_rounds`.

    `advance` handles one drop, and must get every traced value through its arguments. The state is a named tuple.
    `as_one_kernel` suits an `advance` of many small operations, with no sort, scatter or matrix product.
    """
    # Jitted so that it is traced once, however many vmaps are around it.
    advance_tile = _one_kernel(advance) if as_one_kernel and on_cpu() else jax.jit(jax.vmap(advance))

    @merge_batch_axes
    def drain_all(constants: PyTree, states: PyTree) -> PyTree:
        if max_rounds == 1 and not on_cpu():
            return jax.vmap(select)(states.done, states, advance_tile(constants, states))
        return drain(advance_tile, min(cpu_tile, len(states.done)), constants, states)

    @jax.custom_jvp
    def run(constants: PyTree, state: State) -> State:
        batch_of_one = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], (constants, state))
        return jax.tree.map(lambda leaf: leaf[0], drain_all(*batch_of_one))

    @run.defjvp
    def _(primals: PyTree, tangents: PyTree) -> PyTree:
        return jax.jvp(functools.partial(_replay, advance, max_rounds), primals, tangents)

    return run(constants, state)


@functools.lru_cache(maxsize=32)
def _one_kernel(advance: Callable[..., PyTree]) -> Callable[..., PyTree]:
    advance_tile = fresh_jit(jax.vmap(advance))

    def hinted(constants: PyTree, states: PyTree) -> PyTree:
        states = advance_tile(constants, states)
        # Tagging one output tags the call that made it.
        return states._replace(done=in_single_kernel(states.done))

    return hinted


def merge_batch_axes(batched: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Make `vmap` lengthen the function's one batch axis instead of adding another."""
    merged = custom_vmap(batched)

    @merged.def_vmap
    def _(size: int, is_mapped: PyTree, *operands: PyTree) -> PyTree:
        def merge(leaf: Array, mapped: bool) -> Array:
            return jax.lax.collapse(leaf if mapped else jax.lax.broadcast(leaf, (size,)), 0, 2)

        result = merged(*jax.tree.map(merge, list(operands), list(is_mapped)))
        result = jax.tree.map(lambda x: x.reshape(size, x.shape[0] // size, *x.shape[1:]), result)
        return result, jax.tree.map(lambda _: True, result)

    return merged


class _Queue(NamedTuple):
    rows: Int[Array, " n"]
    head: Int[Array, ""]
    length: Int[Array, ""]


def drain(advance_tile: Callable[..., PyTree], cpu_tile: int, constants: PyTree, states: PyTree) -> PyTree:
    """Keep the unfinished rows in a circular queue: pop a tile, advance it, push back the rest.

    If there are more states than rows of constants, those repeat.
    """
    size = states.done.shape[0]
    lanes = jnp.arange(cpu_tile if on_cpu() else _accelerator_tile(size), dtype=jnp.int32)

    def push(queue: _Queue, rows: Int[Array, " lanes"], unfinished: Bool[Array, " lanes"]) -> _Queue:
        ranks = jnp.cumsum(unfinished, dtype=jnp.int32)
        slots = jnp.where(unfinished, (queue.head + queue.length + ranks - 1) % size, size)
        return _Queue(queue.rows.at[slots].set(rows, mode="drop"), queue.head, queue.length + ranks[-1])

    def rows_of(values: Array, rows: Int[Array, " lanes"]) -> Array:
        return values.at[jax.lax.rem(rows, jnp.int32(len(values)))].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )

    def one_tile(carry: tuple[_Queue, PyTree]) -> tuple[_Queue, Any]:
        queue, states = carry
        # Spare lanes point out of range, so they are read as some other row and never written.
        rows = jnp.where(lanes < queue.length, queue.rows[(queue.head + lanes) % size], size)
        advanced = advance_tile(*jax.tree.map(lambda x: rows_of(x, rows), (constants, states)))
        states = jax.tree.map(lambda x, new: x.at[rows].set(new, mode="drop"), states, advanced)
        popped = jnp.minimum(queue.length, len(lanes))
        queue = _Queue(queue.rows, (queue.head + popped) % size, queue.length - popped)
        return push(queue, rows, (rows < size) & ~advanced.done), states

    empty = _Queue(jnp.zeros(size, jnp.int32), jnp.int32(0), jnp.int32(0))
    queue = push(empty, jnp.arange(size, dtype=jnp.int32), ~states.done)
    return while_loop(lambda carry: carry[0].length > 0, one_tile, (queue, states))[1]


def _accelerator_tile(size: int) -> int:
    return min(size, max(ACCELERATOR_TILES[0], size // TILES_A_BATCH), ACCELERATOR_TILES[1])


def _replay(advance: Callable[..., PyTree], max_rounds: int, constants: PyTree, state: PyTree) -> PyTree:
    """The same rounds as a `scan`, which JAX can differentiate."""

    @jax.checkpoint
    def one_round(state: PyTree, _: None) -> tuple[PyTree, None]:
        def work() -> PyTree:
            return select(state.done, state, advance(constants, state))

        return jax.lax.cond(in_every_drop(state.done), lambda: state, work), None

    return scan(one_round, state, length=max_rounds)[0]


@custom_vmap
def in_every_drop(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """One answer for a whole `vmap`, so that a `cond` on it stays a branch."""
    return flag.all()


in_every_drop.def_vmap(lambda _size, _is_mapped, flag: (in_every_drop(flag), False))


@custom_vmap
def most_in_any_drop(count: Int[Array, "..."]) -> Int[Array, ""]:
    """The same for a loop's count of turns, where a spare turn changes nothing."""
    return count.max()


most_in_any_drop.def_vmap(lambda _size, _is_mapped, count: (most_in_any_drop(count), False))


class Best(NamedTuple):
    """Until it has seen a merit, `option` only stands in."""

    option: PyTree
    merit: PyTree = -jnp.inf

    def among(self, options: PyTree, merits: Float[Array, " options"]) -> "Best":
        """The best of itself and `options`, which lie along a first axis. Ties go to the first; NaN never wins."""
        merits = jnp.where(jnp.isnan(merits), -jnp.inf, merits)
        winner = jax.tree.map(lambda leaf: leaf[merits.argmax()], options)
        return select(merits.max() > self.merit, Best(winner, merits.max()), self)
