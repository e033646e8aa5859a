"""An objective by name, and together with the target and the budget."""

import inspect
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jaxpinch.channels import meets_target, rate, required_sinr
from jaxpinch.engine import Number, Record, as_pytree, negligible, reciprocal, resolve, unwrapped
from jaxpinch.errors import InputError
from jaxpinch.solvers.constrained import Outcome
from .base import Objective, ObjectiveLike, OwnDeliveryObjective, OwnObjective, Rates, Scalar
from .delivery import Delivery, Others
from .harvest import Harvest
from .rates import EnergyEfficiency, MaxMin, MinPower, SumRate, sum_rate, sum_rate_of_sinr
from .secrecy import Secrecy
from .sensing import Illumination
from .shortfall import sum_rate_merit

OBJECTIVES = {
    "sum-rate": SumRate,
    "max-min": MaxMin,
    "min-power": MinPower,
    "energy-efficiency": EnergyEfficiency,
    "secrecy": Secrecy,
    "illumination": Illumination,
    "harvest": Harvest,
}


def resolve_objective(objective: ObjectiveLike) -> Objective | None:
    if objective is None:
        return None
    found = as_pytree(resolve("objective", objective, OBJECTIVES))
    if isinstance(unwrapped(found), Objective):
        return found
    return OwnObjective(found) if _takes_two(unwrapped(found)) else OwnDeliveryObjective(found)


def _takes_two(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind("rates", "power_w")
    except TypeError:
        return False
    except ValueError:  # It has no signature to read.
        pass
    return True


class WarmStart(Record):
    """What a solver found on one channel, from which it estimates quickly on a channel close by."""


class Goal(Record):
    """What a `Scheme` is asked to achieve. Powers are shares of the budget.

    Attributes:
        stated: The objective, or None if the caller gave none. Then the sum rate counts, and a scheme that has
            powers of its own keeps them.
        target_rate: In bit/s/Hz: one for all users, or (M,).
        budget_w: The power budget.
        near: The `hint` of a `Transmission` on a similar channel, or None. With it, a
            quick estimate of the best powers will do.
        others: For an objective of the whole delivery, the other receivers' `channels` and `noise_w` by group.
    """

    stated: Objective | None
    target_rate: Scalar | float
    budget_w: Scalar | float
    near: WarmStart | None = None
    others: Others | None = None

    @property
    def objective(self) -> Objective:
        """The one that counts."""
        return SumRate() if self.stated is None else self.stated

    def check(self, num_users: int) -> None:
        """Refuse targets or an objective for another number of users."""
        if (shape := jnp.shape(self.target_rate)) not in ((), (num_users,)):
            raise InputError(f"target_rate has {shape[0]} entries, but there are {num_users} users")
        self.objective.check(num_users, self.target_rate)

    def within_reach(self, lone_rates: Rates) -> Self:
        """With no target for the users who would miss it even alone. The least power needs one for somebody."""
        keeps = lone_rates >= self.target_rate
        keeps |= self.objective.wants_least_power & ~(keeps & (self.target_rate > 0)).any()
        return self.replace_unchecked(target_rate=jnp.where(keeps, self.target_rate, 0))

    def value(self, rates: Rates, power: Scalar) -> Scalar:
        """The objective's value."""
        return one_number(self.objective(rates, power * self.budget_w))

    def delivery(
        self, rates: Rates, power: Scalar, precoder: Complex[Array, "K M"], extra_streams: Complex[Array, "K S"] | None
    ) -> Delivery:
        """In watts, from shares of the budget."""
        extra_streams, amplitude = precoder[:, :0] if extra_streams is None else extra_streams, self.budget_w**0.5
        others = self.others or Others({}, {})
        return Delivery(rates, power * self.budget_w, precoder * amplitude, extra_streams * amplitude, others)

    def outcome(self, delivery: Delivery, heard: Float[Array, " M"], most_heard: Float[Array, " M"]) -> Outcome:
        """For the optimiser. Each user has `heard` of all streams, over the noise, and could have `most_heard`.

        A target's barrier and guide add up to log(signal − needed·disturbance). That has no narrow ridge along the
        nulls, as a barrier on the SINR has, and it keeps a weak stream from fading before its time.
        """
        sinr, needed = required_sinr(delivery.rates), required_sinr(self.target_rate)
        # A user out of reach is past help, and must not spoil the others' design.
        counts = (needed > 0) & (sinr > negligible(sinr) ** 0.5)
        surplus = jnp.where(counts, sinr, 1) / jnp.where(counts, needed, 1)
        targets = jnp.where(counts, jnp.where(surplus > 1, 1 - 1 / surplus, jnp.log(surplus)), 1)
        signals = jnp.where(counts, sinr / (1 + sinr) * (1 + heard) * reciprocal(most_heard), 1)
        score = self.objective.score(one_number(self.objective.to_optimise(delivery)))
        return Outcome(score, jnp.append(targets, self.objective.slacks(delivery)), jnp.log(signals).sum())

    def judge(self, delivery: Delivery) -> "Verdict":
        """All that a `Solution` reports of a delivery."""
        objective = self.objective
        metrics = jax.tree.map(one_number, objective.metrics(delivery)) if objective.reads_delivery else {}
        excess = jnp.maximum(-objective.slacks(delivery), 0).sum() + objective.failures(delivery)
        total = sum_rate(delivery.rates) / delivery.copies
        return Verdict(one_number(objective.of_delivery(delivery)), total, excess, metrics)

    def score(self, rates: Rates, power: Scalar) -> Scalar:
        """What to maximise, apart from the target."""
        return self.objective.score(self.value(rates, power))

    def merit(self, value: Scalar, rates: Rates, feasible: Bool[Array, ""], excess: Number = 0.0) -> Scalar:
        """A rank that puts everything feasible above everything else. `excess` is how far limits are missed."""
        return self.objective.merit(value, feasible, jnp.maximum(self.target_rate - rates, 0).sum() + excess)

    def rank(self, verdict: "Verdict", rates: Rates) -> Scalar:
        """The same, for what `judge` gave."""
        return self.merit(verdict.value, rates, self.is_met(verdict, rates), verdict.excess)

    def is_met(self, verdict: "Verdict", rates: Rates) -> Bool[Array, ""]:
        """Whether the target and every limit are kept."""
        return meets_target(rates, self.target_rate) & (verdict.excess == 0)


class Verdict(NamedTuple):
    """`excess` adds up how far the limits are missed, in natural logarithms, and the objective's `failures`."""

    value: Scalar
    sum_rate: Scalar
    excess: Scalar
    metrics: dict[str, Scalar]


def one_number(value: ArrayLike) -> Scalar:
    if (value := jnp.asarray(value, float)).shape:
        raise InputError(f"the objective must return one number for a drop, got shape {value.shape}")
    return value


def merits_of_sinr(
    goal: Goal, sinr: Float[Array, "M C"], feasible: Bool[Array, " C"], power: float
) -> Float[Array, " C"]:
    """`goal.merit` for many options that all spend the same."""
    if goal.objective.is_plain_sum_rate:
        return sum_rate_merit(sum_rate_of_sinr(sinr), feasible)
    return jax.vmap(lambda rates, met: goal.merit(goal.value(rates, jnp.asarray(power)), rates, met))(
        rate(sinr).T, feasible
    )
