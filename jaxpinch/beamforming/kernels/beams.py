"""The beams for given uplink powers, in the fastest form for their size, with the plain form's derivatives.

Large systems go in blocks, where a drop's own matrices fill the vector units. There drops come first.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxpinch.beamforming.plain_beams import plain_beams
from jaxpinch.engine import VECTORISES_SHORT_LOOPS, drops_last, map_tiles, on_cpu
from jaxpinch.engine.arithmetic import inverse, negligible, power_of, reciprocal, root
from jaxpinch.engine.precision import in_float64, is_float64
from .linear_algebra import noise_floor, product
from .planes import PANEL, Beams, Planes, Vector, beams_in_planes, can_fuse, eliminated, on_diagonal, solve_in_planes
from .unrolled_beams import beams_by_columns, beams_by_entries, can_unroll

TILE = 32
NARROW_TILE = 8
FEW_DROPS = 128

FEWEST_WAVEGUIDES = 12
MOST_BY_COLUMNS = 16


def tile_for(num_waveguides: int, num_drops: int) -> int:
    """A few drops mostly wait for their slowest, whose steps a narrow tile takes sooner. It also fits the cache."""
    if (num_waveguides > 4 and VECTORISES_SHORT_LOOPS) or num_waveguides >= FEWEST_WAVEGUIDES:
        return NARROW_TILE
    return NARROW_TILE if num_drops <= (FEW_DROPS if num_waveguides <= 6 else NARROW_TILE) else TILE


@drops_last
def _solve(conjugate: Planes, uplink: Vector) -> Planes:
    tile = tile_for(len(conjugate[0]), uplink.shape[-1])
    return map_tiles(_solve_tile, conjugate, uplink, tile=tile, fuse=can_fuse(conjugate))


def _solve_tile(conjugate: Planes, uplink: Vector) -> Planes:
    return in_float64(solve_in_planes, conjugate, uplink)


@jax.custom_jvp
def beam_matrix(channel: Complex[Array, "K M"], uplink: Float[Array, " M"]) -> Complex[Array, "K M"]:
    return jax.lax.complex(*_solve((channel.real, -channel.imag), uplink.astype(channel.real.dtype)))


@beam_matrix.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return beam_matrix(*primals), jax.jvp(lambda *arguments: plain_beams(*arguments).matrix, primals, tangents)[1]


def precoder_of(
    channel: Complex[Array, "K M"], uplink: Float[Array, " M"], scales: Float[Array, " M"]
) -> Complex[Array, "K M"]:
    """Beam m times √scales[m], brought to the budget."""
    precoder = beam_matrix(channel, uplink) * root(scales)
    return precoder * root(reciprocal(power_of(precoder).sum()))


def suits_blocks(conjugate: Planes) -> bool:
    return len(conjugate[0]) >= FEWEST_WAVEGUIDES


def fastest_beams(conjugate: Planes, uplink: Vector) -> Beams:
    """Float32 would need Gram-Schmidt. Unless that stays in registers, its traffic costs more than float64 does."""
    if not on_cpu() and can_unroll(conjugate):
        return beams_by_entries(conjugate, uplink)
    form = _in_blocks if suits_blocks(conjugate) else beams_in_planes
    if not on_cpu() and len(conjugate[0]) <= MOST_BY_COLUMNS:
        form = beams_by_columns
    beams = in_float64(form, conjugate, uplink)
    if is_float64():
        return beams
    return beams._replace(inverse_norms=jnp.minimum(beams.inverse_norms, 1 / negligible(uplink)))


def _in_blocks(conjugate: Planes, uplink: Vector) -> Beams:
    (re, im), powers = (jnp.moveaxis(plane, -1, 0) for plane in conjugate), uplink.T[:, None]
    adjoint, size = (re.mT, -im.mT), re.shape[1]
    covariance = _times((re * powers, im * powers), adjoint)
    floor = noise_floor((powers * (re**2 + im**2)).sum(2), size)
    rows = jnp.dstack([covariance[0] + np.eye(size) * floor[:, None], re]), jnp.dstack([covariance[1], im])
    x, y = _solved(rows, floor)
    a, b = (jnp.moveaxis(plane, 0, -1) for plane in _times(adjoint, (x, y)))
    received, is_own = a * a + b * b, on_diagonal(len(uplink))
    own, cross = jnp.diagonal(received).T, jnp.where(is_own, 0, received)
    return Beams(inverse((x * x + y * y).sum(axis=1)).T, own, cross, (a, b))


def _solved(rows: Planes, floor: Float[Array, "T n"]) -> Planes:
    """[C | B] becomes C⁻¹·B, by halves, so that matrix products do most of the work."""
    size, half = floor.shape[1], floor.shape[1] // 2
    if size <= 2 * PANEL:
        re, im = eliminated((jnp.moveaxis(rows[0], 0, -1), jnp.moveaxis(rows[1], 0, -1)), floor.T)
        return jnp.moveaxis(re, -1, 0), jnp.moveaxis(im, -1, 0)
    top = _solved(_part(rows, np.s_[:, :half]), floor[:, :half])
    rest = _minus(_part(rows, np.s_[:, half:, half:]), _times(_part(rows, np.s_[:, half:, :half]), top))
    bottom = _solved(rest, floor[:, half:])
    top = _minus(_part(top, np.s_[..., size - half :]), _times(_part(top, np.s_[..., : size - half]), bottom))
    return jnp.hstack([top[0], bottom[0]]), jnp.hstack([top[1], bottom[1]])


def _times(left: Planes, right: Planes) -> Planes:
    """As one real product, which runs at full speed."""
    x, y = right
    re, im = jnp.split(product(jnp.dstack(left), jnp.block([[x, y], [-y, x]])), 2, axis=2)
    return re, im


def _part(planes: Planes, index: tuple[object, ...]) -> Planes:
    return planes[0][index], planes[1][index]


def _minus(left: Planes, right: Planes) -> Planes:
    return left[0] - right[0], left[1] - right[1]
