"""The best linear downlink for any objective of the rates and the power, found on its dual uplink.

There the rates have no narrow ridges along the nulls, which stall WMMSE's iteration at a high SNR. The variables are each
stream's direction at its user and the logarithm of its amplitude. A steep but smooth penalty holds the target.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxpinch.beamforming.kernels.linear_algebra import product
from jaxpinch.beamforming.kernels.starts import most_promising
from jaxpinch.beamforming.power_control.water_filling import lone_nats
from jaxpinch.beamforming.streams import Streams
from jaxpinch.channels import is_usable, required_sinr
from jaxpinch.engine import finite, inverse, is_float64, loops, power_of, reciprocal, root, select
from jaxpinch.objectives import Goal, Rates, Scalar, WarmStart
from jaxpinch.objectives.rates import SumRate
from jaxpinch.solvers.quasi_newton import Vector, as_optimum, ascend
from .matrices import Blocks, Filters, downlink_of, dual_of, modes_of, rates_of, times_adjoint, uplink_of

MAX_ROUNDS = 300
TOLERANCE = 1e-6
PENALTY = 5.0
"""For each nat of the start's rates, and each factor of e by which a target is missed."""
LEAST_RATE = 1e-6
RANKING_SOFTNESS = 0.05
TURNED = 2


class WarmFilters(WarmStart):
    filters: Filters


class _Task(NamedTuple):
    channel: Blocks
    goal: Goal
    counts: Bool[Array, " M"]
    is_on: Bool[Array, "M R"]
    unit: Scalar
    """Of the score, for a nat."""
    nats: Scalar
    softness: Scalar


def best_linear(known: Blocks, goal: Goal, key: PRNGKeyArray) -> Streams:
    is_reached = is_usable(power_of(known).sum(axis=(0, 2)))
    if goal.near is not None:
        filters = cast(WarmFilters, goal.near).filters
        streams = as_streams(downlink_of(known, filters), known)._replace(warm_start=goal.near)
        estimate_on = Partial(_estimate, goal, is_reached, streams.beams)
        return streams._replace(estimate=estimate_on(known), estimate_on=estimate_on)
    modes = jax.vmap(modes_of, 1)(known.conj())
    gains = power_of(uplink_of(known, modes)).sum(axis=0)
    wanted = goal.target_rate * jnp.ones(len(modes))
    in_reach = lone_nats(gains.T, 1.0) >= wanted * np.log(2)
    possible = goal.replace_unchecked(target_rate=wanted * in_reach)
    filters, rounds, converged = _best_of_starts(known * is_reached[:, None], possible, is_reached, modes)
    if goal.objective.wants_least_power:  # A drop that cannot be served must not pass for a cheap one.
        is_met = (dual_of(uplink_of(known, filters))[0] >= wanted).all()
        filters *= jnp.where(is_met, 1, root(reciprocal(power_of(filters).sum())))
    streams = as_streams(downlink_of(known, filters), known)
    return streams._replace(iterations=rounds, converged=converged, warm_start=WarmFilters(filters))


def as_streams(precoder: Blocks, known: Blocks) -> Streams:
    return Streams(precoder, rates_of(precoder, known), power_of(precoder).sum(), Partial(rates_of, precoder))


def _best_of_starts(
    known: Blocks, goal: Goal, counts: Bool[Array, " M"], modes: Filters
) -> tuple[Filters, Array, Array]:
    """First without the target, and then with it wherever that misses it."""
    softness = 1e-5 if is_float64() else 2e-3

    def phase(best: tuple, holds: Bool[Array, ""]) -> tuple[tuple, None]:
        own = fixed.replace_unchecked(target_rate=fixed.target_rate * holds)
        skip = best[0] > 0
        filters = _starts(channel, own, counts, modes)

        def run(start: Filters) -> tuple:
            task, x = _begin(channel, own, counts, start, softness)
            end = ascend(_with_slope, task, x, TOLERANCE, MAX_ROUNDS, skip | (task.nats < 0))
            filters = _filters(task, end.x)
            rates, power = dual_of(uplink_of(channel, filters))[0], power_of(filters).sum()
            score = jnp.arcsinh(_score(task._replace(unit=1.0, nats=1.0), rates, power))
            is_met = (rates >= fixed.target_rate).all()
            merit = jnp.where(is_met, 1e3 + score, -1e3 + (end.value if fixed.objective.wants_least_power else score))
            return jnp.nan_to_num(merit, nan=-jnp.inf), task[3:], holds, end.x, end.rounds

        ends = jax.vmap(run)(filters)
        end = jax.tree.map(lambda leaf: leaf[ends[0].argmax()], ends)
        return select(~skip & (end[0] > best[0]), end, best), None

    channel, fixed = jax.lax.stop_gradient((known, goal))
    task, x = _begin(channel, fixed, counts, modes, softness)
    nothing = (jnp.array(-jnp.inf), task[3:], jnp.array(False), x, jnp.int32(0))
    phases = [True] if goal.objective.wants_least_power else [False, True]
    _, settings, holds, x, rounds = loops.scan(phase, nothing, jnp.array(phases))[0]
    task = _Task(known, goal.replace_unchecked(target_rate=goal.target_rate * holds), counts, *settings)
    return _filters(task, as_optimum(_with_slope, task, x + 0 * known.real.sum())), rounds, rounds < MAX_ROUNDS


def _starts(channel: Blocks, goal: Goal, counts: Bool[Array, " M"], modes: Filters) -> Filters:
    """Along a first axis: all modes, and the most promising streams among the modes and among turns of them."""
    num_users, count, _ = modes.shape
    needs_stream = (goal.target_rate > 0) | (goal.objective.power_rule == "balance")
    target_sinr = jnp.where(needs_stream, jnp.clip(required_sinr(goal.target_rate), 1e-2, 1e2), 0)[:, None] * (
        np.arange(count) == 0
    )
    generator = np.random.default_rng(0)
    turns = np.linalg.qr(
        generator.normal(size=(TURNED * (num_users * count > len(channel)), num_users, count, count, 2))
        @ np.array([1, 1j])
    )[0]
    bases = jnp.concatenate([modes[None], product(modes, jnp.asarray(turns, complex))])

    def selected(basis: Filters) -> Filters:
        powers = most_promising(uplink_of(channel, basis).conj().reshape(len(channel), -1), target_sinr.ravel())
        return basis * root(powers).reshape(num_users, 1, count)

    return jnp.concatenate([modes[None] * counts[:, None, None], jax.vmap(selected)(bases)])


def _begin(channel: Blocks, goal: Goal, counts: Array, start: Filters, softness: float) -> tuple[_Task, Vector]:
    amplitudes = root(power_of(start).sum(axis=1) * reciprocal(power_of(start).sum()))
    directions = start * root(reciprocal(power_of(start).sum(axis=1, keepdims=True)))
    logarithms = jnp.log(jnp.where(amplitudes > 0, amplitudes, 1))
    x = jnp.concatenate([part.ravel() for part in (logarithms, directions.real, directions.imag)])
    task = _Task(channel, goal, counts, amplitudes > 0, jnp.ones(()), jnp.ones(()), jnp.asarray(softness, float))
    filters = _filters(task, x)
    rates, power = dual_of(uplink_of(channel, filters))[0], power_of(filters).sum()
    by_rate, by_power = map(finite, jax.grad(_score, (1, 2))(task, rates, power))
    nats = jnp.maximum(rates.sum() * np.log(2), 1)
    unit = abs(by_rate * rates).sum() / nats + abs(by_power * power)
    return task._replace(unit=jnp.where(unit > 0, unit, 1), nats=nats), x


def _filters(task: _Task, x: Vector) -> Filters:
    logarithms, real, imaginary = jnp.split(x, task.is_on.size * np.array([1, 1 + task.is_on.shape[1]]))
    amplitudes = jnp.exp(logarithms).reshape(task.is_on.shape) * task.is_on
    filters = jax.lax.complex(real, imaginary).reshape(len(amplitudes), -1, amplitudes.shape[1]) * amplitudes[:, None]
    objective = task.goal.objective
    spends_all = isinstance(objective, SumRate) or objective.power_rule == "balance"
    return filters * root(reciprocal(power_of(filters).sum() + (not spends_all)))


def _score(task: _Task, rates: Rates, power: Scalar) -> Scalar:
    if task.goal.objective.power_rule != "balance":
        return task.goal.score(rates, power) / task.unit
    logarithms = jnp.where(task.counts, jnp.log(rates + LEAST_RATE), 50)
    return -task.softness * jax.nn.logsumexp(-logarithms / task.softness) / task.unit


def _penalised(task: _Task, rates: Rates, power: Scalar) -> Scalar:
    target = task.goal.target_rate
    lack = -jnp.log(rates / jnp.where(target > 0, target, 1) + LEAST_RATE) / task.softness
    return (
        _score(task, rates, power)
        - PENALTY * task.nats * task.softness * jnp.where(target > 0, jax.nn.softplus(lack), 0).sum()
    )


def _with_slope(task: _Task, x: Vector) -> tuple[Scalar, Vector]:
    def heard_and_power(x: Vector) -> tuple[Array, Scalar]:
        filters = _filters(task, x)
        return uplink_of(task.channel, filters), power_of(filters).sum()

    (heard, power), pull_back = jax.vjp(heard_and_power, x)
    rates, receivers, errors = dual_of(heard)
    value, (weights, price) = jax.value_and_grad(_penalised, (1, 2))(task, rates, power)
    slope = times_adjoint(receivers * jnp.repeat(finite(weights) * (2 / np.log(2)), heard.shape[2]), errors)
    return value, pull_back((slope.conj().reshape(heard.shape), finite(price)))[0]


def _estimate(goal: Goal, counts: Bool[Array, " M"], precoder: Blocks, channel: Blocks) -> Scalar:
    """A rank for rates that the powers have not been fitted to."""
    rates = rates_of(precoder, channel)
    needed = jnp.where(goal.objective.power_rule == "balance", 1, required_sinr(goal.target_rate))
    if goal.objective.power_rule != "climb":
        return -jnp.log((needed * inverse(required_sinr(rates) + LEAST_RATE)).sum())
    return goal.score(rates, power_of(precoder).sum()) - PENALTY * jnp.maximum(goal.target_rate - rates, 0).sum()
