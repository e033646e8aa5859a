"""What each beamformer means for users with several antennas."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from jaxpinch.beamforming.kernels.gram_schmidt import in_planes, over_noise
from jaxpinch.beamforming.kernels.linear_algebra import product, pseudo_inverse
from jaxpinch.beamforming.linear import MRC, RZF, ZF, Beamformer, RandomBeams, beamform, regularised_zf
from jaxpinch.beamforming.power_control.water_filling import Basins, aims_for, check_fills, fill
from jaxpinch.beamforming.scheme import Scheme, decoding_ranks, of_unit_length
from jaxpinch.beamforming.streams import Streams
from jaxpinch.beamforming.uplink import UplinkSIC
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.channels.rates import USABLE_SNR, is_usable
from jaxpinch.engine import in_every_drop, inverse, power_of, reciprocal, root, unwrapped
from jaxpinch.errors import InputError
from jaxpinch.objectives import Goal, Scalar
from jaxpinch.scene import System, error_sources
from jaxpinch.solvers.quasi_newton import Vector, as_optimum, ascend
from .best_linear import MAX_ROUNDS, as_streams, best_linear
from .matrices import Blocks, Filters, modes_of, rates_of, times_adjoint, uplink_of, wmmse_steps

FEATURE = "antennas_per_user above 1"
MAX_STREAMS = 64


class _ForArrays(Scheme):
    wraps_beamformer = True

    beamformer: Beamformer

    def check_system(self, system: System, num_users: int, goal: Goal) -> None:
        name = type(unwrapped(goal.objective)).__name__
        if goal.objective.reads_delivery:
            raise InputError(f"{name} reads limits or other receivers, so it cannot go with {FEATURE}")
        if (count := num_users * system.antennas_per_user) > MAX_STREAMS:
            raise InputError(f"the users have {count} antennas in all, and the limit with {FEATURE} is {MAX_STREAMS}")
        if system.band is not None and goal.objective.saves_power:
            raise InputError(f"{name} over a band cannot go with {FEATURE}")


class _OfSumRate(_ForArrays):
    keeps_own_powers = True

    def check(self, num_waveguides: int, num_users: int, goal: Goal) -> None:
        if not goal.objective.is_plain_sum_rate:
            name = type(unwrapped(goal.objective)).__name__
            raise InputError(f"with {FEATURE}, {self.beamformer!r} cannot serve {name}; use the default 'wmmse'")


class StreamPerAntenna(_OfSumRate):
    """The beamformer takes each antenna for a user."""

    def design(self, known: Blocks, goal: Goal, key: PRNGKeyArray) -> Streams:
        precoder = beamform(self.beamformer, known.reshape(len(known), -1), 0.0, key).precoder
        return as_streams(precoder.reshape(known.shape), known)


class MatrixWMMSE(_OfSumRate):
    """A fixed count of iterations from regularised ZF, with matrices for the receivers and the weights.

    Where that misses a target which the best linear downlink meets, the result is that one.
    """

    def design(self, known: Blocks, goal: Goal, key: PRNGKeyArray) -> Streams:
        count, start = cast(int, cast(WMMSE, self.beamformer).iterations), regularised_zf(known.reshape(len(known), -1))
        precoder = in_planes(functools.partial(wmmse_steps, count))(start.reshape(known.shape), known)
        if cast(WMMSE, self.beamformer).qos:
            is_short = rates_of(precoder, known) < goal.target_rate

            def lifted(precoder: Blocks) -> Blocks:
                best = best_linear(known, goal)
                return jnp.where((is_short & (best.rates >= goal.target_rate)).any(), best.beams, precoder)

            precoder = jax.lax.cond(in_every_drop(~is_short), lambda precoder: precoder, lifted, precoder)
        return as_streams(precoder, known)._replace(iterations=count)


class BestMatrices(_ForArrays):
    def design(self, known: Blocks, goal: Goal, key: PRNGKeyArray) -> Streams:
        holds = cast(WMMSE, self.beamformer).qos
        return best_linear(known, goal.replace_unchecked(target_rate=goal.target_rate * holds))


class BlockDiagonal(_ForArrays):
    """Each user's beams null all antennas of the others, and water-filling shares the power among their modes."""

    def check_system(self, system: System, num_users: int, goal: Goal) -> None:
        super().check_system(system, num_users, goal)
        check_fills("block diagonalisation", goal.objective)
        if system.num_waveguides <= (nulled := (num_users - 1) * system.antennas_per_user):
            raise InputError(f"'zf' needs more waveguides than the {nulled} antennas of the other users; use 'wmmse'")

    def design(self, known: Blocks, goal: Goal, key: PRNGKeyArray) -> Streams:
        usable, users = jnp.where(is_usable(power_of(known)), known, 0).conj(), jnp.arange(known.shape[1])

        def matched(user: Array, own: Complex[Array, "K R"]) -> Complex[Array, "K R"]:
            others = (usable * (users != user)[:, None]).reshape(len(known), -1)
            for _ in range(2):  # The second pass takes out the first one's rounding.
                own -= product(others, product(pseudo_inverse(others), own))
            return product(own, modes_of(own))

        beams = jax.vmap(matched, (0, 1), 1)(users, usable)
        gains = power_of(beams).sum(axis=0).T
        gains *= is_usable(gains)
        aims = aims_for(goal, gains, 1.0)
        powers, _, merits = jax.vmap(lambda aim: fill(goal.objective, aim, Basins.of(gains), 1.0))(aims)
        return as_streams(beams * root(powers[jnp.where(merits[0] >= 0, 0, 1)] * reciprocal(gains)).T, known)


class UplinkCapacity(_OfSumRate):
    """Each user spends a whole budget on the covariance that gives the sum capacity."""

    is_downlink = wraps_beamformer = False

    def check_system(self, system: System, num_users: int, goal: Goal) -> None:
        super().check_system(system, num_users, goal)
        if set(error_sources(system)) - {"antenna"}:
            raise InputError(f"'uplink-sic' with {FEATURE} needs an exact channel; leave the Uncertainty out")

    def most_power(self, num_users: int) -> float:
        return num_users

    def design(self, known: Blocks, goal: Goal, key: PRNGKeyArray) -> Streams:
        _, num_users, count = known.shape
        start = jnp.stack([jnp.tile(jnp.eye(count), (num_users, 1, 1)), jnp.zeros((num_users, count, count))]).ravel()
        end = ascend(_capacity_with_slope, known, start / count**0.5, MAX_ROUNDS, jnp.array(False))
        filters = _of_each_budget(known, as_optimum(_capacity_with_slope, known, end.x + 0 * known.real.sum()))
        ranks = decoding_ranks(cast(UplinkSIC, self.beamformer).order, -power_of(known).sum(axis=(0, 2)))
        last_first, places = jnp.argsort(-ranks), num_users - 1 - ranks
        top, _, squares = in_planes(over_noise)(uplink_of(known, filters)[:, last_first].reshape(len(known), -1))
        precoder = of_unit_length(top).reshape(known.shape)[:, places] * root(power_of(filters).sum(axis=1))
        rates = jnp.log2(squares).reshape(num_users, count).sum(axis=1)[places]
        return Streams(precoder, rates, power_of(filters).sum(), None, end.rounds, end.rounds < MAX_ROUNDS)


def _of_each_budget(channel: Blocks, x: Vector) -> Filters:
    filters = jax.lax.complex(*x.reshape(2, *channel.shape[1:], -1))
    return filters * jax.lax.rsqrt(power_of(filters).sum(axis=(1, 2), keepdims=True))


def _capacity_with_slope(channel: Blocks, x: Vector) -> tuple[Scalar, Vector]:
    """Scaled so that a faint channel's is found as closely as a strong one's."""
    heard, pull_back = jax.vjp(lambda x: uplink_of(channel, _of_each_budget(channel, x)).reshape(len(channel), -1), x)
    (top, bottom, squares), scale = in_planes(over_noise)(heard), 1 + inverse(power_of(channel).sum() + USABLE_SNR)
    return scale * jnp.log(squares).sum(), pull_back(2 * scale * times_adjoint(top, bottom).conj())[0]


def for_user_arrays(beamformer: Beamformer) -> Scheme:
    schemes: dict[type, type[_ForArrays]] = dict.fromkeys((MRC, RZF, RandomBeams), StreamPerAntenna)
    schemes |= {ZF: BlockDiagonal, UplinkSIC: UplinkCapacity}
    if type(given := unwrapped(beamformer)) is WMMSE and given.rule == "exact":
        return (BestMatrices if given.iterations is None else MatrixWMMSE)(given)
    if type(given) not in schemes:
        raise InputError(f"{given!r} cannot go with {FEATURE}; use 'wmmse', 'zf', 'rzf', 'mrc' or 'uplink-sic'")
    return schemes[type(given)](given)
