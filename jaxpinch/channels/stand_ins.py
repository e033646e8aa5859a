"""Cheap stand-ins for a costly model, for a search: a sketch of its paths, and a table of its gains at a few points.

Within a short cell, a path keeps its amplitude, and its length is that from a fixed image: √(L² + 2·L·c·δ + δ²)
at δ from the middle, where c is its slope there. So the phases stay exact, and only shadows are rounded to cells.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpinch.engine import Pair, power_of, root, stored
from jaxpinch.scene import ends_of_waveguides, error_sources
from .links import Links
from .model import Propagation
from .rays.faces import Ends, dot
from .rays.sums import listed
from .rays.tracer import Scene, Tile, Waves

KEPT_PATHS = 20
LISTED_PATHS = 64
FAINTEST_LISTED = 1e-4


class Sketch(Propagation):
    """The columns are the gain at the middle as two reals, L, c, and the slopes of L in the user's x and y."""

    columns: tuple[Float[Array, "M K cells paths"], ...]
    users: Float[Array, "M 2"]
    wavelength_m: float

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        system, drop = links.site
        waveguide, cells = links.fading_index // system.antennas_per_waveguide, self.columns[0].shape[2]
        cell_m = jnp.asarray(system.lengths_m)[waveguide] / cells
        cell = jnp.clip(jnp.floor(links.guided_m / cell_m), 0, cells - 1)
        step_m = stored((links.guided_m - (cell + 0.5) * cell_m).astype(jnp.float32))[..., None]
        index = (waveguide * cells + cell).astype(jnp.int32)
        re, im, length_m, slope, *by_user = stored([jax.lax.collapse(x, 1, 3)[:, index] for x in self.columns])

        growth_m2 = step_m * (2 * length_m * slope + step_m)
        longer_m = growth_m2 / (length_m + jnp.sqrt(abs(length_m**2 + growth_m2)))
        if "user" in error_sources(system) or drop.group is not None:
            moved_m = (drop.users - self.users).T.reshape(2, -1, *[1] * (re.ndim - 1))
            longer_m += dot(tuple(by_user), tuple(moved_m.astype(jnp.float32)))
        per_m, detuning = (
            jnp.asarray(x, jnp.float32)
            for x in (1 / links.wavelength_m, 1 / links.wavelength_m - 1 / self.wavelength_m)
        )
        waves = Pair(re, im).times(stored(Pair.of_turns(-longer_m * per_m - length_m * detuning)))
        return jax.lax.complex(*(part.sum(axis=-1).astype(float) for part in waves))

    def scattering_amplitudes(self, links: Links, gains: Complex[Array, "M ..."]) -> Float[Array, "M ..."]:
        return root(power_of(gains))


def sketch_of(scene: Scene, waves: Waves, ends: Ends, middles: Links) -> Sketch:
    system, drop = middles.site

    def describe(tile: Tile) -> list[Array]:
        gain = tile.amplitude.times(Pair.of_turns(-tile.length_m / waves.wavelength_m))
        return [*gain, tile.length_m, *tile.departure[:2], *tile.arrival[:2]]

    table = listed(scene, waves, ends, describe, LISTED_PATHS, FAINTEST_LISTED)[0].astype(jnp.float32)
    strongest = jax.lax.top_k(table[..., 0] ** 2 + table[..., 1] ** 2, KEPT_PATHS)[1]
    kept = jnp.take_along_axis(table, strongest[..., None], axis=1).reshape(*middles.shape, KEPT_PATHS, -1)
    re, im, length_m, x, y, *by_user = jnp.unstack(kept, axis=-1)
    along = jnp.diff(ends_of_waveguides(system), axis=1)[:, 0] / system.lengths_m[:, None]
    slope = -dot((x, y), tuple(along.T[..., None, None].astype(jnp.float32)))
    return Sketch((re, im, jnp.where(length_m > 0, length_m, 1), slope, *by_user), drop.users, waves.wavelength_m)


class Sketches(Propagation):
    """A sketch for the users and one for each group of other receivers. `exact` serves any other link."""

    of_users: Propagation
    of_groups: dict[str, Propagation]
    exact: Propagation

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        group = links.site.drop.group
        return (self.of_users if group is None else self.of_groups.get(group, self.exact)).gains(links)

    def scattering_amplitudes(self, links: Links, gains: Complex[Array, "M ..."]) -> Float[Array, "M ..."]:
        return self.of_users.scattering_amplitudes(links, gains)


class Tabulated(Propagation):
    """It is exact for one antenna on each waveguide, at these points."""

    points_m: Float[Array, "K points"]
    values: Complex[Array, "M K points"]

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        waveguide = links.fading_index
        return self.values[:, waveguide, jnp.argmin(abs(self.points_m[waveguide] - links.guided_m[..., None]), -1)]

    def scattering_amplitudes(self, links: Links, gains: Complex[Array, "M ..."]) -> Float[Array, "M ..."]:
        return root(power_of(gains))
