"""The objectives of the users' rates and the power spent."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.channels import rate, required_sinr
from jaxpinch.engine import Target, checks, inverse, log2_product, lowest, short_sum
from jaxpinch.errors import InputError
from .base import Objective, Rates, Scalar
from .delivery import Delivery
from .shortfall import sum_rate_merit


class _OfSumRate(Objective):
    is_smooth = True

    def of_delivery(self, delivery: Delivery) -> Scalar:
        """A message counts once, however many users get it."""
        return self(delivery.rates / delivery.copies, delivery.power_w)


class SumRate(_OfSumRate):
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

    def check(self, num_users: int, target_rate: Target) -> None:
        """Refuse weights for another number of users."""
        if self.weights is not None and self.weights.shape != (num_users,):
            raise InputError(f"weights must have shape ({num_users},), one for each user, got {self.weights.shape}")

    @property
    def is_plain_sum_rate(self) -> bool:
        return self.weights is None

    @property
    def metric_name(self) -> str:
        return "sum_rate" if self.is_plain_sum_rate else "weighted_sum_rate"


def sum_rate(rates: Float[Array, "M ..."]) -> Float[Array, "..."]:
    return short_sum(rates)


def sum_rate_of_sinr(sinr: Float[Array, "M ..."]) -> Float[Array, "..."]:
    """The same with far fewer logarithms, for the fast paths that rank many options."""
    return log2_product(1 + sinr)


class MaxMin(Objective):
    """The lowest rate of any user, in bit/s/Hz."""

    unit = "bit/s/Hz"
    title = "Lowest rate"
    metric_name = "lowest_rate"
    power_rule = "balance"

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        return lowest(rates)

    def of_delivery(self, delivery: Delivery) -> Scalar:
        return rate(delivery.least(required_sinr(delivery.rates)))


class MinPower(Objective):
    """The least power that gives every user the target rate, in watts.

    Where the budget is not enough, the drop is infeasible. All of the budget then goes to the highest common rate of
    the users who could reach the target alone.

    Examples:
        >>> system, drops = jp.System(num_waveguides=1), jp.Drops(users=[[[6, 10]]])
        >>> solution = jp.evaluate(system.replace(target_rate=10), drops, [6], objective="min-power")
        >>> print(f"{1e6 * solution.value[0]:.1f} µW")
        8.8 µW
    """

    unit = "W"
    title = "Power"
    has_one_optimum = True
    metric_name = "power_w"
    spans_decades = True
    power_rule = "least"
    saves_power = lower_is_better = True

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        return power_w

    def check(self, num_users: int, target_rate: Target) -> None:
        """Refuse a target of zero."""
        if not checks.is_traced(target_rate) and not np.asarray(target_rate).any():
            raise InputError("'min-power' needs a target_rate above 0, or the answer is to send nothing")


class EnergyEfficiency(_OfSumRate):
    """The sum rate over the power spent and the circuits' own, in bit/J/Hz.

    Attributes:
        circuit_power_w: What is spent whatever is sent.
    """

    unit = "bit/J/Hz"
    title = "Energy efficiency"
    saves_power = True

    circuit_power_w: float = checks.field(checks.number, 0.1, at_least=0)

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        return sum_rate(rates) * inverse(power_w + self.circuit_power_w)
