"""The seam for what is good."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxpinch.channels import Surroundings
from jaxpinch.engine import Record, Target, negligible
from jaxpinch.errors import InputError
from jaxpinch.scene import System
from .delivery import Delivery, require_group
from .shortfall import feasible_first

Scalar = Float[Array, ""]
Rates = Float[Array, " M"]


class Objective(Record):
    """Subclass it and write `__call__(rates, power_w) -> value` for one drop, or just pass such a function.

    Every objective is subject to the budget and, where it can be met, to the target rate. For one that needs the
    precoder or other receivers, see `DeliveryObjective`.
    """

    unit: ClassVar[str] = ""
    title: ClassVar[str] = "Value"
    power_rule: ClassVar[str] = "climb"
    """How the best powers are found: "climb" the score, "balance" the rates, or the "least" that meet the target."""
    saves_power: ClassVar[bool] = False
    reads_delivery: ClassVar[bool] = False
    lower_is_better: ClassVar[bool] = False
    spans_decades: ClassVar[bool] = False
    """If so, it is scored in decibels: above its unit, or below that where lower is better."""
    is_smooth: ClassVar[bool] = False
    """Set it to True if the value has no kinks and rises with every rate. `Search` then follows its slopes."""

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        raise NotImplementedError

    def of_delivery(self, delivery: Delivery) -> Scalar:
        """The value for all that is delivered."""
        return self(delivery.rates, delivery.power_w)

    def to_optimise(self, delivery: Delivery) -> Scalar:
        """The same, for the optimiser. Override it if the value has a plateau that gives no direction."""
        return self.of_delivery(delivery)

    def score(self, value: Scalar) -> Scalar:
        """What methods maximise: the value itself. Override it for one that should be low."""
        return decibels(value) * (-1 if self.lower_is_better else 1) if self.spans_decades else value

    def merit(self, value: Scalar, feasible: Bool[Array, ""], shortfall: Scalar) -> Scalar:
        """A rank: the score if feasible. Everything else is below that, and ranks by its total shortfall in rate."""
        return feasible_first(self.score(value), feasible, shortfall)

    def check(self, num_users: int, target_rate: Target) -> None:
        """Refuse a problem that the objective does not suit."""

    def slacks(self, delivery: Delivery) -> Float[Array, " limits"]:
        """How far within each of its limits a delivery is."""
        return jnp.zeros(0)

    def failures(self, delivery: Delivery) -> Scalar | float:
        """How many of its receivers it has no real value for. With any, the drop is infeasible."""
        return 0.0

    def metrics(self, delivery: Delivery) -> dict[str, Scalar]:
        """What to report in `Solution.metrics`."""
        return {self.metric_name: self.of_delivery(delivery)}

    def measure(self, scene: Surroundings) -> PyTree:
        """Arrays beyond the channels that it needs of a placement. They come back as `delivery.others.measured`."""
        return ()

    def count_extra_streams(self, group_sizes: Mapping[str, int]) -> int:
        """How many streams besides the users' may serve it."""
        return 0

    def check_scene(self, system: System, groups: Collection[str]) -> None:
        """Refuse a system, or names of other receivers, that the objective does not suit."""

    @property
    def parts(self) -> tuple["Objective", ...]:
        """Itself or, with limits, all the objectives that it is made of."""
        return (self,)

    @property
    def reads_streams(self) -> bool:
        """Whether any part needs more than the rates and the power."""
        return any(part.reads_delivery for part in self.parts)

    @property
    def wants_least_power(self) -> bool:
        """If so, a drop that cannot be served spends the whole budget, or it would pass for the cheapest."""
        return self.parts[0].power_rule == "least"

    @property
    def has_one_optimum(self) -> bool:
        """Whether its score is concave in the streams' covariances, or rises with something that is."""
        return False

    @property
    def needs_private_streams(self) -> bool:
        return False

    @property
    def metric_name(self) -> str:
        """Its class's name in lower case, with underscores."""
        return re.sub("(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def is_plain_sum_rate(self) -> bool:
        return False

    @property
    def label(self) -> str:
        return "Sum rate" if self.is_plain_sum_rate else self.title


class DeliveryObjective(Objective):
    """An objective of the whole `Delivery`. Subclass it and write `of_delivery`, or pass a function `(delivery)`.

    It must be smooth, apart from `delivery.least`. The optimiser then chooses the precoder and some extra streams.
    """

    reads_delivery = True

    def of_delivery(self, delivery: Delivery) -> Scalar:
        """The value for one drop."""
        raise NotImplementedError

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        raise InputError(
            f"{type(self).__name__} reads the whole delivery, but this scheme or method gives it only rates and power"
        )

    def count_extra_streams(self, group_sizes: Mapping[str, int]) -> int:
        """By default one more than the rank that an optimum can need, if R receivers' powers matter."""
        return math.isqrt(sum(group_sizes.values())) + 1


class OwnObjective(Objective):
    function: Callable[..., Scalar]

    def __call__(self, rates: Rates, power_w: Scalar) -> Scalar:
        return self.function(rates, power_w)


class OwnDeliveryObjective(DeliveryObjective):
    function: Callable[..., Scalar]

    def of_delivery(self, delivery: Delivery) -> Scalar:
        return self.function(delivery)


def decibels(value: Scalar) -> Scalar:
    """The score of a value that spans many decades."""
    return 10 * jnp.log10(value + negligible(value))


ObjectiveLike = str | Objective | Callable[[Rates, Scalar], Scalar] | Callable[[Delivery], Scalar] | None


class GroupObjective(DeliveryObjective):
    """A subclass has a static field `group`, with the name of its receivers in `Drops.others`."""

    if TYPE_CHECKING:

        @property
        def group(self) -> str: ...

    def check_scene(self, system: System, groups: Collection[str]) -> None:
        require_group(self.group, groups)

    def count_extra_streams(self, group_sizes: Mapping[str, int]) -> int:
        """With one constraint for each of R receivers, some optimum has extra streams of rank √R at most."""
        return math.isqrt(group_sizes[self.group])
