"""Powers for a goal: by the rule that its objective names or, under limits, by the optimiser.

Most objectives have a local optimum for each selection of users, so a climb starts from several.
"""

import itertools
import math
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.channels import attainable, is_usable
from jaxpinch.engine import inverse, loops, select
from jaxpinch.objectives import Goal
from jaxpinch.objectives.delivery import Delivery
from jaxpinch.solvers.constrained import Least, Outcome, Program, Vector, maximise
from .balance import Aim, balance, balance_near
from .barrier import MAX_STEPS, climb, with_derivative
from .network import (
    Allocation,
    Network,
    Powers,
    WarmPowers,
    disturbance,
    is_reachable,
    least_powers,
    power_for,
    sinr_at,
    surplus_map,
)

FAINT_POWER = 1e-12
STARTS = 3
ROUNDS = 3
"""Of new receivers for each selection of users."""
INSIDE = 1e-2
"""How far within the target and the budget a climb starts."""

MAX_SUBSETS = 127
LEVELS = np.geomspace(1, 1e-8, 9)
"""Shares of the spare power to try, as an objective may not want it all."""

ALMOST_OFF = 1e-2


def allocate(network: Network, goal: Goal, separable: int) -> Allocation:
    """`separable` is how many users can be served at once without being limited by each other."""
    rule, near = goal.objective.power_rule, cast(WarmPowers | None, goal.near)
    if goal.objective.reads_delivery:
        return limited(network, goal)
    if rule == "least":
        return _least(network, goal, near)
    target_sinr = attainable(aim_for(network, goal), network.lone_snr)
    if near is None and rule == "balance":
        return _fairest(network, target_sinr)
    if near is None:
        return _best_climb(network, goal, target_sinr, separable)
    if rule == "balance":  # Equal rates meet the lowest target if anything does.
        held = target_sinr * (goal.target_rate > jnp.min(goal.target_rate))
        return balance_near(network, Aim(jnp.ones_like(held), held=held), near.powers)
    powers, _ = shared_out(network, goal, target_sinr, cast(Powers, near.surplus), near.powers)
    return Allocation(powers, warm_start=near)


def aim_for(network: Network, goal: Goal, margins: tuple[float, float] = (1e-7, 2e-2)) -> Float[Array, "..."]:
    """The target's SINR and a little more, as rates are rounded. The margins are for float64 and float32."""
    return network.sinr_for(goal.target_rate) * (1 + margins[jnp.result_type(float) == jnp.float32])


def _least(network: Network, goal: Goal, near: WarmPowers | None) -> Allocation:
    """Where a user is past help, the others get the whole budget, so that the drop does not look cheap."""
    wanted = aim_for(network, goal, margins=(1e-9, 1e-3))
    possible = attainable(wanted, network.lone_snr)
    aim = Aim(jnp.where(possible.any(), possible, wanted), jnp.where((possible == wanted).all(), 1.0, jnp.inf))
    return balance(network, aim) if near is None else balance_near(network, aim, near.powers)


def _towards(network: Network, target_sinr: Float[Array, " M"]) -> tuple[Allocation, Float[Array, " M"]]:
    """The highest SINRs in the targets' proportions, and those targets, or zeros if they cannot all be met."""
    fair = balance(network, Aim(jnp.where(target_sinr.any(), target_sinr, 1)))
    is_possible = (sinr_at(network.gains_at(fair.powers), fair.powers) >= target_sinr).all()
    return fair, target_sinr * is_possible


def _fairest(network: Network, target_sinr: Float[Array, " M"]) -> Allocation:
    """Equal rates, but for the users whose targets are above that and can be met."""
    fair, held = _towards(network, target_sinr)
    is_left_out = is_usable(network.lone_snr) & (fair.powers == 0)
    start = jnp.where(is_left_out.any() & ~held.any(), 1, fair.powers + FAINT_POWER * is_left_out)
    last = balance(network, Aim(jnp.ones_like(held), held=held), start)
    return last._replace(iterations=fair.iterations + last.iterations)


def _best_climb(network: Network, goal: Goal, target_sinr: Float[Array, " M"], separable: int) -> Allocation:
    """If the target cannot be met, the result is the one without it."""
    fair, least_sinr = _towards(network, target_sinr)
    fair_gains = network.gains_at(fair.powers)
    fair_sinr = sinr_at(fair_gains, fair.powers)

    starts, usable = _starts(*jax.lax.stop_gradient((network, goal, least_sinr, fair.powers, fair_sinr)), separable)
    ends = jax.vmap(climb, (None, None, None, 0, 0))(network, goal, least_sinr, starts, ~usable)

    def score(powers: Powers) -> Float[Array, ""]:
        value = goal.score(network.rates(network.gains_at(powers), powers), powers.sum())
        return jax.lax.stop_gradient(jnp.nan_to_num(value, nan=-jnp.inf))

    scores = jnp.where(jnp.append(usable, True), jax.vmap(score)(jnp.vstack([ends.powers, fair.powers])), -jnp.inf)
    end = jax.tree.map(lambda leaf: leaf[scores[:-1].argmax()], ends)
    climbed = with_derivative(network, goal, least_sinr, end) * is_reachable(fair_gains)
    # A climb stalls at a kink, and the commonest one, the lowest rate, has its optimum at equal rates.
    is_fair = (scores[-1] > scores[:-1].max()) & is_reachable(fair_gains).any()
    powers, steps, converged = select(is_fair, fair[:3], (climbed, end.steps, end.steps < MAX_STEPS))
    matrix, needed = surplus_map(network.gains_at(powers), least_sinr)
    surplus = jnp.maximum((matrix * powers).sum(axis=1) - needed, 0)
    return Allocation(powers, steps, converged, WarmPowers(powers, surplus))


def _starts(
    network: Network,
    goal: Goal,
    least_sinr: Float[Array, " M"],
    fair_powers: Powers,
    fair_sinr: Float[Array, " M"],
    separable: int,
) -> tuple[Float[Array, "starts M"], Bool[Array, " starts"]]:
    """The most promising powers that are strictly feasible. Equal rates stand in where there are too few."""
    sinr = least_sinr * (1 + 2 * INSIDE) + INSIDE**2 * jnp.minimum(fair_sinr.max(), 1)

    def favour(subset: Bool[Array, " M"]) -> tuple[Powers, Float[Array, ""]]:
        surplus = network.at_limit(subset.astype(float))
        start = (surplus, jnp.zeros(()))
        return loops.fori_loop(0, ROUNDS, lambda _, last: shared_out(network, goal, sinr, surplus, last[0]), start)

    powers, scores = jax.vmap(favour)(jnp.asarray(subsets_to_try(network, goal, separable)))
    best = jnp.argsort(-scores)[:STARTS]
    found = scores[best] > -jnp.inf
    spare = jnp.minimum(INSIDE, (1 - (least_sinr * inverse(fair_sinr)).max()) / 2)
    starts = jnp.where(found[:, None], powers[best] * (1 - INSIDE), fair_powers * (1 - spare))
    is_first_stand_in = jnp.cumsum(~found) == 1
    # Unreachable users have no power, and a barrier needs some.
    return jnp.where(starts > 0, starts, 1e-6 * spare * starts.max(axis=1, keepdims=True)), found | is_first_stand_in


def subsets_to_try(network: Network, goal: Goal, separable: int) -> Bool[Array | np.ndarray, "subsets M"]:
    """Everyone, and every subset of up to `separable` users.

    If those are too many: each user alone, all but each, and the best few by what they are worth alone.
    """
    num_users = network.limits.shape[1]
    sizes = range(1, min(separable, num_users - 1) + 1)
    if sum(math.comb(num_users, size) for size in sizes) <= max(MAX_SUBSETS, num_users):
        chosen = [range(num_users), *(c for size in sizes for c in itertools.combinations(range(num_users), size))]
        return np.array([[user in subset for user in range(num_users)] for subset in chosen])
    alone = np.eye(num_users, dtype=bool)
    gains = network.gains_at(jnp.zeros(num_users))
    scores = jax.vmap(lambda one: goal.score(network.rates(gains, one), one.sum()))(jnp.eye(num_users))
    best_few = jnp.argsort(jnp.argsort(-scores)) <= jnp.arange(num_users)[:, None]
    return jnp.concatenate([best_few, alone, ~alone])


def shared_out(
    network: Network, goal: Goal, sinr: Float[Array, " M"], surplus: Powers, powers: Powers
) -> tuple[Powers, Float[Array, ""]]:
    """With the receivers for `powers`: give all this SINR, and spare power in proportion to `surplus`.

    Returns the new powers and their score. If the SINR is out of reach, the score is −∞.
    """
    gains = network.gains_at(powers)
    least, slope, exists = least_powers(gains, sinr, surplus)
    room = network.room(least, slope)
    options = least + jnp.minimum(jnp.append(room * LEVELS, 1), room)[:, None] * slope
    scores = jax.vmap(lambda option: goal.score(network.rates(gains, option), option.sum()))(options)
    scores = jnp.nan_to_num(scores, nan=jnp.finfo(scores.dtype).min)
    # Otherwise a step of the classic power update, which leads towards receivers that allow more.
    needed = power_for(gains, sinr) * disturbance(gains, powers)
    fits = exists & (network.loads(least).max() < 1)
    powers = jnp.where(fits, options[scores.argmax()], network.at_limit(jnp.minimum(needed, 1) + surplus))
    return powers, jnp.where(fits, scores.max(), -jnp.inf)


class PowerProgram(Program):
    """The variables are the roots of the powers' shares, and an angle that lowers them all from their limit."""

    network: Network
    goal: Goal

    def powers(self, x: Vector) -> Powers:
        if len(self.network.limits) > 1:  # Each has a limit of its own.
            return jnp.cosh(x[:-1]) ** -2
        return self.network.at_limit(x[:-1] ** 2) * jnp.cosh(x[-1]) ** -2

    def delivery(self, x: Vector) -> Delivery:
        powers = self.powers(x)
        rates = self.network.rates(self.network.gains_at(powers), powers)
        return self.goal.delivery(rates, powers.sum(), jnp.zeros((0, len(rates)), complex), None)

    def evaluate(self, x: Vector, least: Least) -> Outcome:
        powers = self.powers(x)
        gains = self.network.gains_at(powers)
        heard, most_heard = (gains * powers).sum(axis=1), jnp.diagonal(gains) * powers.sum()
        return self.goal.outcome(self.delivery(x)._replace(least=least), heard, most_heard)

    def drift(self, x: Vector) -> Float[Array, ""]:
        return x[-1] if len(self.network.limits) > 1 else jnp.log((x[:-1] ** 2).sum()) / 2

    def metric(self, x: Vector) -> Float[Array, "n n"]:
        return jnp.eye(len(x))


def limited(network: Network, goal: Goal) -> Allocation:
    """The best of the optima from equal powers and from favouring each user."""
    possible = goal.within_reach(network.rates(jnp.diag(network.lone_snr), jnp.ones(len(network.lone_snr))))
    program, num_users = PowerProgram(network, possible.replace_unchecked(near=None)), network.limits.shape[1]
    favoured = jnp.vstack([jnp.ones(num_users), jnp.eye(num_users)]) > 0
    shared = jnp.where(favoured, favoured.sum(axis=1, keepdims=True) ** -0.5, ALMOST_OFF)
    starts = jnp.where(favoured, 0.2, 5.0) if len(network.limits) > 1 else shared

    def rank(x: Vector) -> Float[Array, ""]:
        delivery = program.delivery(x)
        return possible.rank(goal.judge(delivery), delivery.rates)

    x, end = maximise(program, jnp.pad(starts, ((0, 0), (0, 1)), constant_values=0.2), rank)
    powers = program.powers(x)
    powers *= is_reachable(network.gains_at(powers))
    if goal.objective.wants_least_power:
        delivery = program.delivery(x)
        is_met = goal.is_met(goal.judge(delivery), delivery.rates)
        powers = jnp.where(is_met, powers, network.at_limit(powers + ~powers.any()))
    return Allocation(powers, end.steps, end.converged)
