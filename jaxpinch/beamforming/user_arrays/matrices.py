"""Rates and beams for users who decode their streams together."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxpinch.beamforming.kernels.gram_schmidt import adjoint, each, in_planes, orthonormal, over_noise, times
from jaxpinch.beamforming.kernels.linear_algebra import product
from jaxpinch.beamforming.kernels.planes import total
from jaxpinch.engine import Pair, inverse, loops, power_of, reciprocal, root, short_sum
from jaxpinch.solvers.small_systems import solve_dominant

Blocks = Complex[Array, "K M R"]
Filters = Complex[Array, "M R R"]
"""Column s of block m is what user m's antennas send for its stream s, in the dual uplink."""

JACOBI_SWEEPS = 6


def _flat(blocks: Pair) -> Pair:
    return each(lambda x: jax.lax.collapse(x, 1, 3), blocks)


def _turned(blocks: Pair) -> Pair:
    """From (K, M, R) to a matrix (K, R) for each user, or back."""
    return each(lambda x: x.swapaxes(1, 2), blocks)


def _unit_power(blocks: Pair) -> Pair:
    return blocks.scaled(root(inverse(total(total(total(blocks.power()))))))


def _reception(precoder: Pair, channel: Pair) -> tuple[Pair, Pair, Pair, Pair, Float[Array, "R M ..."]]:
    """For each user, a whitener of the others and the noise, the signal behind it, and that one's `over_noise`."""
    _, num_users, count, *drops = channel.re.shape
    heard = times(adjoint(_flat(precoder)), _flat(Pair(channel.re, -channel.im)))
    heard = _turned(each(lambda x: x.reshape(-1, num_users, count, *drops), heard))
    is_own = np.repeat(np.eye(num_users), count, axis=0).reshape(-1, 1, num_users, *[1] * len(drops))
    whitener = over_noise(heard.scaled(1 - is_own))[1]
    own = each(lambda x: total(x.reshape(num_users, count, *x.shape[1:])), heard.scaled(is_own))
    signal = adjoint(times(own, whitener))
    return whitener, signal, *over_noise(signal)


@in_planes
def rates_of(precoder: Pair, channel: Pair) -> Float[Array, "M ..."]:
    """log₂ det(I + signal·(interference + I)⁻¹) at each user."""
    return total(jnp.log2(_reception(precoder, channel)[-1]))


def wmmse_steps(count: int, precoder: Pair, channel: Pair) -> Pair:
    """With the MMSE receivers U and the weights W = L·Lᴴ, each is P ∝ (H·U·W·Uᴴ·Hᴴ + λI)⁻¹·H·U·W."""
    conjugate = _turned(Pair(channel.re, -channel.im))

    def step(_: Array, precoder: Pair) -> Pair:
        whitener, signal, top, bottom, _ = _reception(precoder, channel)
        filters, roots = _unit_power(times(whitener, top)), times(adjoint(top), signal).plus(adjoint(bottom))
        top, bottom, _ = over_noise(_flat(_turned(times(conjugate, filters))))
        beams = each(lambda x: x.reshape(channel.re.shape), times(top, adjoint(bottom)))
        return _unit_power(_turned(times(_turned(beams), roots)))

    return loops.fori_loop(0, count, step, precoder)


def uplink_of(channel: Blocks, filters: Filters) -> Blocks:
    """What the feeds hear of each stream of the dual uplink."""
    return short_sum(channel.conj()[..., None] * filters, 2)


@in_planes
def dual_of(heard: Pair) -> tuple[Float[Array, "M ..."], Pair, Pair]:
    """The rates of linear receivers, those receivers with each user's own streams subtracted in turn, and their errors.

    User m's rate is −log₂ det of its block of (I + AᴴA)⁻¹.
    """
    top, bottom, _ = over_noise(_flat(heard))
    bases, squares = orthonormal(_turned(each(lambda x: x.reshape(-1, *heard.re.shape[1:]), adjoint(bottom))))
    bases = _flat(_turned(bases))
    return jnp.maximum(-total(jnp.log2(squares)), 0), times(top, bases), times(bottom, bases)


@in_planes
def times_adjoint(left: Pair, right: Pair) -> Pair:
    return times(left, adjoint(right))


def downlink_of(channel: Blocks, filters: Filters) -> Blocks:
    """A precoder with the same power as this uplink, and at least its rates."""
    heard = uplink_of(channel, filters)
    receivers = dual_of(heard)[1]
    lengths, sent = power_of(receivers).sum(axis=0), power_of(filters).sum(axis=1).ravel()
    user, stream = np.divmod(np.arange(len(sent)), channel.shape[2])
    disturbs = (user != user[:, None]) | (stream > stream[:, None])
    leaks = (
        power_of(product(receivers.T.conj(), heard.reshape(receivers.shape))) * disturbs * reciprocal(lengths)[:, None]
    )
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
