"""What an agent is paid."""

from typing import Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.engine import Number, Record, Target, checks
from jaxpinch.objectives import Goal, soft_shortfall, sum_rate


class Reward(Protocol):
    """Any callable `(rates, target_rate) -> reward` of one drop."""

    def __call__(self, rates: Float[Array, " M"], target_rate: Target, /) -> Float[Array, ""]: ...


class PenalizedSumRate(Record):
    """The paper's reward: Σ R_m − weight·Σ τ·log(1 + exp((R_t − R_m)/τ)).

    In an environment with an objective, its score takes the place of Σ R_m.

    Attributes:
        weight: ϱ, which the paper does not give.
        temperature: τ.
    """

    weight: float = checks.field(checks.number, 10.0, at_least=0)
    temperature: float = checks.field(checks.number, 0.01, above=0)

    def __call__(self, rates: Float[Array, " M"], target_rate: Target) -> Float[Array, ""]:
        return sum_rate(rates) - self.penalty(rates, target_rate)

    def penalty(self, rates: Float[Array, " M"], target_rate: Target) -> Float[Array, ""]:
        return self.weight * soft_shortfall(rates, target_rate, self.temperature).sum()


def reward_of(
    reward: Reward, goal: Goal, rates: Float[Array, " M"], value: Float[Array, ""], excess: Number | None = None
) -> Float[Array, ""]:
    if type(reward) is PenalizedSumRate:
        for_limits = 0 if excess is None else reward.weight * excess
        return goal.objective.score(value) - reward.penalty(rates, goal.target_rate) - for_limits
    return reward(rates, goal.target_rate)


def rewards_at_full_power(reward: Reward, goal: Goal, rates: Float[Array, "C M"]) -> Float[Array, " C"]:
    return jax.vmap(lambda rates: reward_of(reward, goal, rates, goal.value(rates, jnp.ones(()))))(rates)
