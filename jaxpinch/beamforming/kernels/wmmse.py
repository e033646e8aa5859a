"""`algorithm_3` on the powers of the dual uplink alone, from the best starts, with the target's stage after it."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxpinch.beamforming.kernels.beams import Beams, iterate_on_beams, precoder_of
from jaxpinch.beamforming.kernels.starts import Starts, best_starts, equal_start
from jaxpinch.beamforming.kernels.target_rate import enforce_target, is_settled, topped_up
from jaxpinch.beamforming.kernels.unrolled import Vector, each
from jaxpinch.beamforming.result import Beamforming
from jaxpinch.engine.arithmetic import inverse, negligible, select
from jaxpinch.radio.objectives import sum_rate_of_sinr
from jaxpinch.radio.rates import required_sinr

BURST = 3
SAME_OPTIMUM = 1e-3
"""In bit/s/Hz. Runs that end closer than this tie, or rounding would switch between them."""
Run = TypeVar("Run")


def tuned_wmmse(
    channel: Complex[Array, "K M"],
    target_rate: Float[Array, ""],
    tolerance: float,
    limit: int,
    stops_early: bool,
    qos: bool,
    target_limit: int,
) -> Beamforming:
    least_gain = jnp.exp2(tolerance)
    starts_for = best_starts if stops_early else equal_start
    free = _best_run(
        functools.partial(ascend, channel, least_gain, limit, stops_early),
        starts_for(channel),
        lambda runs: runs.sinr,
    )
    if not qos:
        return Beamforming(precoder_of(channel, *free[:2]), free.iterations, free.converged, free.sinr)
    target_sinr = required_sinr(target_rate)
    bound = _best_run(
        functools.partial(enforce_target, channel, free[:3], target_sinr, least_gain, target_limit, stops_early),
        starts_for(channel, target_sinr, skip=is_settled(channel, free.sinr, target_sinr)),
        lambda runs: runs.found[:, None] * runs.best[2],
    )
    uplink, scales, sinr = bound.best
    precoder = precoder_of(channel, uplink, scales)
    if channel.dtype == jnp.complex64:
        precoder = jnp.where(bound.found, topped_up(channel, precoder, target_sinr), precoder)
    converged = bound.converged & (bound.found | free.converged)
    return Beamforming(precoder, free.iterations + bound.iterations, converged, sinr)


def _best_run(run: Callable[[Array, Array], Run], starts: Starts, sinr_of: Callable[[Run], Array]) -> Run:
    """`run(uplink, skip)` from each start, and keep the one with the highest sum rate."""
    runs = jax.vmap(run)(starts.uplink, ~starts.worthwhile)
    sum_rates = jnp.where(starts.worthwhile, sum_rate_of_sinr(sinr_of(runs).T), -1)
    best = jax.tree.map(operator.itemgetter(0), runs)
    for index in range(1, len(sum_rates)):
        best = select(
            sum_rates[index] > sum_rates[:index].max() + SAME_OPTIMUM,
            jax.tree.map(operator.itemgetter(index), runs),
            best,
        )
    return best


class Ascent(NamedTuple):
    """An iterate. `sinr` describes it once `done`, and the one before it until then."""

    uplink: Vector
    scales: Vector
    sinr: Vector
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


def ascend(
    channel: Complex[Array, "K M"],
    least_gain: Float[Array, ""],
    limit: int,
    stops_early: bool,
    powers: Float[Array, " M"],
    skip: Bool[Array, ""],
) -> Ascent:
    """WMMSE without a target rate, from regularised ZF with these `powers`."""
    start = Ascent(powers, powers, powers, jnp.int32(0), jnp.array(False), skip)
    burst = BURST if stops_early else limit + 1
    return iterate_on_beams(
        _step, channel, (least_gain, jnp.int32(limit), jnp.array(stops_early)), start, max_steps=limit + 1, burst=burst
    )


def _step(beams: Beams, settings: tuple[Array, Array, Array], state: Ascent) -> Ascent:
    least_gain, limit, stops_early = settings
    first = state.iterations == 0
    reachable = beams.inverse_norms < 0.5 / negligible(least_gain)
    scales = each(jnp.where, first, each(jnp.where, reachable, beams.inverse_norms, 0), 1) * state.scales
    scales = scales * inverse((scales * each(inverse, beams.inverse_norms)).sum())
    inverse_disturbance = each(inverse, beams.leakage(scales) + 1)
    sinr = beams.own * scales * inverse_disturbance
    next_scales = sinr * inverse_disturbance  # |w·u|²
    weights = next_scales / (sinr + 1)  # w·|u|²

    converged = ~first & (((sinr + 1) / (state.sinr + 1)).prod() < least_gain)
    done = (state.iterations >= limit) | (converged & stops_early)
    uplink, scales = select(done, (state.uplink, scales), (weights * inverse(weights.sum()), next_scales))
    return Ascent(uplink, scales, sinr, state.iterations + ~done, converged, done)
