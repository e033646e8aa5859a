"""What is kept of the paths of each link. Each function takes a scene, its waves and the links' two ends."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxpinch.channels.model import Paths, free_space_amplitude
from jaxpinch.engine import Pair, fresh_jit
from jaxpinch.engine.rowwise import rowwise
from .faces import Ends, along, dot, mirrored
from .march import Mirror
from .tracer import Scene, Tile, Waves, over_links


@fresh_jit
@rowwise
def coherent_sum(scene: Scene, waves: Waves, ends: Ends) -> Pair:
    def add(total: Pair, tile: Tile) -> Pair:
        waves_here = tile.amplitude.times(Pair.of_turns(-tile.length_m / waves.wavelength_m))
        return jax.tree.map(lambda sums, part: sums.at[tile.link].add(part), total, waves_here)

    return over_links(scene, waves, ends, lambda count: Pair(jnp.zeros(count), jnp.zeros(count)), add)


@fresh_jit
@rowwise
def power_sum(scene: Scene, waves: Waves, ends: Ends) -> Float[Array, " links"]:
    return over_links(
        scene, waves, ends, jnp.zeros, lambda total, tile: total.at[tile.link].add(tile.amplitude.power())
    )


def paths_of(scene: Scene, waves: Waves, ends: Ends, most: int) -> Paths:
    def describe(tile: Tile) -> list[Array]:
        point, direction, corners = tile.antenna, tile.departure, [*tile.antenna]
        for _, normal, offset_m in tile.mirrors:
            rise = dot(normal, direction)
            point = along(point, direction, (offset_m - dot(normal, point)) / jnp.where(rise == 0, 1, rise))
            direction, corners = mirrored(direction, normal), [*corners, *point]
        return [tile.length_m, *tile.amplitude, *corners, *tile.user]

    table, counts = listed(scene, waves, ends, describe, most, 0.0)
    order = jnp.argsort(jnp.where(table[..., 0] > 0, table[..., 0], jnp.inf), axis=1)
    table = jnp.take_along_axis(table, order[..., None], axis=1)
    amplitude = jax.lax.complex(table[..., 1], table[..., 2])
    return Paths(table[..., 0], amplitude, table[..., 3:].reshape(len(table), most, -1, 3), counts.astype(int))


def listed(
    scene: Scene, waves: Waves, ends: Ends, describe: Callable[[Tile], list[Array]], most: int, faintest: float
) -> tuple[Float[Array, "links most columns"], Float[Array, " links"]]:
    """The columns of each link's first paths whose field is above `faintest`, and how many such paths it has."""

    def trace(scene: Scene, waves: Waves, ends: Ends) -> PyTree:
        def add(kept: PyTree, tile: Tile) -> PyTree:
            table, counts = kept
            least = faintest * free_space_amplitude(waves.wavelength_m, tile.length_m)
            is_kept, rows = tile.amplitude.power() > least**2, jnp.stack(describe(tile), axis=1)
            earlier = jnp.cumsum(is_kept, dtype=jnp.int32) - is_kept
            of_other_links = jax.lax.cummax(jnp.where(tile.link != jnp.roll(tile.link, 1), earlier, 0))
            slots = jnp.where(is_kept, counts[tile.link].astype(jnp.int32) + earlier - of_other_links, most)
            return table.at[tile.link, slots].set(rows, mode="drop"), counts.at[tile.link].add(is_kept.astype(float))

        one, point = jnp.zeros(1), (jnp.zeros(1),) * 3
        blank = Tile(
            one, Pair(one, one), one, point, point, point, point, [Mirror(one, point, one)] * scene.reflections
        )
        columns = len(describe(blank))
        return over_links(scene, waves, ends, lambda count: (jnp.zeros((count, most, columns)), jnp.zeros(count)), add)

    return rowwise(trace)(scene, waves, ends)
