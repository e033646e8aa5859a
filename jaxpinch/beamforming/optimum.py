"""How a local optimum of the sum rate moves with the channel and the target: the derivative of a converged WMMSE.

At the optimum the downlink has the rates of its dual uplink, −log E_mm with E = (I + √Q·HᴴH·√Q)⁻¹, and the uplink's
powers make the Lagrangian stationary. Differentiating that condition costs a few M × M solves, however many
iterations it took to get there. Rates are in nats, and the unknowns are the logarithms of the powers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.engine import inverse, power_of, root, short_sum
from jaxpinch.solvers.implicit import as_root
from jaxpinch.solvers.small_systems import solve_dominant
from .kernels.ascent import Iterate
from .kernels.linear_algebra import solve_with_noise
from .plain_beams import plain_beams
from .scheme import of_unit_length
from .uplink import downlink_powers

Vector = Float[Array, " M"]
Square = Complex[Array, "M M"]

HELD_WITHIN = 1.003
"""Users whom the target holds are above it by less than this factor."""


class _Point(NamedTuple):
    uplink: Vector
    held: Bool[Array, " M"]
    offsets: Vector


def at_optimum(
    channel: Complex[Array, "K M"], target_sinr: Vector, found: Iterate, is_bound: Bool[Array, ""]
) -> tuple[Complex[Array, "K M"], Vector]:
    """The precoder and the rates in bits, as functions of the first two arguments, near WMMSE's optimum."""
    gram, target = short_sum(channel.conj()[:, :, None] * channel[:, None]), jnp.log1p(target_sinr)
    uplink, _, sinr = found
    surplus = jnp.where(target_sinr > 0, sinr * inverse(target_sinr), jnp.inf)
    # The budget settles one user's rate, however close to the target that is.
    held = is_bound & (surplus < HELD_WITHIN) & (surplus < jnp.where(sinr > 0, surplus, 0).max())
    point = _as_point(*jax.lax.stop_gradient((gram, target, uplink, held)))
    powers = _moved(point.uplink, as_root(_stationarity, (gram, target, point), 0 * point.uplink))
    rates = jnp.where(point.held, target, -jnp.log(_errors(gram, powers).diagonal().real))
    beams = of_unit_length(plain_beams(channel, powers).matrix)
    gains = power_of(jnp.matmul(channel.T, beams, precision="highest"))
    return beams * root(downlink_powers(gains, powers)), rates / jnp.log(2)


def _moved(uplink: Vector, growth: Vector) -> Vector:
    powers = uplink * jnp.exp(growth)
    return powers * inverse(short_sum(powers))


def _errors(gram: Square, uplink: Vector) -> Square:
    return _inverse_of_one_plus(root(uplink)[:, None] * gram * root(uplink))


@jax.custom_jvp
def _inverse_of_one_plus(matrix: Square) -> Square:
    # Under `shard_map`, the right-hand side must vary between devices as the matrix does.
    return solve_with_noise(matrix, jnp.eye(len(matrix)) + 0 * matrix)


@_inverse_of_one_plus.defjvp
def _(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverted = _inverse_of_one_plus(*primals)
    return inverted, -_times(_times(inverted, tangents[0]), inverted)


def _times(left: Square, right: Square) -> Square:
    return short_sum(left[:, :, None] * right, 1)


def _rates_and_slopes(errors: Square, uplink: Vector) -> tuple[Vector, Float[Array, "M M"]]:
    """Entry (m, i) is the slope of user m's rate in user i's logarithm, with the total power held."""
    mse = errors.diagonal().real
    slopes = jnp.eye(len(mse)) - power_of(errors) / mse[:, None]
    return -jnp.log(mse), slopes - short_sum(slopes, 1)[:, None] * uplink


def _stationarity(parameters: tuple[Square, Vector, _Point], growth: Vector) -> Vector:
    """Held users keep their rates, and no other power has a slope.

    The last terms fix the powers' scale, and idle users' logarithms.
    """
    gram, target, point = parameters
    uplink, eps = _moved(point.uplink, growth), jnp.finfo(growth.dtype).eps
    rates, slopes = _rates_and_slopes(_errors(gram, uplink), uplink)
    weights = 1 + _prices(slopes, point.held)
    slope = short_sum(weights[:, None] * slopes) - point.uplink * short_sum(point.uplink * growth) - eps**0.5 * growth
    return jnp.where(point.held, rates - target - point.offsets, slope)


def _prices(slopes: Float[Array, "M M"], held: Bool[Array, " M"]) -> Vector:
    """The held users' multipliers, at which their own powers have no slope."""
    matrix = jnp.where(held & held[:, None], slopes.T, jnp.eye(len(held)))
    return solve_dominant(matrix, -(held * short_sum(slopes))[:, None])[0][:, 0]


def _as_point(gram: Square, target: Vector, uplink: Vector, held: Bool[Array, " M"]) -> _Point:
    rates, slopes = _rates_and_slopes(_errors(gram, uplink), uplink)
    return _Point(uplink, held & (_prices(slopes, held) > 0), rates - target)
