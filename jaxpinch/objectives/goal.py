"""An objective by name, and together with the target and the budget."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine.plugins import as_pytree, resolve, unwrapped
from jaxpinch.engine.records import Record
from jaxpinch.errors import InputError
from jaxpinch.objectives.base import Objective, ObjectiveLike, OwnObjective, Rates, Scalar
from jaxpinch.objectives.rates import EnergyEfficiency, MaxMin, MinPower, SumRate, sum_rate_of_sinr
from jaxpinch.objectives.shortfall import sum_rate_merit
from jaxpinch.radio.rates import rate

OBJECTIVES = {"sum-rate": SumRate, "max-min": MaxMin, "min-power": MinPower, "energy-efficiency": EnergyEfficiency}


def resolve_objective(objective: ObjectiveLike) -> Objective | None:
    if objective is None:
        return None
    found = as_pytree(resolve("objective", objective, OBJECTIVES))
    return found if isinstance(unwrapped(found), Objective) else OwnObjective(found)


class Goal(Record):
    """An objective as a way of serving sees it, where powers are shares of the budget.

    Attributes:
        stated: The objective, or None if the caller gave none. Then the sum rate counts, and a scheme that has
            powers of its own keeps them.
        target_rate: In bit/s/Hz.
        budget_w: The power budget.
        near: What was found on a channel close by. With it, a quick estimate of the best powers will do.
    """

    stated: Objective | None
    target_rate: Scalar | float
    budget_w: Scalar | float
    near: Any = None

    @property
    def objective(self) -> Objective:
        """The one that counts."""
        return SumRate() if self.stated is None else self.stated

    def value(self, rates: Rates, power: Scalar) -> Scalar:
        """The objective's value."""
        value = jnp.asarray(self.objective(rates, power * self.budget_w), float)
        if value.shape:
            raise InputError(f"the objective must return one number for a drop, got shape {value.shape}")
        return value

    def score(self, rates: Rates, power: Scalar) -> Scalar:
        """What to maximise, apart from the target."""
        return self.objective.score(self.value(rates, power))

    def merit(self, value: Scalar, rates: Rates, feasible: Bool[Array, ""]) -> Scalar:
        """A rank that puts everything feasible above everything else."""
        return self.objective.merit(value, feasible, jnp.maximum(self.target_rate - rates, 0).sum())


def merits_of_sinr(
    goal: Goal, sinr: Float[Array, "M C"], feasible: Bool[Array, " C"], power: float
) -> Float[Array, " C"]:
    """`goal.merit` for many options that all spend the same."""
    if goal.objective.is_plain_sum_rate:
        return sum_rate_merit(sum_rate_of_sinr(sinr), feasible)
    return jax.vmap(lambda rates, met: goal.merit(goal.value(rates, jnp.asarray(power)), rates, met))(
        rate(sinr).T, feasible
    )
