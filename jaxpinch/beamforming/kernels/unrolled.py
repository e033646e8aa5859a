"""Short vectors held as separate scalars.

Under `vmap` each scalar becomes a contiguous array over drops, which compilers turn into
full-width vector code. A (drops, 4) array gets no such treatment.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp


def each(function: Callable[..., Any], *operands: Any) -> Any:
    """Apply an elementwise function to arrays or to `Unrolled` vectors alike."""
    lengths = [len(operand.entries) for operand in operands if isinstance(operand, Unrolled)]
    if not lengths:
        return function(*operands)
    columns = [x.entries if isinstance(x, Unrolled) else (x,) * lengths[0] for x in operands]
    return Unrolled(tuple(map(function, *columns)))


def _operator(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    return lambda self, other: each(function, self, other)


def _reduction(function: Callable[[Any, Any], Any]) -> Callable[[Any], Any]:
    return lambda self: functools.reduce(function, self.entries)


@jax.tree_util.register_pytree_node_class
class Unrolled:
    """A vector with enough of the array interface that one formula serves both forms."""

    def __init__(self, entries: tuple[Any, ...]) -> None:
        self.entries = entries

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.entries, None

    @classmethod
    def tree_unflatten(cls, _: None, entries: Any) -> Self:
        return cls(tuple(entries))

    __add__ = __radd__ = _operator(operator.add)
    __mul__ = __rmul__ = _operator(operator.mul)
    __sub__ = _operator(operator.sub)
    __truediv__ = _operator(operator.truediv)
    __lt__ = _operator(operator.lt)
    __gt__ = _operator(operator.gt)
    __ge__ = _operator(operator.ge)
    __and__ = _operator(operator.and_)
    sum = _reduction(operator.add)
    prod = _reduction(operator.mul)
    all = _reduction(operator.and_)


Vector = Any
"""An array of shape (M,) or an `Unrolled`: one or the other throughout a computation."""


def unroll(tree: Any) -> Any:
    """Turn every vector in a pytree into an `Unrolled`; scalars stay as they are."""
    return jax.tree.map(lambda leaf: Unrolled(tuple(leaf)) if jnp.ndim(leaf) else leaf, tree)


def reroll(tree: Any) -> Any:
    """The inverse of `unroll`."""
    return jax.tree.map(
        lambda leaf: jnp.stack(leaf.entries) if isinstance(leaf, Unrolled) else leaf,
        tree,
        is_leaf=lambda node: isinstance(node, Unrolled),
    )
