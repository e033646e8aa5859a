"""The paper's model."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpinch.engine.arithmetic import Number, phasor
from jaxpinch.scene.boxes import Boxes
from jaxpinch.scene.obstacles import Cylinders, Sides, shapes_of
from jaxpinch.scene.polygons import Polygons
from jaxpinch.scene.seams import seams_of
from jaxpinch.scene.walls import Walls
from .blockage import share_let_through, smooth_share_let_through
from .links import Links, Site
from .model import Paths, Propagation, free_space_amplitude, not_covered
from .shadows import most_let_through


class LineOfSight(Propagation):
    """The direct ray alone: α·(λ/4πr)·exp(−2πj·r/λ), where α is the share that the obstacles let through.

    It is the default. With `System(sharpness_per_m=...)`, shadows have soft edges.
    """

    def prepare(self, site: Site) -> Sides | None:
        return seams_of(site.drop.obstacles)

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        return LineOfSight.fed_gains(self, links, 1.0, 0.0)

    def fed_gains(self, links: Links, amplitude: Number, turns: Number) -> Complex[Array, "M ..."]:
        length_m = links.length_m
        wave = self._at_one_metre(links) * amplitude * phasor(turns - length_m / links.wavelength_m)
        # Dividing both parts last, by one value, makes XLA store the result.
        return jax.lax.complex(wave.real / length_m, wave.imag / length_m)

    def powers(self, links: Links) -> Float[Array, "M ..."]:
        return self._at_one_metre(links) ** 2 / links.squared_length_m2

    def scattering_amplitudes(self, links: Links, gains: Complex[Array, "M ..."]) -> Float[Array, "M ..."]:
        return free_space_amplitude(links.wavelength_m) / links.length_m

    def paths(self, links: Links, most: int) -> Paths:
        amplitude = self._at_one_metre(links) / links.length_m
        ends = [
            jnp.stack([jnp.broadcast_to(x, links.shape) for x in (*xy, z)], -1) for xy, z in (links[:2], links[2:4])
        ]
        length_m, exists = jnp.broadcast_to(links.length_m, links.shape), amplitude > 0
        points_m = jnp.stack(ends, -2) * exists[..., None, None]
        return Paths(
            (length_m * exists)[..., None], amplitude[..., None] + 0j, points_m[..., None, :, :], exists.astype(int)
        )

    def ceilings(self, first: Links, last: Links, nearest: Links) -> Float[Array, "M K cells"]:
        if first.site.system.sharpness_per_m is not None:
            raise not_covered("a system with sharpness_per_m; leave it out")
        for group in shapes_of(first.obstacles):
            if type(group) not in (Cylinders, Boxes, Walls, Polygons):
                raise not_covered(f"{type(group).__name__}, which may not be convex; give its outline as Polygons")
        through = most_let_through(first.obstacles, *(Links(*links[:4]) for links in (first, last)))
        return through * free_space_amplitude(first.wavelength_m) ** 2 / nearest.squared_length_m2

    def _at_one_metre(self, links: Links) -> Float[Array, "M ..."]:
        if (sharpness_per_m := links.site.system.sharpness_per_m) is None:
            through = share_let_through(links.obstacles, links.prepared_by(self), links)
        else:
            through = smooth_share_let_through(links.obstacles, links, sharpness_per_m)
        return through * free_space_amplitude(links.wavelength_m)
