"""One drop as a placement method sees it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxpinch.beamforming.result import beamform
from jaxpinch.engine.records import Record
from jaxpinch.placement.solution import Placement, Solution, make_solution
from jaxpinch.radio.links import drop_channel
from jaxpinch.radio.rates import merit, rate
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System


class Problem(Record):
    """One drop, with the means to score antenna positions in it.

    Attributes:
        system: The room and its waveguides.
        drop: Users (M, 2) and obstacles, without a drop axis.
        beamformer: The one that the result will be scored with.
        beamformer_key: Its key, so that a method's scores equal the final one.
        start: In a rollout, the previous plan, for a method to start from. Otherwise None.
    """

    system: System
    drop: Drops
    beamformer: Any
    beamformer_key: PRNGKeyArray
    start: Float[Array, "K ..."] | None = None

    def channel(self, positions: Float[Array, "K ..."]) -> Complex[Array, "K M"]:
        """The channel in units where the noise and the power budget are 1."""
        return drop_channel(self.system, self.drop, positions) * jnp.sqrt(self.system.transmit_snr)

    def evaluate(self, positions: Float[Array, "K ..."]) -> Solution:
        """Run the beamformer at these positions."""
        return self._transmit(self.channel(positions), positions)

    def merit(self, positions: Float[Array, "K ..."]) -> Float[Array, ""]:
        """A score to maximise: the sum rate if every user has the target, else a negative number."""
        solution = self.evaluate(positions)
        return merit(solution.sum_rate, solution.feasible)

    def _transmit(self, channel: Complex[Array, "K M"], positions: Float[Array, "..."]) -> Solution:
        result = beamform(self.beamformer, channel, self.system.target_rate, self.beamformer_key)
        precoder, iterations, converged, sinr = result
        placement = Placement(positions)
        return make_solution(self.system, placement, precoder, rate(sinr), iterations=iterations, converged=converged)
