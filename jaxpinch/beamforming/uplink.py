"""The uplink, in which users send and the feeds receive, and through its dual the best linear downlink.

Whatever SINRs an uplink with MMSE receivers has, the downlink has too, with those receivers as its beams and the same
total power; and no linear downlink has more. So choosing a precoder comes down to choosing M powers.
"""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxpinch.engine import power_of, static
from jaxpinch.objectives import Goal
from jaxpinch.solvers.small_systems import solve_dominant
from .kernels.beams import beam_matrix
from .kernels.linear_algebra import product, solve_with_noise
from .power_control.allocate import allocate
from .power_control.network import Allocation, Gains, Network, Powers, cross_gains, disturbance
from .scheme import Scheme, check_order, check_rates_suffice, decoding_ranks, of_unit_length, with_allocation
from .streams import Matrix, Streams

Cancelled = Bool[Array, "M M"] | None
"""Entry (m, i): whether stream i has been subtracted when stream m is decoded."""


class UplinkMMSE(Scheme):
    """Each user sends with `power_dbm`, and linear MMSE receivers keep them apart. `noise_dbm` is each feed's.

    Given an objective, each sends with at most that. Column m of the precoder is user m's receiver, times the root
    of its power.
    """

    is_downlink = False

    def check(self, num_waveguides: int, num_users: int, goal: Goal) -> None:
        """Refuse an objective of other receivers."""
        check_rates_suffice("an uplink", goal.objective)

    def most_power(self, num_users: int) -> float:
        return num_users

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        num_users, cancelled = known.shape[1], self._cancelled(known)
        network = mmse_network(known, jnp.eye(num_users), cancelled)
        allocation = Allocation(jnp.ones(num_users)) if goal.stated is None else allocate(network, goal, len(known))
        return with_allocation(self, known, mmse_receivers(known, cancelled, allocation.powers), allocation)

    def gains(self, channel: Matrix, known: Matrix, beams: Matrix) -> Gains:
        return _gains(channel, known, self._cancelled(known), beams)

    def _cancelled(self, known: Matrix) -> Cancelled:
        return None


class UplinkSIC(UplinkMMSE):
    """`UplinkMMSE` that subtracts each stream once it is decoded. The sum rate is then log₂ det(I + H·P·Hᴴ/σ²).

    An error in the known channel is left behind by the subtraction.

    Attributes:
        order: The users' indices in the order of decoding; by default the strongest first.
    """

    order: tuple[int, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        check_order(self, "order")

    def _cancelled(self, known: Matrix) -> Cancelled:
        ranks = decoding_ranks(self.order, -power_of(known).sum(axis=0))
        return ranks < ranks[:, None]


def mmse_network(known: Matrix, limits: Array, cancelled: Cancelled = None) -> Network:
    return Network(Partial(_gains_at, known, cancelled), limits)


def mmse_receivers(known: Matrix, cancelled: Cancelled, powers: Powers) -> Matrix:
    if cancelled is None:
        return of_unit_length(beam_matrix(known, powers))

    def receiver(user: Array, heard: Powers) -> Array:
        return solve_with_noise(product(known.conj() * heard, known.T), user.conj()[:, None])[:, 0]

    return of_unit_length(jax.vmap(receiver, (1, 0), 1)(known, ~cancelled * powers))


def _gains_at(known: Matrix, cancelled: Cancelled, powers: Powers) -> Gains:
    return _gains(known, known, cancelled, mmse_receivers(known, cancelled, powers))


def _gains(channel: Matrix, known: Matrix, cancelled: Cancelled, receivers: Matrix) -> Gains:
    heard = product(receivers.T, channel)
    return power_of(heard if cancelled is None else jnp.where(cancelled, product(receivers.T, channel - known), heard))


class BestLinear(Scheme):
    wraps_beamformer = True

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        network = mmse_network(known, jnp.ones((1, known.shape[1])))
        return self.streams_for(known, allocate(network, goal, separable=len(known)))

    def streams_for(self, known: Matrix, uplink: Allocation) -> Streams:
        beams = mmse_receivers(known, None, uplink.powers)
        powers = downlink_powers(self.gains(known, known, beams), uplink.powers)
        return with_allocation(self, known, beams, uplink._replace(powers=powers))


def downlink_powers(gains: Gains, uplink: Powers) -> Powers:
    """Those that give the downlink the SINRs of its dual uplink, whose gains are the transpose."""
    matrix = jnp.diag(disturbance(gains.T, uplink)) - cross_gains(gains) * uplink
    powers = uplink * solve_dominant(matrix, jnp.ones((len(uplink), 1)))[0][:, 0]
    # Their sums are equal but for rounding, which grows where interference drowns the noise.
    return powers / jax.lax.stop_gradient(jnp.maximum(powers.sum() / jnp.maximum(uplink.sum(), 1), 1))
