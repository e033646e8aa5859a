"""Fading and stochastic blockage, on top of any model."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.engine.arithmetic import stored
from jaxpinch.engine.pairs import Pair
from jaxpinch.engine.streams import Stream
from jaxpinch.propagation.line_of_sight import LineOfSight
from jaxpinch.propagation.links import Links, Site
from jaxpinch.propagation.model import Propagation, free_space_amplitude, not_covered
from jaxpinch.scene.randomness import Rician, StochasticBlockage
from jaxpinch.scene.system import System


class Wrapper(Propagation):
    inner: Propagation

    def prepare(self, site: Site) -> Any:
        return self.inner.prepare(site)

    def is_clear(self, links: Links) -> Bool[Array, "M ..."]:
        return self.inner.is_clear(self._passed_on(links))

    def _passed_on(self, links: Links) -> Links:
        return links._replace(model=self.inner) if links.model is self else links


class Faded(Wrapper):
    fading: Rician

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        return self.fed_gains(links, 1.0, jnp.zeros(()))

    def fed_gains(self, links: Links, amplitude: Any, turns: Any) -> Complex[Array, "M ..."]:
        draws = links.draw(Stream.FADING, links.fading_index, functools.partial(jax.random.normal, dtype=complex))
        scatter = Pair(draws.real, draws.imag).times(stored(Pair.of_turns(turns)))
        direct, length_m = self.inner.fed_gains(self._passed_on(links), amplitude, turns), links.length_m
        scatter = scatter.scaled(amplitude * free_space_amplitude(links.wavelength_m))
        # At one metre, so that here too the division comes last.
        wave = self.fading.mix(direct * length_m, jax.lax.complex(*scatter))
        return jax.lax.complex(wave.real / length_m, wave.imag / length_m)

    def ceilings(self, first: Links, last: Links, nearest: Links) -> Float[Array, "M K cells"]:
        raise not_covered("a system with fading; leave it out")


class BlockedByChance(Wrapper):
    blockage: StochasticBlockage

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        return self.inner.gains(self._passed_on(links)) * self._is_spared(links)

    def powers(self, links: Links) -> Float[Array, "M ..."]:
        return self.inner.powers(self._passed_on(links)) * self._is_spared(links)

    def fed_gains(self, links: Links, amplitude: Any, turns: Any) -> Complex[Array, "M ..."]:
        return self.inner.fed_gains(self._passed_on(links), amplitude * self._is_spared(links), turns)

    def mean_powers(self, links: Links) -> Float[Array, "M ..."]:
        return self.inner.mean_powers(self._passed_on(links)) * self._is_spared(links)

    def is_clear(self, links: Links) -> Bool[Array, "M ..."]:
        return super().is_clear(links) & self._is_spared(links)

    def ceilings(self, first: Links, last: Links, nearest: Links) -> Float[Array, "M K cells"]:
        raise not_covered("a system with blockage; leave it out")

    def _is_spared(self, links: Links) -> Bool[Array, "M ..."]:
        uniform = links.draw(Stream.BLOCKAGE, links.blockage_index, jax.random.uniform)
        return self.blockage.is_clear(links.length_m, uniform)


def air_of(system: System) -> Propagation:
    """The system's model, without its fading and blockage."""
    return LineOfSight() if system.propagation is None else cast(Propagation, system.propagation)


def propagation_of(system: System) -> Propagation:
    model = air_of(system)
    if system.blockage is not None:
        model = BlockedByChance(model, system.blockage)
    return model if system.fading is None else Faded(model, system.fading)
