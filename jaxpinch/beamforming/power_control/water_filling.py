"""Powers for users who each have several parallel channels, such as subcarriers or modes, under one budget.

Each user has a water level ν, and a channel of gain γ gets max(0, ν − 1/γ). The levels are in the weights' proportion
for a sum rate, give equal rates for max-min, and are never below what the target takes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpinch.channels import is_usable
from jaxpinch.engine import Index, Number, inverse, is_float64, loops, unwrapped
from jaxpinch.errors import InputError
from jaxpinch.objectives import Goal, Objective
from jaxpinch.objectives.rates import MaxMin, MinPower, SumRate

Channels = Float[Array, "J M"]
Levels = Float[Array, " M"]
"""Natural logarithms."""

STEPS = 10
FAINTEST_GAIN = 1e-12
HIGHEST_LEVEL = 60.0
IMPOSSIBLE_MERIT = -100.0


class Basins(NamedTuple):
    """A channel takes max(0, width·ν − cost). It is narrower where it disturbs others. Above `bottoms`, it is wet."""

    costs: Channels
    widths: Channels
    bottoms: Channels

    @classmethod
    def of(cls, gains: Channels, widths: Number = 1.0) -> "Basins":
        costs = 1 / (gains + FAINTEST_GAIN)
        return cls(costs, jnp.broadcast_to(widths, costs.shape), jnp.log(costs / widths))


class Aim(NamedTuple):
    """What each user's channels must carry together, who counts at all, and whether to spend what is left."""

    nats: Float[Array, " M"]
    is_served: Bool[Array, " M"]
    spends_all: Bool[Array, ""]

    def pick(self, place: Index) -> "Aim":
        return jax.tree.map(lambda leaf: leaf[place], self)


class Filling(NamedTuple):
    """`merit` is negative if the aim is out of reach, and then rises as it comes closer."""

    powers: Channels
    levels: Levels
    merit: Float[Array, ""]


def check_fills(name: str, objective: Objective) -> None:
    if (kind := type(unwrapped(objective))) not in (SumRate, MaxMin, MinPower):
        raise InputError(f"{name} serves the sum rate, 'max-min' and 'min-power', not {kind.__name__}")


def aims_for(goal: Goal, lone_gains: Channels, budget: float) -> Aim:
    """Along a first axis: with the target, and what to do where that fails. A rate is the nats over the budget."""
    wanted = jnp.broadcast_to(goal.target_rate * budget * jnp.log(2.0), lone_gains.shape[1])
    in_reach, saves = lone_nats(lone_gains, budget) >= wanted, goal.objective.saves_power
    nats = wanted * in_reach * (1 + (1e-6 if is_float64() else 1e-3))  # As rates are rounded.
    is_served = jnp.where(saves & nats.any(), nats > 0, is_usable(lone_gains.max(axis=0)))
    return Aim(jnp.stack([nats, 0 * nats]), jnp.stack([is_served] * 2), jnp.stack([~(saves & in_reach.all()), True]))


def lone_nats(gains: Channels, budget: float) -> Float[Array, " M"]:
    """What each user's channels carry with the whole budget."""
    aim = Aim(jnp.zeros(1), jnp.ones(1, bool), jnp.array(True))
    return jax.vmap(lambda own: fill(SumRate(), aim, Basins.of(own[:, None]), budget).merit, 1)(gains)


def fill(objective: Objective, aim: Aim, basins: Basins, budget: float, steps: int = STEPS) -> Filling:
    """Newton's method, which is exact once it has the right channels wet."""
    costs, widths, bottoms = basins
    weights, is_sum = getattr(objective, "weights", None), objective.power_rule == "climb"
    weights = jnp.ones(len(aim.nats)) if weights is None else weights + FAINTEST_GAIN
    deepest = bottoms.min(axis=0)

    def for_nats(wet: Bool[Array, "J M"]) -> tuple[Levels, Float[Array, " M"]]:
        """The level at no nats, and its slope in them."""
        slope = 1 / wet.sum(axis=0, dtype=float)
        return (wet * bottoms).sum(axis=0) * slope, slope

    def wet_at(levels: Levels) -> Bool[Array, "J M"]:
        return bottoms <= jnp.maximum(levels, deepest)

    def lower(_: Array, levels: Levels) -> Levels:
        base, slope = for_nats(wet_at(levels))
        return base + slope * aim.nats

    def powers_at(levels: Levels) -> Channels:
        return jnp.maximum(widths * jnp.exp(jnp.minimum(levels, HIGHEST_LEVEL)) - costs, 0) * aim.is_served

    least = loops.fori_loop(0, steps, lower, deepest + aim.nats)

    def pour(_: Array, state: tuple[Array, Levels]) -> tuple[Array, Levels]:
        """The users above their least levels share a height: a level over its weight, or their nats."""
        wet = wet_at(state[1])
        base, slope = (jnp.log(weights), 1.0) if is_sum else for_nats(wet)
        thresholds = jnp.where(aim.is_served, (least - base) / slope, HIGHEST_LEVEL * len(wet))
        height = jnp.maximum(state[0], thresholds.min())
        levels = jnp.maximum(least, base + slope * height)
        water = (wet * widths).sum(axis=0) * jnp.exp(jnp.minimum(levels, HIGHEST_LEVEL)) * (thresholds <= height)
        growth = jnp.maximum((budget - powers_at(levels).sum()) * inverse(water.sum()), -0.999)
        height += jnp.log1p(growth) * water.sum() * inverse((water * slope).sum())
        return height, jnp.maximum(least, base + slope * height)

    height, levels = loops.fori_loop(0, steps, pour, (jnp.array(-HIGHEST_LEVEL), least))
    levels, needed = jnp.where(aim.spends_all, levels, least), powers_at(least).sum()
    nats = jnp.maximum(levels - bottoms, 0).sum(axis=0) * aim.is_served
    score = (weights * nats).sum() if is_sum else abs(height)
    merit = jnp.where(aim.spends_all, score, jnp.log(budget * inverse(needed)))
    lack = IMPOSSIBLE_MERIT - jax.nn.logsumexp(least, where=aim.is_served)
    powers = powers_at(levels)
    powers *= jnp.where(aim.spends_all | (needed > budget), budget * inverse(powers.sum()), 1)
    return Filling(powers, levels, jnp.where(needed <= budget, merit, lack))
