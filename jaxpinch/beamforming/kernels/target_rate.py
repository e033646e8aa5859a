"""The target-rate multipliers ν, solved through uplink-downlink duality.

At a stationary point of Σ (1 + ν_m)·R_m, user m's downlink power is proportional to
(1 + ν_m)·s_m/(its uplink disturbance) and its uplink power to (1 + ν_m)·s_m/(its downlink
disturbance), where s = SINR/(1 + SINR). Complementary slackness fixes ν: zero for a user above the
target, and otherwise just enough to reach it. So each power is the larger of its ν = 0 value and
the least that meets the target, and no step size is needed.

While those least powers exceed the budget, the same update is the classic minimum-power
iteration, which either reaches a feasible point or proves that there is none.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.beamforming.plain_beams import uplink_gains
from jaxpinch.channels import rates
from jaxpinch.engine import Index, inverse, loops, negligible, power_of, select
from .ascent import Iterate, Run
from .planes import Beams, Vector, fold, total, totals_of
from .starts import MAX_ENUMERATED_USERS

LEVEL_STEPS = 3
TOP_UP_STEPS = 8
FLOAT32_MARGIN = 5e-4
MATCHING_STEPS = 3
SILENT_SINR = 1e-12
"""A user with no target proves nothing until it has given its power away."""


def is_settled(sinr: Vector, target_sinr: Vector) -> Bool[Array, " T"]:
    return _for_all(sinr >= _aim_and_enough(target_sinr)[1])


def _aim_and_enough(target_sinr: Vector) -> tuple[Array, Array]:
    """Aim a little high: iterates approach their aim from both sides, and the rates are rounded."""
    margin = 1e-5 if target_sinr.dtype == jnp.float64 else FLOAT32_MARGIN
    return target_sinr * (1 + margin), target_sinr * (1 + margin / 2)


def _for_all(holds: Bool[Array, "M T"]) -> Bool[Array, " T"]:
    return fold(jnp.logical_and, holds)


def topped_up(
    channel: Complex[Array, "K M"], precoder: Complex[Array, "K M"], target_sinr: Float[Array, " M"]
) -> Complex[Array, "K M"]:
    """The same beams, with more power for users below the target.

    In float32, beams formed again from the same uplink round differently, which can leave a user just short.
    """

    def top_up(_: Array, precoder: Complex[Array, "K M"]) -> Complex[Array, "K M"]:
        shortfall = target_sinr * (1 + FLOAT32_MARGIN) * inverse(rates.sinr(channel, precoder))
        precoder *= jnp.sqrt(jnp.clip(shortfall, 1, 2))
        return precoder * jnp.sqrt(inverse(power_of(precoder).sum()))

    return loops.fori_loop(0, TOP_UP_STEPS, top_up, precoder)


def hold_target(
    beams: Beams,
    run: Run,
    least_gain: Float[Array, " T"],
    target_sinr: Vector,
    limit: int,
    is_chosen: bool,
    updates: int,
) -> Run:
    """One step with ν. Here `now.scales` are the downlink's powers, and `best` is the best that meets the target.

    A start that `is_chosen` favours some users. The downlink first gets the powers that are dual to it, or it might
    come to favour others. The powers get this many `updates` with the same beams.
    """
    (uplink, powers, last_sinr), (aim, enough) = run.now, _aim_and_enough(target_sinr)
    # With more users in one run, long steps end at worse optima.
    strides = is_chosen and (updates > 1 or len(uplink) <= MAX_ENUMERATED_USERS)

    def update(index: Index, now: Iterate) -> Iterate:
        matches_first = is_chosen & (run.iterations * updates + index < MATCHING_STEPS)
        return _updated(beams, now, aim, matches_first, strides)

    now = update(0, run.now) if updates == 1 else loops.fori_loop(0, updates, update, run.now)
    uplink_gain, downlink_gain = _gains(beams, run.now)
    sinr, scales = downlink_gain * powers, powers * beams.inverse_norms

    feasible = _for_all(sinr >= enough)
    better = feasible & (~run.found | (fold(jnp.multiply, (sinr + 1) / (run.best.sinr + 1)) > 1))
    change = (sinr + 1) / (last_sinr + 1)
    is_still = _for_all((change < least_gain) & (change * least_gain > 1))
    settled = feasible & is_still & ~(is_chosen & (run.iterations * updates <= MATCHING_STEPS))
    # With the whole budget in the uplink, no allocation lifts all users if each is short now.
    hopeless = _for_all(uplink * uplink_gain < jnp.maximum(enough, SILENT_SINR)) & ~run.found & ~feasible
    best, converged = select(better, Iterate(uplink, scales, sinr), run.best), settled | hopeless
    return Run(
        now._replace(sinr=sinr),
        best,
        run.found | feasible,
        run.iterations + 1,
        converged,
        converged | (run.iterations + 1 >= limit),
    )


def _gains(beams: Beams, now: Iterate) -> tuple[Vector, Vector]:
    """Each user's SINR per unit of its own power, in the uplink and in the downlink."""
    disturbance = beams.leakage(now.scales * beams.inverse_norms) + 1
    return uplink_gains(beams, now.uplink), beams.own * beams.inverse_norms / disturbance


def _updated(beams: Beams, now: Iterate, aim: Vector, matches_first: Bool[Array, " T"], strides: bool) -> Iterate:
    """The powers of both directions after one update, with these beams."""
    (uplink, powers, _), (uplink_gain, downlink_gain) = now, _gains(beams, now)
    sinr = downlink_gain * powers
    wish = sinr / ((sinr + 1) * beams.own * beams.inverse_norms + negligible(aim))
    moved = [
        allocate(current, aim / (gain + negligible(aim)), wish * other, strides)
        for current, gain, other in ((uplink, uplink_gain, downlink_gain), (powers, downlink_gain, uplink_gain))
    ]
    dual = uplink * uplink_gain * inverse(downlink_gain)
    return select(matches_first, Iterate(uplink, dual * inverse(total(dual)), sinr), Iterate(moved[0], moved[1], sinr))


def allocate(
    current: Float[Array, "M ..."], least: Float[Array, "M ..."], wish: Float[Array, "M ..."], strides: bool = False
) -> Float[Array, "M ..."]:
    """Move towards max(least, level·wish), with the level at which the powers sum to 1."""
    level = inverse(total(wish))

    def split(least: Array, wish: Array) -> tuple[Array, Array]:
        held = least > wish * level
        return jnp.where(held, least, 0), jnp.where(held, 0, wish)

    for _ in range(LEVEL_STEPS):
        taken, wished = totals_of(split, least, wish)
        spare = jnp.maximum(1 - taken, 0)
        level = spare / (wished + negligible(spare))
    # Half a step on a log scale: two users who share an antenna would swap powers for ever.
    aim = jnp.maximum(least, wish * level)
    powers = jnp.sqrt(current * aim + negligible(level) ** 1.5)
    if strides:  # Five eighths still damps that, and arrives sooner.
        powers = jnp.sqrt(powers * jnp.sqrt(powers) * jnp.sqrt(aim + negligible(level) ** 0.75))
    return powers / total(powers)
