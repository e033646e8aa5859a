"""How chains rank options by the SINRs of a dual uplink, and how they move its powers towards the objective's best."""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.beamforming.kernels.target_rate import allocate
from jaxpinch.channels.rates import USABLE_SNR, is_usable, rate, required_sinr
from jaxpinch.engine import Flag, Number, finite, inverse, log2_product, negligible, select, short_reduce, short_sum
from jaxpinch.objectives import by_user, marked_down
from jaxpinch.placement.problem import Problem
from .update import Errors, coupling, uplink_sinr

Vector = Float[Array, " M"]
Options = Float[Array, "M C"]

UNREACHED_NATS = 40
BEYOND_BUDGET = 3
"""The nats that a user costs for each nat by which its need exceeds the whole budget."""
FAINTEST_SINR = 1e-4
"""A user who is let go keeps this much, or rounding would hide its gain."""
MOST_GROWTH = 4
"""A user short of the target asks for at most this many times its power, as it may be out of reach."""


class Uplink(NamedTuple):
    """Powers as shares of the budget. At them, what each user's rate is worth, and what its power costs."""

    powers: Vector
    weights: Vector
    prices: Vector


class Ranking(abc.ABC):
    def __init__(self, problem: Problem, boost: Number = 1.0) -> None:
        """The SINRs that it is given are `boost` times the true ones."""
        self.problem, self.boost = problem, boost
        self.target_sinr = required_sinr(problem.system.target_rate)
        if problem.in_reach is not None:  # A user who is past help would draw all the power.
            self.target_sinr *= problem.in_reach

    @abc.abstractmethod
    def of_options(self, sinr: Options, uplink: Uplink) -> Float[Array, " C"]:
        """Positive scores, which are comparable only within one move. The first option is to stay."""

    @abc.abstractmethod
    def of_chain(self, sinr: Vector, powers: Vector) -> Float[Array, ""]:
        """A score to compare chains by."""

    def improved(self, errors: Errors, uplink: Uplink, least_sinr: Number) -> Uplink:
        """One step towards the best powers. Every user should keep `least_sinr`."""
        return uplink

    def _worth(self, sinr: Float[Array, "M ..."]) -> Float[Array, "M ..."]:
        sinr, target_sinr = sinr / self.boost, by_user(self.target_sinr, sinr)
        return marked_down(sinr, target_sinr, jnp.minimum(sinr * inverse(jnp.asarray(target_sinr)) + 1e-2, 1) ** 2)


class EqualPowers(Ranking):
    """The sum rate of beamformers that do not choose their powers."""

    def of_options(self, sinr: Options, uplink: Uplink) -> Float[Array, " C"]:
        return short_reduce(jnp.multiply, self._worth(sinr) * inverse(self._worth(sinr[:, :1]) + 1))

    def of_chain(self, sinr: Vector, powers: Vector) -> Float[Array, ""]:
        return log2_product(self._worth(sinr))


class BestSumRate(EqualPowers):
    def improved(self, errors: Errors, uplink: Uplink, least_sinr: Number) -> Uplink:
        powers, sinr = uplink.powers, uplink_sinr(errors)
        # A user's power, on a log scale, earns it `share` and costs the others `harm`, in nats.
        share, harm = sinr / (1 + sinr), short_sum(coupling(errors))
        price = jnp.maximum(short_sum(share - harm), 1e-3 * short_sum(share))
        wish = powers * share * inverse(price * powers + harm)
        return uplink._replace(powers=allocate(powers, self._least(powers, sinr, least_sinr), wish))

    def _least(self, powers: Vector, sinr: Vector, least_sinr: Number) -> Vector:
        aim = jnp.maximum(self.target_sinr * bool(self.problem.traits.holds_target), least_sinr)
        return powers * jnp.minimum(aim * inverse(sinr), MOST_GROWTH)


class BestScore(BestSumRate):
    """A smooth objective, as a weighted sum rate with a cost of power. Both come from its slopes."""

    def of_options(self, sinr: Options, uplink: Uplink) -> Float[Array, " C"]:
        """Each user takes the power that is worth its price, as in water-filling, or else what the target needs."""
        powers, weights, prices = (values[:, None] for values in uplink)
        gains = sinr / powers + negligible(sinr) ** 0.5
        chosen = jnp.maximum(
            by_user(self.target_sinr, sinr) * bool(self.problem.traits.holds_target), weights * gains / prices - 1
        )
        needed = chosen / gains
        # Beyond the budget, a cost grows only slowly, so that the other users still count.
        cost = prices * jnp.minimum(needed, 1)
        worth = short_sum(weights * jnp.log1p(chosen) - cost - BEYOND_BUDGET * jnp.log(jnp.clip(needed, 1, 1e6)))
        return _positive(worth)

    def of_chain(self, sinr: Vector, powers: Vector) -> Float[Array, ""]:
        rates, total = rate(sinr), short_sum(powers)
        per_nat = jax.grad(self.problem.goal.score)(rates, total).mean() / jnp.log(2)
        return self.problem.goal.score(rates, total) + per_nat * self._log_discount(sinr)

    def improved(self, errors: Errors, uplink: Uplink, least_sinr: Number) -> Uplink:
        powers, sinr = uplink.powers, uplink_sinr(errors)
        total, least = short_sum(powers), self._least(powers, sinr, jnp.maximum(least_sinr, FAINTEST_SINR))
        by_rate, by_power = map(finite, jax.grad(self.problem.goal.score, (0, 1))(rate(sinr), total))
        weights, cost = by_rate * inverse(by_rate.mean()), -by_power * jnp.log(2) * inverse(by_rate.mean())
        share, harm = weights * sinr / (1 + sinr), short_sum(weights[:, None] * coupling(errors))
        price = jnp.maximum(jnp.maximum(short_sum(share - harm), 1e-3 * short_sum(share)) / total, cost)
        wish = powers * share * inverse(price * powers + harm)
        wanted = short_sum(jnp.maximum(least, powers * share * inverse(cost * powers + harm)))
        level = jnp.where(cost > 0, jnp.clip(wanted, total / MOST_GROWTH**2, 1), 1)
        return Uplink(level * allocate(powers / total, least / level, wish), weights, price + harm / powers)

    def _log_discount(self, sinr: Float[Array, "M ..."]) -> Float[Array, "..."]:
        return jnp.log(short_reduce(jnp.multiply, self._worth(sinr) / (1 + sinr)))


class EqualRates(Ranking):
    """The lowest rate and the least power both go by the power that a common SINR takes.

    A user needs its power over its SINR for each unit of SINR, and its weight adds what that then costs the others.
    Where targets differ, some users need a multiple of the common SINR.
    """

    def of_options(self, sinr: Options, uplink: Uplink) -> Float[Array, " C"]:
        return _positive(
            self._worth_of(sinr, uplink.powers[:, None], (uplink.weights * self._multiples(sinr[:, 0]))[:, None])
        )

    def of_chain(self, sinr: Vector, powers: Vector) -> Float[Array, ""]:
        return self._worth_of(sinr, powers, self._multiples(sinr))

    def improved(self, errors: Errors, uplink: Uplink, least_sinr: Number) -> Uplink:
        powers, sinr = uplink.powers, uplink_sinr(errors)
        is_reached, multiples = is_usable(sinr / powers), self._multiples(sinr)
        needs = jnp.where(is_reached, multiples * powers * inverse(sinr), 0)
        # Half a step on a log scale: two users who share an antenna would swap powers for ever.
        shares = jnp.sqrt(needs * powers)
        level = jnp.ones(())
        if self.problem.goal.objective.power_rule == "least":
            level = jnp.clip(jnp.max(self.target_sinr) * short_sum(needs), 1e-30, 1)
        moved = jnp.where(is_reached, level * shares * inverse(short_sum(shares)), level / len(powers))
        # Entry (m, i): the power that user m needs for each unit of user i's.
        slopes = coupling(errors) * (is_reached * multiples * powers * (1 + sinr) * inverse(sinr))[:, None] / powers
        weights = 1 + short_sum(uplink.weights[:, None] * slopes)
        return uplink._replace(powers=moved, weights=jnp.sqrt(jnp.minimum(weights, 1e6) * uplink.weights))

    def _multiples(self, sinr: Vector) -> Float[Array, "..."]:
        wanted = required_sinr(self.problem.system.target_rate)
        if self.problem.goal.objective.power_rule == "least":
            return jnp.maximum(wanted / wanted.max(), FAINTEST_SINR)
        return jnp.maximum(wanted * inverse(jnp.maximum(sinr.min(), wanted.min())), 1)

    def _worth_of(
        self, sinr: Float[Array, "M ..."], powers: Float[Array, "M ..."], weights: Number
    ) -> Float[Array, "..."]:
        """Among options that reach as many users, the least power for those."""
        is_reached = is_usable(sinr / powers)
        needed = short_sum(jnp.where(is_reached, weights * powers * inverse(sinr), 0))
        return -jnp.log(jnp.where(needed > 0, needed, 1 / USABLE_SNR)) - UNREACHED_NATS * short_sum(1.0 - is_reached)


def _positive(logarithms: Float[Array, " C"]) -> Float[Array, " C"]:
    return jnp.exp(jnp.clip(logarithms - logarithms[0], -80, 80))


class SumRateOr(Ranking):
    """The sum rate's ranking where `is_plain`, and otherwise the objective's, so that one compiled search does both."""

    def __init__(self, own: Ranking, is_plain: Flag) -> None:
        self.plain, self.own, self.is_plain = BestSumRate(own.problem, own.boost), own, is_plain

    def of_options(self, sinr: Options, uplink: Uplink) -> Float[Array, " C"]:
        return jax.lax.cond(self.is_plain, self.plain.of_options, self.own.of_options, sinr, uplink)

    def of_chain(self, sinr: Vector, powers: Vector) -> Float[Array, ""]:
        return jnp.where(self.is_plain, self.plain.of_chain(sinr, powers), self.own.of_chain(sinr, powers))

    def improved(self, errors: Errors, uplink: Uplink, least_sinr: Number) -> Uplink:
        return select(self.is_plain, *(one.improved(errors, uplink, least_sinr) for one in (self.plain, self.own)))


def ranking_for(problem: Problem, boost: Number, is_plain: Flag) -> Ranking:
    if problem.traits.beams != "select":
        return EqualPowers(problem, boost)
    if problem.scheme.keeps_own_powers:
        return BestSumRate(problem, boost)
    kind = BestScore if problem.goal.objective.power_rule == "climb" else EqualRates
    return SumRateOr(kind(problem, boost), is_plain)
