"""What is good: a value of the users' rates and the power spent, and how values rank."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import checks
from jaxpinch.engine.arithmetic import inverse, log2_product, lowest, negligible, short_sum
from jaxpinch.engine.plugins import as_pytree, resolve
from jaxpinch.engine.records import Record
from jaxpinch.errors import InputError
from jaxpinch.radio.rates import rate

Scalar = Float[Array, ""]
Rates = Float[Array, " M"]

INFEASIBLE_MERIT = -1e30


class Objective(Record):
    """Subclass it and write `__call__(rates, power_w) -> value` for one drop, or just pass such a function.

    Every objective is subject to the budget and, where it can be met, to the target rate.
    """

    unit: ClassVar[str] = ""
    title: ClassVar[str] = "Value"
    power_rule: ClassVar[str] = "climb"
    """How the best powers are found: "climb" the score, "balance" the rates, or the "least" that meet the target."""
    saves_power: ClassVar[bool] = False

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        raise NotImplementedError

    def score(self, value: Scalar) -> Scalar:
        """What methods maximise: the value itself. Override it for one that should be low."""
        return value

    def merit(self, value: Scalar, feasible: Bool[Array, ""], shortfall: Scalar) -> Scalar:
        """A rank: the score if feasible. Everything else is below that, and ranks by its total shortfall in rate."""
        limit = -INFEASIBLE_MERIT / 2
        score = jnp.clip(jnp.nan_to_num(self.score(value), nan=-limit), -limit, limit)
        return jnp.where(feasible, score, INFEASIBLE_MERIT * (1 + shortfall - 1e-4 * jnp.arcsinh(score)))

    def check(self, num_users: int, target_rate: Any) -> None:
        """Refuse a problem that the objective does not suit."""

    @property
    def is_plain_sum_rate(self) -> bool:
        return False

    @property
    def label(self) -> str:
        return "Sum rate" if self.is_plain_sum_rate else self.title


class SumRate(Objective):
    """Σ w_m·R_m, in bit/s/Hz.

    Attributes:
        weights: One for each user; by default all 1.
    """

    unit = "bit/s/Hz"
    title = "Weighted sum rate"

    weights: Any = None

    def __post_init__(self) -> None:
        if self.weights is not None:
            self.set_checked(weights=checks.array("weights", self.weights, at_least=0))
            checks.require("the sum of weights", self.weights.sum(), lambda total: total > 0, "above 0")

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        return sum_rate(rates if self.weights is None else self.weights * rates)

    def merit(self, value: Scalar, feasible: Bool[Array, ""], shortfall: Scalar) -> Scalar:
        """The value if feasible, and otherwise a negative number that rises with it."""
        return sum_rate_merit(value, feasible)

    def check(self, num_users: int, target_rate: Any) -> None:
        """Refuse weights for another number of users."""
        if self.weights is not None and self.weights.shape != (num_users,):
            raise InputError(f"weights must have shape ({num_users},), one for each user, got {self.weights.shape}")

    @property
    def is_plain_sum_rate(self) -> bool:
        return self.weights is None


def sum_rate(rates: Float[Array, "M ..."]) -> Float[Array, "..."]:
    return short_sum(rates)


def sum_rate_of_sinr(sinr: Float[Array, "M ..."]) -> Float[Array, "..."]:
    """The same with far fewer logarithms, for the fast paths that rank many options."""
    return log2_product(1 + sinr)


def sum_rate_merit(value: Float[Array, "*shape"], feasible: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(feasible, value, -1 / (1 + value))


class MaxMin(Objective):
    """The lowest rate of any user, in bit/s/Hz."""

    unit = "bit/s/Hz"
    title = "Lowest rate"
    power_rule = "balance"

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        return lowest(rates)


class MinPower(Objective):
    """The least power that gives every user the target rate, in watts.

    Where the budget is not enough, all of it goes to the highest common rate and the drop is infeasible.
    """

    unit = "W"
    title = "Power"
    power_rule = "least"
    saves_power = True

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        return power_w

    def score(self, value: Scalar) -> Scalar:
        """Decibels below a watt, since powers span many decades."""
        return -10 * jnp.log10(value + negligible(value))

    def check(self, num_users: int, target_rate: Any) -> None:
        """Refuse a target of zero."""
        if not checks.is_traced(target_rate) and target_rate == 0:
            raise InputError("'min-power' needs a target_rate above 0, or the answer is to send nothing")


class EnergyEfficiency(Objective):
    """The sum rate over the power spent and the circuits' own, in bit/J/Hz.

    Attributes:
        circuit_power_w: What is spent whatever is sent.
    """

    unit = "bit/J/Hz"
    title = "Energy efficiency"
    saves_power = True

    circuit_power_w: float = 0.1

    def __post_init__(self) -> None:
        checks.number_fields(self, "circuit_power_w", at_least=0)

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        return sum_rate(rates) * inverse(power_w + self.circuit_power_w)


class OwnObjective(Objective):
    function: Any

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        return self.function(rates, power_w)


OBJECTIVES = {"sum-rate": SumRate, "max-min": MaxMin, "min-power": MinPower, "energy-efficiency": EnergyEfficiency}


def resolve_objective(objective: Any) -> Objective | None:
    if objective is None:
        return None
    objective = resolve("objective", objective, OBJECTIVES)
    return objective if isinstance(objective, Objective) else OwnObjective(as_pytree(objective))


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
