"""Rates and beams for users who decode their streams together.

Everything comes from Gram-Schmidt on a channel stacked over the noise. Unlike a covariance, that keeps its digits at any SNR.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxpinch.engine import loops, power_of, reciprocal, root, short_sum
from jaxpinch.objectives import Rates
from jaxpinch.solvers.small_systems import solve_dominant

Blocks = Complex[Array, "K M R"]
Filters = Complex[Array, "M R R"]
"""Column s of block m is what user m's antennas send for its stream s, in the dual uplink."""

JACOBI_SWEEPS = 6


def times(left: Complex[Array, "... a b"], right: Complex[Array, "... b c"]) -> Complex[Array, "... a c"]:
    return short_sum(left[..., None] * right[..., None, :, :], -2)


def adjoint(matrix: Complex[Array, "... a b"]) -> Complex[Array, "... b a"]:
    return matrix.mT.conj()


def orthonormal(columns: Complex[Array, "p n"]) -> tuple[Complex[Array, "p n"], Float[Array, " n"]]:
    """Q of the QR decomposition, and the squares of R's diagonal. The columns must be independent."""
    places = jnp.arange(columns.shape[1])

    def step(rest: Array, j: Int[Array, ""]) -> tuple[Array, Array]:
        square = power_of(rest[:, j]).sum()
        unit = rest[:, j, None] * jax.lax.rsqrt(square)
        overlaps = short_sum(unit.conj() * rest) * (places > j)
        return jnp.where(places == j, unit, rest - unit * overlaps), square

    return loops.scan(step, columns, places, unroll=len(places) <= 2)


def over_noise(
    matrix: Complex[Array, "p n"],
) -> tuple[Complex[Array, "p n"], Complex[Array, "n n"], Float[Array, " n"]]:
    """A·Z and Z, where Z·Zᴴ = (I + AᴴA)⁻¹, and each column's nats if only those before it disturb it."""
    stacked, squares = orthonormal(jnp.vstack([matrix, jnp.eye(matrix.shape[1])]))
    return stacked[: len(matrix)], stacked[len(matrix) :], jnp.log(squares)


class Reception(NamedTuple):
    """The users' rates, their MMSE receivers times the roots of their weights, and those roots."""

    rates: Rates
    filters: Filters
    roots: Filters


def reception(precoder: Blocks, channel: Blocks) -> Reception:
    num_waveguides, num_users, count = channel.shape

    def at_user(user: Int[Array, ""], gains: Complex[Array, "K R"], own: Complex[Array, "K R"]) -> Reception:
        others = (precoder * (jnp.arange(num_users) != user)[:, None]).reshape(num_waveguides, -1)
        whitener = over_noise(adjoint(times(gains.T, others)))[1]
        signal = times(adjoint(whitener), times(gains.T, own))
        top, bottom, nats = over_noise(signal)
        return Reception(nats.sum() / np.log(2), times(whitener, top), times(adjoint(top), signal) + adjoint(bottom))

    return jax.vmap(at_user, (0, 1, 1))(jnp.arange(num_users), channel, precoder)


def rates_of(precoder: Blocks, channel: Blocks) -> Rates:
    """log₂ det(I + signal·(interference + I)⁻¹) at each user."""
    return jnp.maximum(reception(precoder, channel).rates, 0)


def uplink_of(channel: Blocks, filters: Filters) -> Complex[Array, "K streams"]:
    """What the feeds hear of each stream of the dual uplink."""
    return times(channel.conj()[..., None, :], filters).reshape(len(channel), -1)


class Dual(NamedTuple):
    """An uplink's linear receivers, where each user's own streams are subtracted in turn."""

    rates: Rates
    receivers: Complex[Array, "K streams"]
    whitened: Complex[Array, "streams streams"]

    def slope(self, weights: Rates) -> Complex[Array, "K streams"]:
        """Of the weighted rates, in what the feeds hear."""
        each = jnp.repeat(weights, len(self.whitened) // len(weights))
        return times(self.receivers * each * (2 / np.log(2)), adjoint(self.whitened))


def dual_of(heard: Complex[Array, "K streams"], num_users: int) -> Dual:
    """User m's rate is −log₂ det of its block of (I + AᴴA)⁻¹."""
    top, bottom, _ = over_noise(heard)
    bases, squares = jax.vmap(orthonormal, out_axes=(1, 0))(adjoint(bottom.reshape(num_users, -1, len(bottom))))
    bases = bases.reshape(bottom.shape)
    return Dual(jnp.maximum(-jnp.log2(squares).sum(axis=1), 0), times(top, bases), times(bottom, bases))


def downlink_of(channel: Blocks, filters: Filters) -> Blocks:
    """A precoder with the same power as this uplink, and at least its rates."""
    heard, (_, num_users, count) = uplink_of(channel, filters), channel.shape
    receivers = dual_of(heard, num_users).receivers
    lengths, sent = power_of(receivers).sum(axis=0), power_of(filters).sum(axis=1).ravel()
    user, stream = np.divmod(np.arange(len(sent)), count)
    disturbs = (user != user[:, None]) | (stream > stream[:, None])
    leaks = power_of(times(adjoint(receivers), heard)) * disturbs * reciprocal(lengths)[:, None]
    powers = solve_dominant(jnp.diag(1 + leaks.sum(axis=1)) - leaks.T, sent[:, None])[0][:, 0]
    powers *= (lengths > 0) * jnp.minimum(sent.sum() * reciprocal(powers.sum()), 1)
    return (receivers * root(powers * reciprocal(lengths))).reshape(channel.shape)


def modes_of(gains: Complex[Array, "K R"]) -> Complex[Array, "R R"]:
    """The right singular vectors, strongest first, by Jacobi's rotations. They have no derivative."""
    size, count = gains.shape

    def rotate(stacked: Array, pair: Int[Array, "2"]) -> tuple[Array, None]:
        a, b = stacked[:, pair[0]], stacked[:, pair[1]]
        overlap = (a.conj() * b)[:size].sum()
        angle = jnp.arctan2(2 * abs(overlap), (power_of(a) - power_of(b))[:size].sum()) / 2
        b *= jnp.where(overlap == 0, 1, jnp.sign(overlap).conj())
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return stacked.at[:, pair[0]].set(cos * a + sin * b).at[:, pair[1]].set(cos * b - sin * a), None

    pairs = np.array(list(itertools.combinations(range(count), 2)) * (1 if count == 2 else JACOBI_SWEEPS))
    return loops.scan(rotate, jnp.vstack([jax.lax.stop_gradient(gains), jnp.eye(count)]), pairs)[0][size:]
