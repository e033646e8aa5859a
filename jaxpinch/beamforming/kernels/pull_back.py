"""The reverse mode of `algorithm_3` for a tile of drops, in float64. A bar marks a cotangent.

With A = H* and C = I + A·Q·Aᴴ, the beams are V = C⁻¹·A, and users receive R = Aᴴ·V, which is Hermitian.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PyTree

from jaxpinch.engine import drops_last, inverse, loops, map_tiles, reciprocal
from .ascent import Last, reweighted, through_rates
from .beams import TILE, tile_for
from .planes import Planes, Vector, by_elimination, can_fuse, inner_products, on_diagonal, total
from .unrolled_beams import can_unroll
from .unrolled_pull_back import WIDEST_TILE, UnrolledThereAndBack


def pull_back(iterations: int, channel: Complex[Array, "K M"], bars: Last) -> Complex[Array, "K M"]:
    """From the cotangents of one drop's last iterate to its channel's. JAX conjugates complex ones."""

    @drops_last
    def in_planes(conjugate: Planes, bars: Float[Array, "3 M T"]) -> Planes:
        if can_unroll(conjugate):
            tile = min(WIDEST_TILE, TILE * -(-bars.shape[-1] // TILE))
            return map_tiles(UnrolledThereAndBack(iterations), conjugate, bars, tile=tile, fuse=True)
        tile = tile_for(len(channel), bars.shape[-1])
        return map_tiles(_ThereAndBack(iterations), conjugate, bars, tile=tile, fuse=can_fuse(conjugate))

    # As one operand, so that none can be unused.
    return jax.lax.complex(*in_planes((channel.real, -channel.imag), jnp.stack(bars)))


class _Step(NamedTuple):
    """An iteration of `ascend`. `wanted` scales are brought to the budget by the factor `to_budget`."""

    uplink: Vector
    beams: Planes
    received: Planes
    norms: Vector
    wanted: Vector
    to_budget: Float[Array, " T"]
    quiet: Vector
    sinr: Vector


@dataclasses.dataclass(frozen=True)
class _ThereAndBack:
    iterations: int

    def __call__(self, conjugate: Planes, bars: Float[Array, "3 M T"]) -> Planes:
        def forward(powers: tuple[Vector, Vector], index: Int[Array, ""]) -> PyTree:
            step = _step(conjugate, *powers, index == 0)
            weights, scales = reweighted(step.sinr, step.quiet)
            return (weights * inverse(total(weights)), scales), (index, step)

        def backward(later: PyTree, kept: tuple[Int[Array, ""], _Step]) -> PyTree:
            (conjugate_bar, uplink_bar, wanted_bar), (index, step) = later, kept
            given = Last(*jnp.where(index == self.iterations, bars, 0))
            beams_bar, received_bar, wanted_bar = _through_powers(step, index == 0, uplink_bar, wanted_bar, given)
            more, uplink_bar = _through_beams(conjugate, step, beams_bar, received_bar)
            return (_plus(conjugate_bar, more), uplink_bar + given.uplink, wanted_bar), None

        equal = jnp.full_like(bars[0], 1 / len(bars[0]))
        kept = loops.scan(forward, (equal, equal), jnp.arange(self.iterations + 1))[1]
        return loops.scan(backward, jax.tree.map(jnp.zeros_like, (conjugate, equal, equal)), kept, reverse=True)[0][0]


def _step(conjugate: Planes, uplink: Vector, wanted: Vector, is_first: Array) -> _Step:
    beams = by_elimination(conjugate, uplink, conjugate)
    received, norms = (inner_products(conjugate, beams), total(beams[0] ** 2 + beams[1] ** 2))
    wanted = jnp.where(is_first, reciprocal(norms), wanted)
    to_budget = inverse(total(wanted * norms))
    heard = (received[0] ** 2 + received[1] ** 2) * wanted * to_budget
    quiet = 1 / (total(jnp.where(on_diagonal(len(uplink)), 0, heard), 1) + 1)
    sinr = total(jnp.where(on_diagonal(len(uplink)), heard, 0), 1) * quiet
    return _Step(uplink, beams, received, norms, wanted, to_budget, quiet, sinr)


def _through_powers(
    step: _Step, is_first: Array, uplink_bar: Vector, wanted_bar: Vector, given: Last
) -> tuple[Planes, Planes, Vector]:
    """From the next step's powers and this one's results, to this one's V, R and wanted scales."""
    _, beams, (re, im), norms, wanted, to_budget, quiet, sinr = step
    scales, weights = wanted * to_budget, reweighted(sinr, quiet)[0]
    to_shares = inverse(total(weights))
    weights_bar = (uplink_bar - total(uplink_bar * weights) * to_shares) * to_shares
    own_bar, cross_bar = through_rates(sinr, quiet, weights_bar, wanted_bar, given.nats)
    heard_bar = jnp.where(on_diagonal(len(sinr)), own_bar[:, None], cross_bar[:, None])
    scales_bar = total(heard_bar * (re * re + im * im)) + given.scales
    price = total(scales_bar * scales)
    wanted_bar = (scales_bar - price * norms) * to_budget
    norms_bar = -price * scales - jnp.where(is_first, wanted_bar * wanted * wanted, 0)
    beams_bar = 2 * beams[0] * norms_bar, 2 * beams[1] * norms_bar
    return beams_bar, (2 * heard_bar * scales * re, 2 * heard_bar * scales * im), wanted_bar


def _through_beams(conjugate: Planes, step: _Step, beams_bar: Planes, received_bar: Planes) -> tuple[Planes, Vector]:
    """With W = C⁻¹·(V̄ + A·R̄) and X = Aᴴ·W: Ā = W + V·(R̄ − Q·X)ᴴ − W·R·Q, and q̄ = −Re diag(X·R)."""
    uplink, beams, received = step[:3]
    solved = by_elimination(conjugate, uplink, _plus(beams_bar, _times(conjugate, received_bar)))
    x, y = inner_products(conjugate, solved)
    re, im = received_bar[0] - uplink[:, None] * x, uplink[:, None] * y - received_bar[1]
    adjoint = re.swapaxes(0, 1), im.swapaxes(0, 1)
    parts = solved, _times(beams, adjoint), _times(solved, received)
    return jax.tree.map(lambda w, v, r: w + v - r * uplink, *parts), -total(x * received[0] + y * received[1], 1)


def _times(left: Planes, right: Planes) -> Planes:
    (a, b), (x, y) = (plane[:, :, None] for plane in left), right
    return total(a * x - b * y, 1), total(a * y + b * x, 1)


def _plus(left: Planes, right: Planes) -> Planes:
    return left[0] + right[0], left[1] + right[1]
