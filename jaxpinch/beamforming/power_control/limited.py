"""Powers under limits, by the optimiser."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.objectives.delivery import Delivery
from jaxpinch.objectives.goal import Goal
from jaxpinch.solvers.constrained import maximise
from jaxpinch.solvers.smoothing import Least, Outcome, Program, Vector
from .network import Allocation, Network, Powers, is_reachable

ALMOST_OFF = 1e-2


class PowerProgram(Program):
    """The variables are the roots of the powers' shares, and an angle that lowers them all from their limit."""

    network: Network
    goal: Goal

    def powers(self, x: Vector) -> Powers:
        if len(self.network.limits) > 1:  # Each has a limit of its own.
            return jnp.cosh(x[:-1]) ** -2
        return self.network.at_limit(x[:-1] ** 2) * jnp.cosh(x[-1]) ** -2

    def delivery(self, x: Vector) -> Delivery:
        powers = self.powers(x)
        rates = self.network.rates(self.network.gains_at(powers), powers)
        return self.goal.delivery(rates, powers.sum(), jnp.zeros((0, len(rates)), complex), None)

    def evaluate(self, x: Vector, least: Least) -> Outcome:
        powers = self.powers(x)
        gains = self.network.gains_at(powers)
        heard, most_heard = (gains * powers).sum(axis=1), jnp.diagonal(gains) * powers.sum()
        return self.goal.outcome(self.delivery(x)._replace(least=least), heard, most_heard)

    def drift(self, x: Vector) -> Float[Array, ""]:
        return x[-1] if len(self.network.limits) > 1 else jnp.log((x[:-1] ** 2).sum()) / 2

    def metric(self, x: Vector) -> Float[Array, "n n"]:
        return jnp.eye(len(x))


def limited(network: Network, goal: Goal) -> Allocation:
    """The best of the optima from equal powers and from favouring each user."""
    possible = goal.within_reach(network.rates(jnp.diag(network.lone_snr), jnp.ones(len(network.lone_snr))))
    program, num_users = PowerProgram(network, possible.replace_unchecked(near=None)), network.limits.shape[1]
    favoured = jnp.vstack([jnp.ones(num_users), jnp.eye(num_users)]) > 0
    starts = (
        jnp.where(favoured, 0.2, 5.0)
        if len(network.limits) > 1
        else jnp.where(favoured, favoured.sum(axis=1, keepdims=True) ** -0.5, ALMOST_OFF)
    )

    def rank(x: Vector) -> Float[Array, ""]:
        delivery = program.delivery(x)
        return possible.rank(goal.judge(delivery), delivery.rates)

    x, end = maximise(program, jnp.pad(starts, ((0, 0), (0, 1)), constant_values=0.2), rank)
    powers = program.powers(x)
    powers *= is_reachable(network.gains_at(powers))
    if goal.objective.wants_least_power:
        delivery = program.delivery(x)
        is_met = goal.is_met(goal.judge(delivery), delivery.rates)
        powers = jnp.where(is_met, powers, network.at_limit(powers + ~powers.any()))
    return Allocation(powers, end.steps, end.converged)
