"""Gains that no antenna within a stretch of its waveguide can pass."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.propagation.model import not_covered
from jaxpinch.radio.feeds import feed_powers, on_waveguide, share_radiated_in_all
from jaxpinch.radio.links import links_of
from jaxpinch.scene.drops import Drops, one_drop
from jaxpinch.scene.locations import nearest_positions
from jaxpinch.scene.system import System


def check_has_ceilings(system: System, drops: Drops) -> None:
    jax.eval_shape(lambda: gain_ceilings(system, jnp.linspace(0, 1, 2), one_drop(drops)))


def gain_ceilings(system: System, ends: Float[Array, " ends"], drop: Drops) -> Float[Array, "M K cells"]:
    """|h|² times the transmit SNR, for each cell between `ends`, which are shares of a waveguide's length.

    N antennas have at most N times a mean of such gains, by Cauchy-Schwarz.
    """
    if system.band is not None:
        raise not_covered("a system with a band; leave it out")
    waveguides, ends_m = jnp.arange(system.num_waveguides)[:, None], system.lengths_m[:, None] * ends
    first, last = (on_waveguide(system, waveguides, along_m) for along_m in (ends_m[:, :-1], ends_m[:, 1:]))
    nearest_m = jnp.clip(nearest_positions(system, drop.users)[0].T[..., None], first.guided_m, last.guided_m)
    links = links_of(system, drop, first)
    nearest = links._replace(antenna=on_waveguide(system, waveguides, nearest_m)[:2])
    in_phase = system.antennas_per_waveguide * share_radiated_in_all(system) * system.transmit_snr
    return in_phase * feed_powers(system, first) * links.model.ceilings(links, links_of(system, drop, last), nearest)
