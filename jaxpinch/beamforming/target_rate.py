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

from jaxpinch.beamforming.beams import Beams, iterate_on_beams
from jaxpinch.engine.arithmetic import inverse, negligible, power_of, select
from jaxpinch.engine.unrolled import Vector, each
from jaxpinch.radio import rates

BURST = 8
LEVEL_STEPS = 3
TOP_UP_STEPS = 8
FLOAT32_MARGIN = 2e-2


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


def enforce_target(
    channel: Complex[Array, "K M"],
    unconstrained: Any,
    target_sinr: Float[Array, ""],
    least_gain: Float[Array, ""],
    limit: int,
) -> Constrained:
    """Keep the `unconstrained` iterate if it meets the target or nothing does; else solve with ν."""
    # Aim a little high: iterates approach their aim from both sides, and the rates are rounded.
    margin = 1e-5 if channel.dtype == jnp.complex128 else FLOAT32_MARGIN
    aim, enough = target_sinr * (1 + margin), target_sinr * (1 + margin / 2)
    sinr = unconstrained[2]
    skip = (sinr >= enough).all() | (channel == 0).all(axis=0).any()
    equal = jnp.full_like(sinr, 1 / len(sinr))
    start = Constrained(equal, equal, sinr, unconstrained, jnp.array(False), jnp.int32(0), skip, skip)
    return iterate_on_beams(
        _step, channel, (aim, enough, least_gain, jnp.int32(limit)), start, max_steps=limit, burst=BURST
    )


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
    aim, enough, least_gain, limit = settings
    scales = state.powers * beams.inverse_norms
    # Each user's SINR per unit of its own power, in both directions.
    downlink_gain = beams.own * beams.inverse_norms / (beams.leakage(scales) + 1)
    uplink_gain = beams.own * beams.inverse_norms / (beams.leakage(state.uplink) * beams.inverse_norms + 1)
    sinr = downlink_gain * state.powers
    wish = sinr / ((sinr + 1) * beams.own * beams.inverse_norms + negligible(aim))
    least_uplink = each(inverse, uplink_gain) * aim
    powers = allocate(state.powers, each(inverse, downlink_gain) * aim, wish * uplink_gain)
    uplink = allocate(state.uplink, least_uplink, wish * downlink_gain)

    feasible = (sinr >= enough).all()
    better = feasible & (~state.found | (((sinr + 1) / (state.best[2] + 1)).prod() > 1))
    best = select(better, (state.uplink, scales, sinr), state.best)
    change = (sinr + 1) / (state.sinr + 1)
    settled = feasible & ((change < least_gain) & (change * least_gain > 1)).all()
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
