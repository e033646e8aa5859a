"""Power-domain NOMA, on one waveguide or with a beam over several for each stream."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxpinch.channels import attainable, rate
from jaxpinch.engine import checks, lowest, power_of, static
from jaxpinch.errors import InputError
from jaxpinch.objectives import Goal, arriving
from jaxpinch.solvers.constrained import Least
from .optimiser.scheme import Optimised, scattered, with_extra_beams
from .power_control.allocate import aim_for, allocate
from .power_control.network import Allocation, Gains, Network, fixed_gains, is_reachable, least_powers
from .scheme import Scheme, check_order, decoding_ranks, of_unit_length, with_allocation
from .streams import Matrix, Streams

PHASINGS = 3
POWER_RATIOS = (2.0, 30.0)
"""At the start, of each stream to the next that is decoded."""


class NOMA(Scheme):
    """Each user cancels the streams that are decoded before its own.

    With gains g and powers a in the order of decoding, every later user must decode stream m too, so its rate is
    the least over j ≥ m of log₂(1 + g_j·a_m/(1 + g_j·Σ_{i>m} a_i)).
    That is for one waveguide. On several, each stream has a beam, which the optimiser chooses.

    Attributes:
        power_shares: Shares of the budget in the order of decoding, which runs from the weakest user up.
            With None, they serve the objective. Give them only for one waveguide.
        order: The users' indices in the order of decoding, in place of the order of their gains.
    """

    power_shares: Any = None
    order: tuple[int, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        check_order(self, "order")
        if self.power_shares is not None:
            self.set_checked(power_shares=checks.array("power_shares", self.power_shares, at_least=0))
            total = self.power_shares.sum()
            checks.require("the sum of power_shares", total, lambda total: total <= 1 + 1e-6, "at most 1")

    def check(self, num_waveguides: int, num_users: int, goal: Goal) -> None:
        """Refuse given shares that do not fit the waveguides or the users, or leave the objective no choice."""
        if self.power_shares is not None and num_waveguides != 1:
            raise InputError(f"NOMA's power_shares are for one waveguide, got num_waveguides = {num_waveguides}")
        if self.power_shares is not None and self.power_shares.shape != (num_users,):
            raise InputError(f"power_shares must have shape ({num_users},), one a user, got {self.power_shares.shape}")
        if self.power_shares is not None and goal.objective.power_rule == "least":
            raise InputError("NOMA's power_shares fix the power, so 'min-power' has nothing to lower; leave them out")

    def uses_optimiser(self, num_waveguides: int, goal: Goal) -> bool:
        return self.power_shares is None and (num_waveguides > 1 or goal.objective.reads_delivery)

    def gains(self, channel: Matrix, known: Matrix, beams: Matrix) -> Gains:
        ranks = self._ranks(known)
        is_later = ranks >= ranks[:, None]
        return is_later * lowest(jnp.where(is_later, power_of(channel[0]), jnp.inf))[:, None]

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        if self.uses_optimiser(len(known), goal):
            return NOMABeams(self._ranks(known)).design(known, goal, key)
        beams = jnp.ones_like(known)
        network = Network(fixed_gains(self.gains(known, known, beams)), jnp.ones(known.shape))
        if self.power_shares is not None:
            allocation = Allocation(self.power_shares[self._ranks(known)])
        elif self.order is None and goal.objective.is_plain_sum_rate:
            allocation = _rest_to_the_last(network, goal, self._ranks(known))
        else:
            allocation = allocate(network, goal, separable=2)
        return with_allocation(self, known, beams, allocation)

    def _ranks(self, known: Matrix) -> Int[Array, " M"]:
        return decoding_ranks(self.order, power_of(known).sum(axis=0))


def _rest_to_the_last(network: Network, goal: Goal, ranks: Int[Array, " M"]) -> Allocation:
    """The best sum rate in the order of the gains: the target for all who can, and the rest for the strongest."""
    strongest = (ranks == len(ranks) - 1).astype(float)
    gains = network.gains_at(strongest)
    least, slope, exists = least_powers(gains, attainable(aim_for(network, goal), network.lone_snr), strongest)
    fits = exists & (least.sum() < 1)
    return Allocation(
        jnp.where(fits, least + (1 - least.sum()) * network.at_limit(slope), strongest * is_reachable(gains))
    )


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
