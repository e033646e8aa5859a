"""WMMSE beamforming: the paper's Algorithm 3."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from jaxpinch.beamforming.beams import Beams, iterate_on_beams, precoder_of
from jaxpinch.beamforming.dual_ascent import dual_ascent
from jaxpinch.beamforming.result import Beamforming
from jaxpinch.beamforming.target_rate import enforce_target, topped_up
from jaxpinch.engine import checks
from jaxpinch.engine.arithmetic import inverse, negligible, select
from jaxpinch.engine.records import Record, static
from jaxpinch.engine.unrolled import Vector, each
from jaxpinch.radio.rates import required_sinr

BURST = 4


class WMMSE(Record):
    """Maximise the sum rate under the power budget and, where it can be met, the target rate.

    From regularised ZF, alternate the MMSE receivers u and weights w with the precoder
    P = (H·U·W·Uᴴ·Hᴴ + λI)⁻¹·H·U·W. If a user ends below the target, multipliers ν lift it there.
    Where no precoder meets the target, the result is the one without it.

    Attributes:
        iterations: Run exactly this many iterations. By default, run until converged.
        qos: Whether to enforce the target rate. Iterations spent on that come on top.
        tolerance: Converged once an iteration adds less than this, in bit/s/Hz.
        max_iterations: The limit for each of the two stages when running until converged.
        rule: "exact" meets the budget in every iteration. "printed" takes the paper's gradient
            steps on λ and ν, which is slower and misses some targets that could be met.
    """

    iterations: int | None = static(default=None)
    qos: bool = static(default=True)
    tolerance: float = 1e-5
    max_iterations: int = static(default=200)
    rule: str = static(default="exact")

    def __post_init__(self) -> None:
        if self.iterations is not None:
            checks.count_fields(self, "iterations", at_least=0)
        checks.flag("qos", self.qos)
        checks.count_fields(self, "max_iterations")
        checks.number_fields(self, "tolerance", at_least=0)
        checks.choice("rule", self.rule, ("exact", "printed"))

    def __call__(self, channel: Complex[Array, "K M"], target_rate: Float[Array, ""], key: PRNGKeyArray) -> Beamforming:
        limit = self.max_iterations if self.iterations is None else self.iterations
        stops_early = self.iterations is None
        if self.rule == "printed":
            return dual_ascent(channel, target_rate * self.qos, self.tolerance, limit, stops_early)
        least_gain = jnp.exp2(self.tolerance)
        free = ascend(channel, least_gain, limit, stops_early)
        if not self.qos:
            return Beamforming(precoder_of(channel, *free[:2]), free.iterations, free.converged, free.sinr)
        target_sinr = required_sinr(target_rate)
        bound = enforce_target(channel, free[:3], target_sinr, least_gain, self.max_iterations)
        uplink, scales, sinr = bound.best
        precoder = precoder_of(channel, uplink, scales)
        if channel.dtype == jnp.complex64:
            precoder = jnp.where(bound.found, topped_up(channel, precoder, target_sinr), precoder)
        converged = bound.converged & (bound.found | free.converged)
        return Beamforming(precoder, free.iterations + bound.iterations, converged, sinr)


class Ascent(NamedTuple):
    """An iterate. `sinr` describes it once `done`, and the one before it until then."""

    uplink: Vector
    scales: Vector
    sinr: Vector
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


def ascend(channel: Complex[Array, "K M"], least_gain: Float[Array, ""], limit: int, stops_early: bool) -> Ascent:
    """WMMSE without a target rate.

    Scaling the noise by the precoder's power makes the rates blind to that power, which gives
    λ = Σ w|u|² in closed form; the precoder is then scaled to the budget.
    """
    equal = jnp.full(channel.shape[1], 1 / channel.shape[1])
    start = Ascent(equal, equal, equal, jnp.int32(0), jnp.array(False), jnp.array(False))
    burst = BURST if stops_early else limit + 1
    return iterate_on_beams(
        _step, channel, (least_gain, jnp.int32(limit), jnp.array(stops_early)), start, max_steps=limit + 1, burst=burst
    )


def _step(beams: Beams, settings: tuple[Array, Array, Array], state: Ascent) -> Ascent:
    least_gain, limit, stops_early = settings
    first = state.iterations == 0
    reachable = beams.inverse_norms < 0.5 / negligible(least_gain)
    scales = each(jnp.where, first, each(jnp.where, reachable, beams.inverse_norms, 0), state.scales)
    scales = scales * inverse((scales * each(inverse, beams.inverse_norms)).sum())
    inverse_disturbance = each(inverse, beams.leakage(scales) + 1)
    sinr = beams.own * scales * inverse_disturbance
    next_scales = sinr * inverse_disturbance  # |w·u|²
    weights = next_scales / (sinr + 1)  # w·|u|²

    converged = ~first & (((sinr + 1) / (state.sinr + 1)).prod() < least_gain)
    done = (state.iterations >= limit) | (converged & stops_early)
    uplink, scales = select(done, (state.uplink, scales), (weights * inverse(weights.sum()), next_scales))
    return Ascent(uplink, scales, sinr, state.iterations + ~done, converged, done)
