"""Algorithm 3 with its printed gradient steps on λ and ν."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxpinch.beamforming.linear import receivers_and_errors, with_powers
from jaxpinch.beamforming.plain_beams import plain_beams
from jaxpinch.beamforming.result import Beamforming
from jaxpinch.engine.arithmetic import negligible, power_of, root, select
from jaxpinch.engine.iteration import iterate
from jaxpinch.objectives.rates import sum_rate
from jaxpinch.objectives.shortfall import sum_rate_merit
from jaxpinch.radio.rates import meets_target, rate, sinr

POWER_STEP = 0.5
"""τ, as a multiple of the current λ. No constant τ suits channels that span 80 dB."""
TARGET_STEP = 2.0
"""ρ."""


class _State(NamedTuple):
    precoder: Complex[Array, "K M"]
    power_price: Float[Array, ""]
    target_prices: Float[Array, " M"]
    total: Float[Array, ""]
    best: Complex[Array, "K M"]
    best_merit: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]


def dual_ascent(
    channel: Complex[Array, "K M"], target_rate: Float[Array, " M"], tolerance: float, limit: int, stops_early: bool
) -> Beamforming:
    """The best iterate, scaled into the budget; those that meet the target rank first."""
    num_users = channel.shape[1]
    equal = jnp.full(num_users, 1 / num_users)
    start = with_powers(plain_beams(channel, equal).matrix, equal)

    def advance(constants: tuple[Array, Array, Array], state: _State) -> _State:
        channel, target_rate, tolerance = constants
        receivers, errors = receivers_and_errors(channel, state.precoder)
        weights = 1 / errors + state.target_prices
        price = state.power_price
        beams = plain_beams(channel, weights * power_of(receivers) / price).matrix
        precoder = beams * (receivers * weights / price)

        power = power_of(precoder).sum()
        price = jnp.maximum(price + POWER_STEP * price * jnp.minimum(power - 1, 1), negligible(price) ** 0.25)
        target_prices = jnp.maximum(state.target_prices + TARGET_STEP * (errors - jnp.exp2(-target_rate)), 0)

        allowed = precoder / root(jnp.maximum(power, 1))
        total, rank = _rate_and_rank(channel, allowed, target_rate)
        best, best_merit = select(rank > state.best_merit, (allowed, rank), (state.best, state.best_merit))
        converged = (jnp.abs(total - state.total) < tolerance) & (rank >= 0)
        done = (state.iterations + 1 >= limit) | (converged & stops_early)
        return _State(precoder, price, target_prices, total, best, best_merit, state.iterations + 1, converged, done)

    receivers, errors = receivers_and_errors(channel, start)
    price = (power_of(receivers) / errors).sum() + negligible(errors) ** 0.25
    total, rank = _rate_and_rank(channel, start, target_rate)
    state = _State(start, price, 0 * equal, total, start, rank, jnp.int32(0), jnp.array(False), jnp.array(limit == 0))
    state = iterate(advance, (channel, target_rate, tolerance), state, max_rounds=limit)
    return Beamforming(state.best, state.iterations, state.converged)


def _rate_and_rank(
    channel: Complex[Array, "K M"], precoder: Complex[Array, "K M"], target_rate: Float[Array, " M"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    rates = rate(sinr(channel, precoder))
    return sum_rate(rates), sum_rate_merit(sum_rate(rates), meets_target(rates, target_rate))
