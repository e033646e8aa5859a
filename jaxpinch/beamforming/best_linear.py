"""The best linear downlink for any objective, through the dual uplink.

Whatever SINRs an uplink with MMSE receivers has, the downlink has too, with those receivers as its beams and the same
total power; and no linear downlink has more. So choosing a precoder comes down to choosing M powers.
"""

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxpinch.beamforming.power_control.allocate import allocate
from jaxpinch.beamforming.power_control.network import Gains, Powers, cross_gains, disturbance
from jaxpinch.beamforming.scheme import Scheme, with_allocation
from jaxpinch.beamforming.streams import Matrix, Streams
from jaxpinch.beamforming.uplink import mmse_network, mmse_receivers
from jaxpinch.engine.small_systems import solve_dominant
from jaxpinch.objectives.goal import Goal


class BestLinear(Scheme):
    wraps_beamformer = True

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        network = mmse_network(known, jnp.ones((1, known.shape[1])))
        uplink = allocate(network, goal, separable=len(known))
        beams = mmse_receivers(known, None, uplink.powers)
        powers = downlink_powers(self.gains(known, known, beams), uplink.powers)
        return with_allocation(self, known, beams, uplink._replace(powers=powers))


def downlink_powers(gains: Gains, uplink: Powers) -> Powers:
    """Those that give the downlink the SINRs of its dual uplink, whose gains are the transpose."""
    matrix = jnp.diag(disturbance(gains.T, uplink)) - cross_gains(gains) * uplink
    powers = uplink * solve_dominant(matrix, jnp.ones((len(uplink), 1)))[0][:, 0]
    # Their sums are equal but for rounding, which grows where interference drowns the noise.
    return powers / jax.lax.stop_gradient(jnp.maximum(powers.sum(), 1))
