"""The beams of one drop for given uplink powers, with the tuned form's values and the plain form's derivatives."""

import jax
from jaxtyping import Array, Complex, Float

from jaxpinch.beamforming.kernels.blocks import FEWEST_WAVEGUIDES
from jaxpinch.beamforming.kernels.planes import Planes, Vector, can_fuse, solve_in_planes
from jaxpinch.beamforming.plain_beams import plain_beams
from jaxpinch.engine.arithmetic import power_of, reciprocal, root
from jaxpinch.engine.jax_internals import VECTORISES_SHORT_LOOPS
from jaxpinch.engine.precision import in_float64
from jaxpinch.engine.tiles import drops_last, map_tiles

TILE = 32
NARROW_TILE = 8
FEW_DROPS = 128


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
