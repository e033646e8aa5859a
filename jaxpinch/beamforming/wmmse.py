"""WMMSE beamforming: the paper's Algorithm 3, exact or with its printed gradient steps on λ and ν."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from jaxpinch.channels.rates import attainable, meets_target, of_usable_users, rate, required_sinr, sinr
from jaxpinch.engine import checks, iterate, loops
from jaxpinch.engine.arithmetic import Target, inverse, negligible, power_of, reciprocal, root, select, short_sum
from jaxpinch.objectives import sum_rate
from jaxpinch.objectives.shortfall import sum_rate_merit
from jaxpinch.solvers.implicit import with_derivatives_of, with_pull_back
from .kernels.ascent import Last, reweighted
from .kernels.pull_back import pull_back
from .kernels.starts import most_promising
from .kernels.wmmse import Outcome, TunedWMMSE
from .linear import Beamforming, KnownBeamformer, Traits, receivers_and_errors, regularised_zf, with_powers
from .optimum import at_optimum
from .plain_beams import plain_beams, uplink_gains

POWER_STEP = 0.5
"""τ, as a multiple of the current λ. No constant τ suits channels that span 80 dB."""
TARGET_STEP = 2.0
"""ρ."""


def algorithm_3(channel: Complex[Array, "K M"], iterations: int) -> Complex[Array, "K M"]:
    """The iteration with no target, as the paper writes it. `TunedWMMSE` takes the same steps."""

    def update(_: int, precoder: Complex[Array, "K M"]) -> Complex[Array, "K M"]:
        u, e = receivers_and_errors(channel, precoder)
        w = 1 / e
        # Scaling the noise by the precoder's power makes the rates blind to that power, and gives λ in closed form.
        lam = (w * power_of(u)).sum()
        precoder = plain_beams(channel, w * power_of(u) * inverse(lam)).matrix * u * w  # ∝ (H·U·W·Uᴴ·Hᴴ + λI)⁻¹·H·U·W
        return precoder * root(reciprocal(power_of(precoder).sum()))

    return loops.fori_loop(0, iterations, update, regularised_zf(channel))


class WMMSE(KnownBeamformer):
    """Maximise the sum rate under the power budget and, where it can be met, the target rate.

    From regularised ZF, alternate the MMSE receivers u and weights w with the precoder
    P = (H·U·W·Uᴴ·Hᴴ + λI)⁻¹·H·U·W. If a user ends below the target, multipliers ν lift it there.
    A user who would miss the target even alone is left out of it. Where no precoder meets it for the rest, the result
    is the one without it.

    By default it begins with user selection, and starts from the most promising subset. With no target, the
    other users then get nothing. Given another objective, it stands for the best linear downlink
    for that objective, unless `iterations` or `rule` asks for the paper's beams.

    Attributes:
        iterations: Run exactly this many iterations from equal powers, as the paper does. By
            default, choose the start and run until converged.
        qos: Whether to enforce the target rate. Iterations spent on that come on top.
        tolerance: Converged once an iteration adds less than this, in bit/s/Hz.
        max_iterations: The limit for each stage when running until converged.
        rule: "exact" meets the budget in every iteration. "printed" takes the paper's gradient
            steps on λ and ν from equal powers, which is slower and misses some targets that could be met.

    Examples:
        >>> system, drops = jp.System(num_waveguides=1), jp.Drops(users=[[[6, 10]]])
        >>> jp.evaluate(system, drops, [6], jp.WMMSE(iterations=20, qos=False)).iterations.tolist()
        [20]
    """

    iterations: int | None = checks.field(checks.count, None, at_least=0)
    qos: bool = checks.field(checks.flag, True)
    tolerance: float = checks.field(checks.number, 1e-5, at_least=0)
    max_iterations: int = checks.field(checks.count, 200)
    rule: str = checks.field(checks.choice, "exact", among=("exact", "printed"))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.iterations is not None and (self.rule == "printed" or not self.qos):
            checks.warn_if_set(self, "max_iterations", "here, as iterations sets the count")

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return Traits("select", self.iterations is None and self.rule == "exact", self.qos)

    def __call__(self, channel: Complex[Array, "K M"], target_rate: Target, key: PRNGKeyArray) -> Beamforming:
        return self._with_rates(channel, target_rate)[0]

    def _with_rates(self, channel: Complex[Array, "K M"], target_rate: Target) -> tuple[Beamforming, Array | None]:
        limit = self.max_iterations if self.iterations is None else self.iterations
        channel, stops_early = of_usable_users(channel), self.iterations is None
        target_sinr = attainable(required_sinr(target_rate), short_sum(power_of(channel)))
        if self.rule == "printed":
            return dual_ascent(channel, rate(target_sinr) * self.qos, self.tolerance, limit, stops_early), None
        tuned = TunedWMMSE(limit, stops_early, self.max_iterations if self.qos else None)
        iterations = self.iterations

        def fast(*arguments: Array) -> tuple[tuple[Array, Array], Outcome]:
            (precoder, delivered), outcome = tuned(*arguments)
            return (precoder, rate(delivered)), outcome

        def plain(outcome: Outcome, channel: Array, target_sinr: Array, _: Array) -> tuple[Array, Array]:
            """A fixed count is differentiated step by step, and what has converged where it ended."""
            optimum = functools.partial(at_optimum, channel, target_sinr, outcome.best, outcome.is_bound)
            if iterations is None:
                return optimum()
            stepwise = _step_by_step(channel, iterations)
            return stepwise if tuned.target_limit is None else select(outcome.is_bound, optimum(), stepwise)

        settings = (jnp.asarray(value, float) for value in (target_sinr, self.tolerance))
        (precoder, rates), outcome = with_derivatives_of(plain, fast)(channel, *settings)
        return Beamforming(precoder, outcome.iterations, outcome.converged, required_sinr(rates)), rates


def starting_rates(channel: Complex[Array, "K M"], target_rate: Target) -> Float[Array, " M"]:
    """Those of the start that the default tries first. They are smoother in the channel than its result."""
    channel = of_usable_users(channel)
    uplink = most_promising(channel, required_sinr(target_rate))
    return rate(uplink * uplink_gains(plain_beams(channel, uplink), uplink))


def _step_by_step(channel: Complex[Array, "K M"], iterations: int) -> tuple[Complex[Array, "K M"], Float[Array, " M"]]:
    if channel.dtype != jnp.complex128:
        return (precoder := algorithm_3(channel, iterations)), rate(sinr(channel, precoder))
    plain = functools.partial(_last_iterate, iterations)
    last = with_pull_back(plain, functools.partial(pull_back, iterations))(channel)
    return plain_beams(channel, last.uplink).matrix * root(last.scales), last.nats / jnp.log(2)


def _last_iterate(iterations: int, channel: Complex[Array, "K M"]) -> Last:
    """`algorithm_3` on the powers alone. Its precoder is the beams of this uplink, times the roots of these scales."""

    def step(index: Array, state: tuple[Array, Array, Last]) -> tuple[Array, Array, Last]:
        beams = plain_beams(channel, state[0])
        norms = power_of(beams.matrix).sum(axis=0)
        wanted = jnp.where(index == 0, reciprocal(norms), state[1])
        scales = wanted * inverse((wanted * norms).sum())
        quiet = 1 / (beams.leakage(scales) + 1)
        weights, wanted = reweighted(delivered := beams.own * scales * quiet, quiet)
        return weights * inverse(weights.sum()), wanted, Last(state[0], scales, jnp.log1p(delivered))

    equal = jnp.full(channel.shape[1], 1 / channel.shape[1])
    return loops.fori_loop(0, iterations + 1, step, (equal, equal, Last(equal, equal, equal)))[2]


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
