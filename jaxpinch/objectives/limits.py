"""Any objective as a limit on another."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxpinch.channels import Surroundings
from jaxpinch.engine import Record, Target, checks, lowest
from jaxpinch.errors import InputError
from jaxpinch.scene import System
from .base import DeliveryObjective, Objective, ObjectiveLike, Scalar
from .delivery import Delivery
from .goal import resolve_objective

LINEAR_SHARE = 0.1
"""A slack is the logarithm of a value over its limit, but linear below this share of the limit, to pass through 0."""


class Limit(Record):
    side: ClassVar[int]

    objective: Any
    value: float = checks.field(checks.number)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.set_checked(objective=_plain("a limit", self.objective))

    def slack(self, delivery: Delivery) -> Scalar:
        unit = jnp.where(self.value == 0, 1, self._linear_share * abs(self.value))
        return self.side * (jnp.arcsinh(self._reached(delivery) / unit) - jnp.arcsinh(self.value / unit))

    @property
    def _linear_share(self) -> float:
        return LINEAR_SHARE

    def _reached(self, delivery: Delivery) -> Scalar:
        raise NotImplementedError

    @property
    def is_convex(self) -> bool:
        """Whether it asks for more of what is good, in an objective that has one optimum."""
        return self.objective.has_one_optimum and self.objective.lower_is_better == (self.side < 0)


class AtLeast(Limit):
    """A limit for `SubjectTo`.

    Attributes:
        objective: Any objective, or its name.
        value: The least that it may be, in its own unit.
    """

    side = 1

    @property
    def _linear_share(self) -> float:
        """A received power is never negative. Its slack must keep a slope in decibels however far it falls short."""
        return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5 if self.is_convex else LINEAR_SHARE

    def _reached(self, delivery: Delivery) -> Scalar:
        return self.objective.to_optimise(delivery)


class AtMost(Limit):
    """A limit for `SubjectTo`.

    Attributes:
        objective: Any objective, or its name.
        value: The most that it may be, in its own unit.
    """

    side = -1

    def _reached(self, delivery: Delivery) -> Scalar:
        # One low value is enough here, so the optimiser has no kink to follow.
        return self.objective.of_delivery(delivery._replace(least=lowest))


class SubjectTo(DeliveryObjective):
    """An objective under limits, as in `SubjectTo("sum-rate", AtLeast(Illumination(), 1e-9))`.

    A drop is feasible if it keeps them all, and the target rate. `Solution.metrics` has the value of each part.

    Attributes:
        objective: What to optimise: any objective, or its name.
        limits: Any number of `AtLeast` and `AtMost`, one after the other.

    Examples:
        >>> drops = jp.Drops(users=[[[6, 10]]], others={"targets": [[9, 10]]})
        >>> objective = jp.SubjectTo("min-power", jp.AtLeast(jp.Illumination(), 1e-9))
        >>> solution = jp.evaluate(jp.System(num_waveguides=1), drops, [6], objective=objective)
        >>> print(f"{1e3 * solution.power_w[0]:.0f} mW for {1e9 * solution.metrics['illumination_w'][0]:.2f} nW")
        21 mW for 1.00 nW
    """

    objective: Any
    limits: tuple[Limit, ...]

    def __init__(self, objective: ObjectiveLike, *more: Limit, limits: Sequence[Limit] = ()) -> None:
        limits = (*more, *limits)
        if not limits or not all(isinstance(limit, Limit) for limit in limits):
            raise InputError(f"SubjectTo takes an objective and then AtLeast or AtMost limits, got {limits!r:.80}")
        if isinstance(objective, SubjectTo):
            objective, limits = objective.objective, (*objective.limits, *limits)
        self.set_checked(objective=_plain("SubjectTo", objective), limits=limits)

    def of_delivery(self, delivery: Delivery) -> Scalar:
        return self.objective.of_delivery(_for_part(delivery, 0))

    def to_optimise(self, delivery: Delivery) -> Scalar:
        return self.objective.to_optimise(_for_part(delivery, 0))

    def score(self, value: Scalar) -> Scalar:
        return self.objective.score(value)

    def slacks(self, delivery: Delivery) -> Float[Array, " limits"]:
        return jnp.stack([limit.slack(_for_part(delivery, 1 + i)) for i, limit in enumerate(self.limits)])

    def failures(self, delivery: Delivery) -> Scalar | float:
        return sum(part.failures(_for_part(delivery, index)) for index, part in enumerate(self.parts))

    def metrics(self, delivery: Delivery) -> dict[str, Scalar]:
        """A name that comes again gets a number."""
        found: dict[str, Scalar] = {}
        for index, part in enumerate(self.parts):
            for name, value in part.metrics(_for_part(delivery, index)).items():
                found[f"{name}_{index + 1}" if name in found else name] = value
        return found

    def measure(self, scene: Surroundings) -> tuple[PyTree, ...]:
        return tuple(part.measure(scene) for part in self.parts)

    def count_extra_streams(self, group_sizes: Mapping[str, int]) -> int:
        return sum(part.count_extra_streams(group_sizes) for part in self.parts)

    def check(self, num_users: int, target_rate: Target) -> None:
        # With a limit to keep, the least power needs no target.
        for part in self.parts:
            if part.power_rule != "least":
                part.check(num_users, target_rate)

    def check_scene(self, system: System, groups: Collection[str]) -> None:
        for part in self.parts:
            part.check_scene(system, groups)

    @property
    def parts(self) -> tuple[Objective, ...]:
        return self.objective, *(limit.objective for limit in self.limits)

    @property
    def has_one_optimum(self) -> bool:
        return self.objective.has_one_optimum and all(limit.is_convex for limit in self.limits)

    @property
    def needs_private_streams(self) -> bool:
        return any(part.needs_private_streams for part in self.parts)

    @property
    def unit(self) -> str:  # type: ignore[override]
        return self.objective.unit

    @property
    def lower_is_better(self) -> bool:  # type: ignore[override]
        return self.objective.lower_is_better

    @property
    def label(self) -> str:
        return self.objective.label


def _plain(owner: str, given: ObjectiveLike) -> Objective:
    objective = resolve_objective(given)
    if objective is None or len(objective.parts) > 1:
        raise InputError(f"{owner} needs one objective with no limits of its own, got {given!r:.60}")
    return objective


def _for_part(delivery: Delivery, index: int) -> Delivery:
    measured = delivery.others.measured
    return delivery._replace(others=delivery.others._replace(measured=measured[index])) if measured else delivery
