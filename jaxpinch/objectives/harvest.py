"""Wireless power."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.engine import Record, checks, static
from .base import GroupObjective, Scalar
from .delivery import Delivery


class LogisticHarvester(Record):
    """A rectifier that saturates. From P watts it makes most_w·(s(slope·(P − midpoint)) − s₀)/(1 − s₀).

    Here s is the logistic function, and s₀ = s(−slope·midpoint) makes it give nothing for nothing.

    Attributes:
        most_w: What it gives when saturated.
        slope_per_w: How steeply it turns on.
        midpoint_w: The input at which it is steepest.
    """

    most_w: float = checks.field(checks.number, above=0)
    slope_per_w: float = checks.field(checks.number, above=0)
    midpoint_w: float = checks.field(checks.number, at_least=0)

    def __call__(self, received_w: Float[Array, " R"]) -> Float[Array, " R"]:
        # The same formula as a product, which keeps its digits far below the midpoint.
        turned_on = jax.nn.sigmoid(self.slope_per_w * (received_w - self.midpoint_w))
        return self.most_w * turned_on * -jnp.expm1(-self.slope_per_w * received_w)


class Harvest(GroupObjective):
    """The power that the harvesters gain in all, in watts. Data and energy streams both count.

    Attributes:
        efficiency: The share of the received power that a linear harvester gains.
        logistic: A `LogisticHarvester`, in place of the linear one.
        least: Count only the harvester that gains least.
        group: The harvesters' name in `Drops.others`.
    """

    unit = "W"
    title = "Harvested power"
    metric_name = "harvested_w"
    spans_decades = True

    efficiency: float = checks.field(checks.number, 0.5, above=0, at_most=1)
    logistic: LogisticHarvester | None = checks.field(checks.instance, None, kind=LogisticHarvester)
    least: bool = checks.field(checks.flag, False)
    group: str = static(default="harvesters")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.logistic is not None:
            checks.warn_if_set(self, "efficiency", "with a logistic harvester")

    def of_delivery(self, delivery: Delivery) -> Scalar:
        received_w = delivery.received_w(self.group)
        if self.least:
            received_w = delivery.least(received_w)[None]
        return (self.efficiency * received_w if self.logistic is None else self.logistic(received_w)).sum()

    @property
    def has_one_optimum(self) -> bool:
        return self.logistic is None or self.least
