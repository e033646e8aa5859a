"""The target-rate multipliers ν, solved through uplink-downlink duality.

At a stationary point of Σ (1 + ν_m)·R_m, user m's downlink power is proportional to
(1 + ν_m)·s_m/(its uplink disturbance) and its uplink power to (1 + ν_m)·s_m/(its downlink
disturbance), where s = SINR/(1 + SINR). Complementary slackness fixes ν: zero for a user above the
target, and otherwise just enough to reach it. So each power is the larger of its ν = 0 value and
the least that meets the target, and no step size is needed.

While those least powers exceed the budget, the same update is the classic minimum-power
iteration, which either reaches a feasible point or proves that there is none.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxpinch.beamforming.kernels.beams import Beams, iterate_on_beams
from jaxpinch.beamforming.kernels.unrolled import Vector, each
from jaxpinch.beamforming.plain_beams import uplink_gains
from jaxpinch.engine.arithmetic import inverse, negligible, power_of, select
from jaxpinch.radio import rates

BURST = 8
LEVEL_STEPS = 3
TOP_UP_STEPS = 8
FLOAT32_MARGIN = 2e-2
MATCHING_STEPS = 3
PATIENCE = 48
OVERSHOOT = 2e-3
"""After `PATIENCE` steps short of the target, each further one raises the aim by this share."""


Iterate = tuple[Vector, Vector, Vector]
"""Uplink powers, beam scales, and the SINRs they give."""


class Constrained(NamedTuple):
    """The current iterate, and the best so far that meets the target (until `found`, the start)."""

    uplink: Vector
    powers: Vector
    sinr: Vector
    best: Iterate
    found: Bool[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


def is_settled(
    channel: Complex[Array, "K M"], sinr: Float[Array, " M"], target_sinr: Float[Array, ""]
) -> Bool[Array, ""]:
    """Whether these SINRs meet the target already, or a user is out of reach so that nothing does."""
    return (sinr >= _aim_and_enough(channel, target_sinr)[1]).all() | (channel == 0).all(axis=0).any()


def enforce_target(
    channel: Complex[Array, "K M"],
    unconstrained: Iterate,
    target_sinr: Float[Array, ""],
    least_gain: Float[Array, ""],
    limit: int,
    is_chosen: bool,
    uplink: Float[Array, " M"],
    skip: Bool[Array, ""],
) -> Constrained:
    """Solve with ν, starting from these `uplink` powers. Where nothing meets the target, keep `unconstrained`.

    A start that `is_chosen` favours some users, and needs two aids. The downlink first gets the powers that are dual
    to it, or it might come to favour others. And since the rest can creep up on the target without ever reaching it,
    the aim rises until they do.
    """
    start = Constrained(uplink, uplink, unconstrained[2], unconstrained, jnp.array(False), jnp.int32(0), skip, skip)
    settings = (*_aim_and_enough(channel, target_sinr), least_gain, jnp.int32(limit), jnp.array(is_chosen))
    return iterate_on_beams(_step, channel, settings, start, max_steps=limit, burst=BURST)


def _aim_and_enough(channel: Complex[Array, "K M"], target_sinr: Float[Array, ""]) -> tuple[Array, Array]:
    """Aim a little high: iterates approach their aim from both sides, and the rates are rounded."""
    margin = 1e-5 if channel.dtype == jnp.complex128 else FLOAT32_MARGIN
    return target_sinr * (1 + margin), target_sinr * (1 + margin / 2)


def topped_up(
    channel: Complex[Array, "K M"], precoder: Complex[Array, "K M"], target_sinr: Float[Array, ""]
) -> Complex[Array, "K M"]:
    """The same beams, with more power for users below the target.

    In float32, beams formed again from the same uplink round differently, which can leave a user just short.
    """

    def top_up(_: Array, precoder: Complex[Array, "K M"]) -> Complex[Array, "K M"]:
        shortfall = target_sinr * (1 + FLOAT32_MARGIN) * inverse(rates.sinr(channel, precoder))
        precoder *= jnp.sqrt(jnp.clip(shortfall, 1, 2))
        return precoder * jnp.sqrt(inverse(power_of(precoder).sum()))

    return jax.lax.fori_loop(0, TOP_UP_STEPS, top_up, precoder)


def _step(beams: Beams, settings: tuple[Array, ...], state: Constrained) -> Constrained:
    aim, enough, least_gain, limit, is_chosen = settings
    aim *= 1 + jnp.where(state.found | ~is_chosen, 0, OVERSHOOT * jnp.maximum(state.iterations - PATIENCE, 0))
    scales = state.powers * beams.inverse_norms
    # Each user's SINR per unit of its own power, in both directions.
    downlink_gain = beams.own * beams.inverse_norms / (beams.leakage(scales) + 1)
    uplink_gain = uplink_gains(beams, state.uplink)
    sinr = downlink_gain * state.powers
    wish = sinr / ((sinr + 1) * beams.own * beams.inverse_norms + negligible(aim))
    least_uplink = each(inverse, uplink_gain) * aim
    powers = allocate(state.powers, each(inverse, downlink_gain) * aim, wish * uplink_gain)
    uplink = allocate(state.uplink, least_uplink, wish * downlink_gain)
    dual = state.uplink * uplink_gain * each(inverse, downlink_gain)
    matches_first = is_chosen & (state.iterations < MATCHING_STEPS)
    uplink, powers = select(matches_first, (state.uplink, dual * inverse(dual.sum())), (uplink, powers))

    feasible = (sinr >= enough).all()
    better = feasible & (~state.found | (((sinr + 1) / (state.best[2] + 1)).prod() > 1))
    best = select(better, (state.uplink, scales, sinr), state.best)
    change = (sinr + 1) / (state.sinr + 1)
    settled = (
        feasible
        & ~(is_chosen & (state.iterations <= MATCHING_STEPS))
        & ((change < least_gain) & (change * least_gain > 1)).all()
    )
    # With the whole budget in the uplink, no allocation lifts all users if each is short now.
    hopeless = (least_uplink * enough > state.uplink * aim).all() & ~state.found & ~feasible
    converged = settled | hopeless
    done = converged | (state.iterations + 1 >= limit)
    return Constrained(uplink, powers, sinr, best, state.found | feasible, state.iterations + 1, converged, done)


def allocate(current: Any, least: Any, wish: Any) -> Any:
    """Move towards max(least, level·wish), with the level at which the powers sum to 1."""
    level = inverse(wish.sum())
    for _ in range(LEVEL_STEPS):
        held = least > wish * level
        spare = jnp.maximum(1 - each(jnp.where, held, least, 0).sum(), 0)
        level = spare / (each(jnp.where, held, 0, wish).sum() + negligible(spare))
    # Half a step on a log scale: two users who share an antenna would swap powers for ever.
    powers = each(jnp.sqrt, current * each(jnp.maximum, least, wish * level) + negligible(level) ** 1.5)
    return powers / powers.sum()
