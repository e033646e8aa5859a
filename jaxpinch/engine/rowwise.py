"""Batch and differentiate a function whose loops run for as long as its data needs.

JAX would make every member of a batch wait for the slowest, and cannot differentiate such a loop in reverse.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .devices import on_cpu

Function = Callable[[Any, Any, Any], Any]
ROWS_AT_ONCE = 2**15
"""They fill an accelerator, and more would only take memory."""


def rowwise(function: Function) -> Function:
    """For `function(scene, settings, rows)`, where row i of each result depends on no row but i.

    The leaves of `rows` are vectors, and the results are real. `settings` must not sway the loops. A derivative costs
    one forward pass for each leaf of `rows`, and for each other number, that it is taken in.
    """
    call = jax.custom_jvp(_batched(function))

    def with_tangents(primals: PyTree, tangents: PyTree) -> PyTree:
        leaves = jax.tree.leaves(tangents)
        moving = [index for index, leaf in enumerate(leaves) if not isinstance(leaf, SymbolicZero)]
        first_row = len(jax.tree.leaves(primals[:2]))
        shapes = {index: () if index >= first_row else leaves[index].shape for index in moving}
        jacobians = _batched(functools.partial(_jacobians, function, shapes))(*primals)

        def tangent(by_leaf: dict[int, Array]) -> Array:
            def term(index: int, jacobian: Array) -> Array:
                if index >= first_row:
                    return jacobian * leaves[index].reshape(-1, *[1] * (jacobian.ndim - 1))
                return jnp.tensordot(jacobian, leaves[index], leaves[index].ndim, precision="highest")

            return functools.reduce(jnp.add, itertools.starmap(term, by_leaf.items()))

        results = call(*primals)
        return results, jax.tree.map(lambda _, by_leaf: tangent(by_leaf), results, jacobians)

    call.defjvp(with_tangents, symbolic_zeros=True)
    return call


def _jacobians(function: Function, shapes: dict[int, tuple[int, ...]], *arguments: PyTree) -> PyTree:
    """For each result, its slopes in each leaf of `shapes`, along last axes. All entries of a row move together."""
    leaves, structure = jax.tree.flatten(arguments)
    zero, unravel = ravel_pytree({index: jnp.zeros(shape) for index, shape in shapes.items()})

    def moved(step: Array) -> PyTree:
        steps = unravel(step)
        return function(
            *jax.tree.unflatten(structure, [x + steps[i] if i in steps else x for i, x in enumerate(leaves)])
        )

    def by_leaf(slopes: Array) -> dict[int, Array]:
        return {index: jnp.moveaxis(slopes, 0, -1)[..., at] for index, at in places.items()}

    places = jax.tree.map(lambda at: at.astype(int), unravel(jnp.arange(len(zero), dtype=zero.dtype)))
    slopes = jax.lax.map(lambda i: jax.jvp(moved, (zero,), (zero.at[i].set(1),))[1], jnp.arange(len(zero)))
    return jax.tree.map(by_leaf, slopes)


def side_by_side(function: Callable[[PyTree], PyTree], items: PyTree, most: int) -> PyTree:
    """Map over a first axis: one at a time on a CPU, and up to `most` at once elsewhere."""
    if on_cpu():
        return jax.lax.map(function, items)
    count = len(jax.tree.leaves(items)[0])
    if (turns := -(-count // max(most, 1))) == 1:
        return jax.vmap(function)(items)
    groups = jax.tree.map(lambda leaf: jnp.resize(leaf, (turns, -(-count // turns), *leaf.shape[1:])), items)
    return jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2)[:count], jax.lax.map(jax.vmap(function), groups))


def _batched(function: Function) -> Function:
    """More rows join the others, more settings share the loops, and more scenes go `side_by_side`."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, is_mapped: PyTree, scene: PyTree, settings: PyTree, rows: PyTree) -> PyTree:
        by_scene, by_settings, by_rows = (any(jax.tree.leaves(flags)) for flags in is_mapped)
        arguments, flags = (scene, settings, rows), tuple(is_mapped)
        if by_scene or (by_settings and by_rows):

            def one(index: Array) -> PyTree:
                picked = jax.tree.map(lambda leaf, mapped: leaf[index] if mapped else leaf, arguments, flags)
                return (wrapped if on_cpu() else function)(*picked)

            results = side_by_side(one, jnp.arange(size), ROWS_AT_ONCE // jax.tree.leaves(rows)[0].shape[-1])
        elif by_settings:
            axes = (None, jax.tree.map(lambda mapped: 0 if mapped else None, flags[1]), None)
            results = _batched(jax.vmap(function, axes, out_axes=1))(*arguments)
            results = jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), results)
        else:
            rows = jax.tree.map(lambda leaf, mapped: leaf.ravel() if mapped else jnp.tile(leaf, size), rows, flags[2])
            results = jax.tree.map(lambda leaf: leaf.reshape(size, -1, *leaf.shape[1:]), wrapped(scene, settings, rows))
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
