"""Sensing, by the power that reaches the targets."""

from jaxpinch.engine.records import static
from jaxpinch.objectives.base import Scalar, decibels
from jaxpinch.objectives.delivery import Delivery
from jaxpinch.objectives.groups import GroupObjective


class Illumination(GroupObjective):
    """The least power that reaches any of the targets, in watts. Data and probing streams both count.

    Attributes:
        group: The targets' name in `Drops.others`.
    """

    unit = "W"
    title = "Illumination"

    group: str = static(default="targets")

    def of_delivery(self, delivery: Delivery) -> Scalar:
        return delivery.least(delivery.received_w(self.group))

    def score(self, value: Scalar) -> Scalar:
        """Decibels above a watt."""
        return decibels(value)

    @property
    def has_one_optimum(self) -> bool:
        return True

    @property
    def metric_name(self) -> str:
        return "illumination_w"
