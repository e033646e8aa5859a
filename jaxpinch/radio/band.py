"""A channel has an axis of subcarriers, also where there is only the carrier. Users see it only with a `Band`."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, PyTree

from jaxpinch.scene.system import System

Tree = TypeVar("Tree")


class Channel(NamedTuple):
    """The gain from each waveguide's feed to each user, on each subcarrier."""

    gains: Complex[Array, "F K M"]


def over_subcarriers(function: Callable[..., Tree], *by_subcarrier: PyTree) -> Tree:
    """Map over a first axis."""
    if len(jax.tree.leaves(by_subcarrier)[0]) == 1:
        return _on_the_only_one(function, by_subcarrier)
    return jax.vmap(function)(*by_subcarrier)


def on_each_subcarrier(system: System, function: Callable[..., Tree], *by_subcarrier: PyTree) -> Tree:
    """`function(system, ...)` with the system at each of its frequencies, along a first axis."""
    if system.band is None:
        return _on_the_only_one(functools.partial(function, system), by_subcarrier)

    def at(frequency_hz: ArrayLike, *own: PyTree) -> Tree:
        return function(system.replace_unchecked(carrier_hz=frequency_hz, band=None), *own)

    return jax.vmap(at)(system.band.frequencies_hz(system.carrier_hz), *by_subcarrier)


def _on_the_only_one(function: Callable[..., Tree], arguments: PyTree) -> Tree:
    """A `vmap` would trace all of the function once more."""
    return with_first_axis(function(*jax.tree.map(lambda leaf: leaf[0], arguments)))


def with_first_axis(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], tree)


def as_users_see(system: System, tree: Tree) -> Tree:
    return tree if system.band else jax.tree.map(lambda leaf: leaf[0], tree)
