"""Fading and stochastic blockage, on top of any model."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PyTree

from jaxpinch.engine import Number, Pair, Stream, power_of, stored
from jaxpinch.scene import System
from jaxpinch.scene.effects import Rician, StochasticBlockage
from .line_of_sight import LineOfSight
from .links import Links, Site
from .model import Propagation, not_covered


class WithChance(Propagation):
    inner: Propagation
    fading: Rician | None
    blockage: StochasticBlockage | None

    def prepare(self, site: Site) -> PyTree:
        return self.inner.prepare(site)

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        return self.fed_gains(links, 1.0, jnp.zeros(()))

    def fed_gains(self, links: Links, amplitude: Number, turns: Number) -> Complex[Array, "M ..."]:
        links, is_spared = self._passed_on(links), self._is_spared(links)
        if self.fading is None:
            return self.inner.fed_gains(links, amplitude * is_spared, turns)
        draws = links.draw(Stream.FADING, links.fading_index, functools.partial(jax.random.normal, dtype=complex))
        direct, length_m = self.inner.fed_gains(links, 1.0, turns), links.length_m
        scatter = Pair(draws.real, draws.imag).times(stored(Pair.of_turns(turns)))
        scatter = scatter.scaled(self.inner.scattering_amplitudes(links, direct) * length_m)
        # At one metre, so that here too the division comes last.
        wave = amplitude * self.fading.mix(direct * (length_m * is_spared), jax.lax.complex(*scatter))
        return jax.lax.complex(wave.real / length_m, wave.imag / length_m)

    def powers(self, links: Links) -> Float[Array, "M ..."]:
        if self.fading is not None:
            return power_of(self.gains(links))
        return self.inner.powers(self._passed_on(links)) * self._is_spared(links)

    def mean_powers(self, links: Links) -> Float[Array, "M ..."]:
        if self.fading is not None:
            return self.powers(links)
        return self.inner.mean_powers(self._passed_on(links)) * self._is_spared(links)

    def is_clear(self, links: Links) -> Bool[Array, "M ..."]:
        return self.inner.is_clear(self._passed_on(links)) & self._is_spared(links)

    def ceilings(self, first: Links, last: Links, nearest: Links) -> Float[Array, "M K cells"]:
        raise not_covered(f"a system with {'blockage' if self.fading is None else 'fading'}; leave it out")

    def _passed_on(self, links: Links) -> Links:
        return links._replace(model=self.inner) if links.model is self else links

    def _is_spared(self, links: Links) -> Bool[Array, "M ..."] | bool:
        if self.blockage is None:
            return True
        uniform = links.draw(Stream.BLOCKAGE, links.blockage_index, jax.random.uniform, links.site.drop.points_per_user)
        return self.blockage.is_clear(links.length_m, uniform)


def air_of(system: System) -> Propagation:
    """The system's model, without its fading and blockage."""
    return LineOfSight() if system.propagation is None else cast(Propagation, system.propagation)


def propagation_of(system: System) -> Propagation:
    if system.fading is None and system.blockage is None:
        return air_of(system)
    return WithChance(air_of(system), system.fading, system.blockage)
