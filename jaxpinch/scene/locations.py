"""Where a system's waveguides run, and how near they come to points of the floor."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpinch.scene.system import System, locate


def ends_of_waveguides(system: System) -> Float[Array, "K 2 2"]:
    """x and y of each feed and far end."""
    if system.waveguides is not None:
        return jnp.stack([system.waveguides.feeds_m, system.waveguides.ends_m], axis=1)
    along_m = system.lengths_m[:, None] * np.arange(2)
    return jnp.stack(jnp.broadcast_arrays(*locate(system, jnp.arange(system.num_waveguides)[:, None], along_m)), -1)


def nearest_positions(system: System, points_m: Float[Array, "M 2"]) -> tuple[Float[Array, "K M"], Float[Array, "K M"]]:
    """Each waveguide's position nearest to each point, and the squared distance between them, seen from above."""
    along_m = points_m[:, 0] - system.origin_m[0]
    if system.waveguides is not None:
        offsets_m = points_m - system.waveguides.feeds_m[:, None]
        along_m = (offsets_m * system.waveguides.directions[:, None]).sum(axis=-1)
    along_m = jnp.clip(along_m, 0, system.lengths_m[:, None])
    x_m, y_m = locate(system, jnp.arange(system.num_waveguides)[:, None], along_m)
    return along_m, (x_m - points_m[:, 0]) ** 2 + (y_m - points_m[:, 1]) ** 2
