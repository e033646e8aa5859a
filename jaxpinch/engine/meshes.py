"""Spread the drops over a caller's mesh. Each device then runs its own loops, and talks to no other."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .programs import cut


class Spread(NamedTuple):
    """The drops go along these `axes`. If they did not come so, the results are gathered again."""

    mesh: Any
    axes: tuple[str, ...]
    came_sharded: bool

    @property
    def num_devices(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)


def spread_of(shared: list[PyTree], rows: list[PyTree]) -> Spread | None:
    """As the rows lie, or else over all of the mesh that is set or that an argument is on. None for one device."""
    present = jax.sharding.get_abstract_mesh()
    if present.manual_axes:  # The caller's `shard_map` has spread them already.
        return None
    for placing in filter(None, map(_placing, rows)):
        if along := (*placing.spec, None)[0]:
            return Spread(placing.mesh, along if isinstance(along, tuple) else (along,), came_sharded=True)
    meshes = [placing.mesh for placing in filter(None, map(_placing, rows + shared))] + [present]
    return None if meshes[0].empty else Spread(meshes[0], meshes[0].axis_names, came_sharded=False)


def _placing(leaf: Array) -> NamedSharding | None:
    if not isinstance(leaf, jax.Array):
        return None
    placing = jax.typeof(leaf).sharding if isinstance(leaf, jax.core.Tracer) else leaf.sharding
    return placing if isinstance(placing, NamedSharding) and not placing.mesh.empty else None


def on_mesh(
    run: Callable[[PyTree, PyTree, int], PyTree], spread: Spread, shared: PyTree, rows: PyTree, size: int
) -> PyTree:
    """`run(shared, rows, count)` on each device's share."""
    share, by_drop, whole = -(-size // spread.num_devices), PartitionSpec(spread.axes), PartitionSpec()
    mesh = spread.mesh if isinstance(spread.mesh, AbstractMesh) else spread.mesh.abstract_mesh

    def placed(leaf: Array, spec: PartitionSpec) -> Array:
        """An explicit axis is part of an array's type, so JAX will not move along it unasked."""
        if not mesh.explicit_axes:
            return leaf
        explicit = tuple(axis for axis in spread.axes if axis in mesh.explicit_axes and spec == by_drop)
        return jax.sharding.reshard(leaf, PartitionSpec(explicit) if explicit else whole)

    with jax.sharding.use_abstract_mesh(mesh):
        specs = jax.tree.map(lambda leaf: whole if len(leaf) == 1 else by_drop, rows)
        rows = jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else cut(leaf, 0, share * spread.num_devices), rows)
        shared, rows = jax.tree.map(lambda leaf: placed(leaf, whole), shared), jax.tree.map(placed, rows, specs)
        results = jax.shard_map(
            lambda shared, rows: run(shared, rows, share), in_specs=(whole, specs), out_specs=by_drop, check_vma=False
        )(shared, rows)
        return results if spread.came_sharded else jax.tree.map(lambda leaf: placed(leaf, whole)[:size], results)
