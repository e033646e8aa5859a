"""One drop as a placement method sees it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxpinch.beamforming.result import beamform
from jaxpinch.engine.records import Record
from jaxpinch.placement.solution import Placement, Solution, make_solution
from jaxpinch.radio.links import drop_channel
from jaxpinch.radio.rates import rate
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System


class Problem(Record):
    """One drop, with the means to score antenna positions in it.

    Attributes:
        system: The room and its waveguides.
        drop: Users (M, 2) and obstacles, without a drop axis.
        beamformer: The one that the result will be scored with.
        beamformer_key: Its key, so that a method's scores equal the final one.
    """

    system: System
    drop: Drops
    beamformer: Any
    beamformer_key: PRNGKeyArray

    def channel(self, positions: Float[Array, "K ..."]) -> Complex[Array, "K M"]:
        """The channel in units where the noise and the power budget are 1."""
        return drop_channel(self.system, self.drop, positions) * jnp.sqrt(self.system.transmit_snr)

    def evaluate(self, positions: Float[Array, "K ..."]) -> Solution:
        """Run the beamformer at these positions."""
        return self._transmit(self.channel(positions), Placement(positions))

    def _transmit(self, channel: Complex[Array, "K M"], placement: Placement) -> Solution:
        precoder, iterations, converged, sinr = beamform(
            self.beamformer, channel, self.system.target_rate, self.beamformer_key
        )
        return make_solution(
            self.system,
            placement,
            precoder,
            rate(sinr),
            iterations=iterations,
            converged=converged & placement.converged,
        )
