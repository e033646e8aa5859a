"""Users take turns."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxpinch.engine import checks, power_of
from jaxpinch.objectives import Goal
from .power_control.allocate import allocate
from .power_control.network import Allocation, Gains, Network, is_reachable
from .scheme import Scheme, check_rates_suffice
from .streams import Matrix, Streams


class TimeSharing(Scheme):
    """Users take equal turns, each with a matched beam, and the antennas stay put: R_m = log₂(1 + p_m·|h_m|²/σ²)/M.

    The turns have equal powers, unless an objective is given. Column m of the precoder is what turn m sends.

    Attributes:
        budget: With "sum", the turns' powers add up to the budget, so an M-th of it is spent on average. With "mean"
            they average to it, which is as much energy as a scheme that serves all users at once has.
    """

    budget: str = checks.field(checks.choice, "sum", among=("sum", "mean"))

    def check(self, num_waveguides: int, num_users: int, goal: Goal) -> None:
        """Refuse an objective of other receivers."""
        check_rates_suffice("time sharing", goal.objective)

    def gains(self, channel: Matrix, known: Matrix, beams: Matrix) -> Gains:
        return jnp.diag(power_of((channel * beams).sum(axis=0))) * self._boost(channel.shape[1])

    def airtime(self, num_users: int) -> float:
        return 1 / num_users

    def allocate(self, network: Network, goal: Goal) -> Allocation:
        if goal.stated is None:
            equal = network.at_limit(jnp.ones(network.limits.shape[1]))
            return Allocation(equal * is_reachable(network.gains_at(equal)))
        return allocate(network, goal, separable=1)

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        spent = self.most_power(known.shape[1])
        streams = super().design(known, goal.replace_unchecked(budget_w=goal.budget_w * spent), key)
        return streams._replace(beams=streams.beams * self._boost(known.shape[1]) ** 0.5, power=streams.power * spent)

    def most_power(self, num_users: int) -> float:
        return self._boost(num_users) / num_users

    def _boost(self, num_users: int) -> int:
        return num_users if self.budget == "mean" else 1
