"""The seam for what is good."""

from collections.abc import Callable
from typing import Any, ClassVar

from jaxtyping import Array, Bool, Float

from jaxpinch.engine.records import Record
from jaxpinch.objectives.shortfall import feasible_first

Scalar = Float[Array, ""]
Rates = Float[Array, " M"]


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
        return feasible_first(self.score(value), feasible, shortfall)

    def check(self, num_users: int, target_rate: Any) -> None:
        """Refuse a problem that the objective does not suit."""

    @property
    def is_plain_sum_rate(self) -> bool:
        return False

    @property
    def label(self) -> str:
        return "Sum rate" if self.is_plain_sum_rate else self.title


class OwnObjective(Objective):
    function: Any

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        return self.function(rates, power_w)


ObjectiveLike = str | Objective | Callable[[Rates, Scalar], Scalar] | None
