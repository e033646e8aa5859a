"""NOMA in which each stream has a beam over several waveguides."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxpinch.beamforming.optimiser.scheme import Optimised, with_extra_beams
from jaxpinch.beamforming.optimiser.starts import scattered
from jaxpinch.beamforming.scheme import of_unit_length
from jaxpinch.beamforming.streams import Matrix
from jaxpinch.engine.smoothing import Least
from jaxpinch.objectives.delivery import arriving
from jaxpinch.objectives.goal import Goal
from jaxpinch.radio.rates import rate

PHASINGS = 3
POWER_RATIOS = (2.0, 30.0)
"""At the start, of each stream to the next that is decoded."""


class NOMABeams(Optimised):
    """`ranks` has each user's place in the order of decoding. Extra streams are noise to all."""

    ranks: Int[Array, " M"]

    def rates(
        self, heard: Float[Array, "M streams"], known: Matrix, own: Float[Array, " own"], least: Least
    ) -> Float[Array, " M"]:
        num_users = len(heard)
        data, noise = heard[:, :num_users], 1 + heard[:, num_users:].sum(axis=1)
        # Entry (m, j) is stream m at user j.
        sinr = data.T / (noise + (data * (self.ranks > self.ranks[:, None])[:, None]).sum(axis=2))
        must_decode = self.ranks >= self.ranks[:, None]
        return rate(least(jnp.where(must_decode, sinr, 1 + 2 * sinr.sum(axis=1, keepdims=True))))

    def starts(self, known: Matrix, goal: Goal) -> Complex[Array, "starts K streams"]:
        """Each stream aims at all who decode it, with several choices of their phases and of the powers."""
        num_users, matched = known.shape[1], of_unit_length(known.conj())
        must_decode = self.ranks[:, None] >= self.ranks
        last = matched[:, self.ranks.argmax()]
        in_phase = jnp.exp(1j * jnp.angle((matched.conj() * last[:, None]).sum(axis=0)))
        phases = [in_phase, *scattered(num_users, PHASINGS).T]
        aimed = [of_unit_length(arriving(matched.T, phase[:, None] * must_decode)) for phase in phases]
        beams = jnp.stack([one * ratio ** (-self.ranks / 2) for one in aimed for ratio in POWER_RATIOS])
        return with_extra_beams(beams, known, goal)
