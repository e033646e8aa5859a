"""A costly model's gains at a few points of each waveguide, for a search that comes back to them."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpinch.engine.arithmetic import power_of, root
from jaxpinch.propagation.links import Links
from jaxpinch.propagation.model import Propagation


class Tabulated(Propagation):
    """It is exact for one antenna on each waveguide, at these points."""

    points_m: Float[Array, "K points"]
    values: Complex[Array, "M K points"]

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        waveguide = links.fading_index
        return self.values[:, waveguide, jnp.argmin(abs(self.points_m[waveguide] - links.guided_m[..., None]), -1)]

    def scattering_amplitudes(self, links: Links, gains: Complex[Array, "M ..."]) -> Float[Array, "M ..."]:
        return root(power_of(gains))
