"""The best linear downlink for any objective of the rates and the power, found on its dual uplink.

There the rates have no narrow ridges along the nulls, which stall WMMSE at a high SNR. The variables are each
stream's direction at its user and the logarithm of its amplitude. A steep but smooth penalty holds the target.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Complex, Int

from jaxpinch.beamforming.kernels.linear_algebra import product
from jaxpinch.beamforming.kernels.starts import most_promising
from jaxpinch.beamforming.power_control.water_filling import lone_nats
from jaxpinch.beamforming.streams import Streams
from jaxpinch.channels import is_usable, required_sinr
from jaxpinch.engine import Best, Number, finite, is_float64, loops, power_of, reciprocal, root
from jaxpinch.objectives import Goal, Rates, Scalar, WarmStart
from jaxpinch.objectives.rates import MaxMin, SumRate
from jaxpinch.solvers.quasi_newton import Vector, as_optimum, ascend
from .matrices import Blocks, Filters, downlink_of, dual_of, modes_of, rates_of, times_adjoint, uplink_of

MAX_ROUNDS = 300
PENALTY = 5.0
"""For each nat of the start's rates, and each factor of e by which a target is missed."""
LEAST_RATE = 1e-6
TURNED_STARTS = 2
"""With more streams than waveguides, the best directions may be far from the users' own modes."""


class WarmFilters(WarmStart):
    filters: Filters


class _Task(NamedTuple):
    """`unit` is what the score gains by a nat, and `nats` is the start's sum rate."""

    channel: Blocks
    goal: Goal
    is_on: Bool[Array, "M R"]
    unit: Number = 1.0
    nats: Number = 1.0


def as_streams(precoder: Blocks, known: Blocks) -> Streams:
    return Streams(precoder, rates_of(precoder, known), power_of(precoder).sum(), Partial(rates_of, precoder))


def best_linear(known: Blocks, goal: Goal) -> Streams:
    if goal.near is not None:
        streams = as_streams(downlink_of(known, cast(WarmFilters, goal.near).filters), known)
        estimate_on = Partial(_estimate, goal, streams.beams)
        return streams._replace(warm_start=goal.near, estimate=estimate_on(known), estimate_on=estimate_on)
    usable = known * is_usable(power_of(known).sum(axis=(0, 2)))[:, None]
    modes = jax.vmap(modes_of, 1)(usable.conj())
    lone_rates = lone_nats(power_of(uplink_of(usable, modes)).sum(axis=0).T, 1.0) / np.log(2)
    possible = goal.replace_unchecked(target_rate=goal.target_rate * (lone_rates >= goal.target_rate))
    found, holds, rounds = _best_of_starts(*jax.lax.stop_gradient((usable, possible)), modes)
    task, x = _begin(usable, _holding(possible, holds), found)
    filters = _filters(task, as_optimum(_with_slope, task, x + 0 * usable.real.sum()))
    if goal.objective.wants_least_power:  # A drop that cannot be served must not pass for a cheap one.
        filters *= jnp.where((_outcome(task, x)[0] >= goal.target_rate).all(), 1, root(reciprocal(_power(filters))))
    streams = as_streams(downlink_of(usable, filters), known)
    return streams._replace(iterations=rounds, converged=rounds < MAX_ROUNDS, warm_start=WarmFilters(filters))


def _holding(goal: Goal, holds: Bool[Array, ""]) -> Goal:
    return goal.replace_unchecked(target_rate=goal.target_rate * holds)


def _best_of_starts(channel: Blocks, goal: Goal, modes: Filters) -> tuple[Filters, Bool[Array, ""], Int[Array, ""]]:
    """First without the target, and then with it wherever that misses it."""

    def phase(best: Best, holds: Bool[Array, ""]) -> tuple[Best, None]:
        def run(start: Filters) -> Best:
            task, x = _begin(channel, _holding(goal, holds), start)
            end = ascend(_with_slope, task, x, MAX_ROUNDS, best.merit > 0)
            rates, power = _outcome(task, end.x)
            is_met, score = (rates >= goal.target_rate).all(), jnp.arcsinh(_score(_Task(*task[:3]), rates, power))
            merit = jnp.where(is_met, 1e3 + score, (rates.min() if goal.objective.wants_least_power else score) - 1e3)
            return Best((_unscaled(task, end.x), holds, end.rounds), jnp.where(best.merit > 0, -jnp.inf, merit))

        return best.among(*jax.vmap(run)(_starts(channel, _holding(goal, holds), modes))), None

    phases = jnp.array([True] if goal.objective.wants_least_power else [False, True])
    return loops.scan(phase, Best((modes, phases[0], jnp.int32(0)), jnp.array(-jnp.inf)), phases)[0].option


def _starts(channel: Blocks, goal: Goal, modes: Filters) -> Complex[Array, "starts M R R"]:
    """All modes, and the most promising streams among the modes and among turns of them."""
    num_users, count, _ = modes.shape
    needs_stream = (goal.target_rate > 0) | (goal.objective.power_rule == "balance")
    target_sinr = jnp.outer(needs_stream * jnp.clip(required_sinr(goal.target_rate), 1e-2, 1e2), jnp.eye(count)[0])
    shape = (TURNED_STARTS * (num_users * count > len(channel)), *modes.shape, 2)
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=shape) @ np.array([1, 1j]))[0]

    def selected(basis: Filters) -> Filters:
        powers = most_promising(uplink_of(channel, basis).conj().reshape(len(channel), -1), target_sinr.ravel())
        return basis * root(powers).reshape(num_users, 1, count)

    bases = jnp.concatenate([modes[None], product(modes, jnp.asarray(turns, complex))])
    return jnp.concatenate([modes[None] / (num_users * count) ** 0.5, jax.vmap(selected)(bases)])


def _begin(channel: Blocks, goal: Goal, start: Filters) -> tuple[_Task, Vector]:
    lengths = root(power_of(start).sum(axis=1)) * channel.any(axis=(0, 2))[:, None]
    directions, task = start * reciprocal(lengths)[:, None], _Task(channel, goal, lengths > 0)
    x = jnp.concatenate([jnp.log(lengths + (lengths == 0)), directions.real, directions.imag], axis=None)
    rates, power = jax.lax.stop_gradient(_outcome(task, x))
    by_rate, by_power = map(finite, jax.grad(_score, (1, 2))(jax.lax.stop_gradient(task), rates, power))
    nats = jnp.maximum(rates.sum() * np.log(2), 1)
    unit = abs(by_rate * rates).sum() / nats + abs(by_power * power)
    return task._replace(unit=jnp.where(unit > 0, unit, 1), nats=nats), x


def _unscaled(task: _Task, x: Vector) -> Filters:
    logarithms, real, imaginary = jnp.split(x, task.is_on.size * np.array([1, 1 + task.is_on.shape[1]]))
    amplitudes = jnp.exp(logarithms).reshape(task.is_on.shape) * task.is_on
    return jax.lax.complex(real, imaginary).reshape(*amplitudes.shape, -1) * amplitudes[:, None]


def _power(filters: Filters) -> Scalar:
    return power_of(filters).sum()


def _filters(task: _Task, x: Vector) -> Filters:
    """On the budget or, for an objective that may not want it all, within it."""
    filters, objective = _unscaled(task, x), task.goal.objective
    return filters * root(reciprocal(_power(filters) + (not isinstance(objective, SumRate | MaxMin))))


def _outcome(task: _Task, x: Vector) -> tuple[Rates, Scalar]:
    return dual_of(uplink_of(task.channel, filters := _filters(task, x)))[0], _power(filters)


def _softness() -> float:
    return 1e-5 if is_float64() else 2e-3


def _score(task: _Task, rates: Rates, power: Scalar) -> Scalar:
    if task.goal.objective.power_rule != "balance":
        return task.goal.score(rates, power) / task.unit
    logarithms = jnp.where(task.channel.any(axis=(0, 2)), jnp.log(rates + LEAST_RATE), 50)
    return -_softness() * jax.nn.logsumexp(-logarithms / _softness()) / task.unit


def _with_slope(task: _Task, x: Vector) -> tuple[Scalar, Vector]:
    def penalised(rates: Rates, power: Scalar) -> Scalar:
        target = jnp.asarray(task.goal.target_rate)
        lack = jax.nn.softplus(-jnp.log(rates * reciprocal(target) + (target == 0) + LEAST_RATE) / _softness())
        return _score(task, rates, power) - PENALTY * task.nats * _softness() * lack.sum()

    (heard, power), pull_back = jax.vjp(lambda x: (uplink_of(task.channel, f := _filters(task, x)), _power(f)), x)
    rates, receivers, errors = dual_of(heard)
    value, (weights, price) = jax.value_and_grad(penalised, (0, 1))(rates, power)
    slope = times_adjoint(receivers * jnp.repeat(finite(weights) * (2 / np.log(2)), heard.shape[2]), errors)
    return value, pull_back((slope.conj().reshape(heard.shape), finite(price)))[0]


def _estimate(goal: Goal, precoder: Blocks, channel: Blocks) -> Scalar:
    """A rank for rates that the powers have not been fitted to."""
    rates, rule = rates_of(precoder, channel), goal.objective.power_rule
    if rule == "climb":
        return goal.score(rates, _power(precoder)) - PENALTY * jnp.maximum(goal.target_rate - rates, 0).sum()
    needed = 1 if rule == "balance" else required_sinr(goal.target_rate)
    return -jnp.log((needed / (required_sinr(rates) + LEAST_RATE)).sum())
