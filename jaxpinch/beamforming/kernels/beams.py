"""MMSE beams for given uplink powers, in whichever form is faster for the size.

Every optimal downlink beam has the direction (I + Σ_i q_i h_i* h_iᵀ)⁻¹ h_m* for some q ≥ 0 that
sums to 1, the powers of a dual uplink. So the iterative beamformers carry only q and one scale
for each beam, and form the precoder once, at the end.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpinch.beamforming.kernels.unrolled import reroll, unroll
from jaxpinch.beamforming.kernels.unrolled_beams import UnrolledBeams, conjugate_by_user, unrolled_beams
from jaxpinch.beamforming.plain_beams import PlainBeams, plain_beams
from jaxpinch.engine.arithmetic import power_of, reciprocal, root, select
from jaxpinch.engine.iteration import CPU_TILE, iterate

Beams = PlainBeams | UnrolledBeams
State = TypeVar("State")

MAX_UNROLLED_TERMS = 256
"""Compile time grows with K·M·(K + M), so larger systems use the plain form."""
CPU_TILE_ENTRIES = 4096
"""Matrix entries in a tile of drops that still fits the cache."""


def _unrolls(channel: Complex[Array, "K M"]) -> bool:
    num_waveguides, num_users = channel.shape
    size = num_waveguides + num_users
    return num_waveguides * max(num_users, num_waveguides // 2) * size <= MAX_UNROLLED_TERMS


def _plain_matrix(channel: Complex[Array, "K M"], uplink: Float[Array, " M"]) -> Complex[Array, "K M"]:
    return plain_beams(channel, uplink).matrix


@jax.custom_jvp
def beam_matrix(channel: Complex[Array, "K M"], uplink: Float[Array, " M"]) -> Complex[Array, "K M"]:
    # XLA may round a repeated term of the unrolled form in two ways, which in float32 spoils the nulls.
    if _unrolls(channel) and channel.dtype == jnp.complex128:
        return unrolled_beams(conjugate_by_user(channel), unroll(uplink)).matrix
    return _plain_matrix(channel, uplink)


beam_matrix.defjvp(lambda primals, tangents: jax.jvp(_plain_matrix, primals, tangents))


def precoder_of(
    channel: Complex[Array, "K M"], uplink: Float[Array, " M"], scales: Float[Array, " M"]
) -> Complex[Array, "K M"]:
    """Beam m times √scales[m], brought to the budget."""
    precoder = beam_matrix(channel, uplink) * root(scales)
    return precoder * root(reciprocal(power_of(precoder).sum()))


def iterate_on_beams(
    step: Callable[[Beams, Any, State], State],
    channel: Complex[Array, "K M"],
    settings: Any,
    state: State,
    *,
    max_steps: int,
    burst: int,
) -> State:
    """Repeat `state = step(beams for state.uplink, settings, state)` until `state.done`.

    Finished drops leave the batch every `burst` steps. Code is cached on the identity of `step`.
    """
    plain, unrolled = _bursts(step, burst)
    constants = (channel, settings)
    tuned = unrolled if _unrolls(channel) else None
    tile = min(CPU_TILE, max(1, CPU_TILE_ENTRIES // max(channel.shape) ** 2))
    return iterate(plain, constants, state, max_rounds=-(-max_steps // burst), cpu_tile=tile, tuned=tuned)


@functools.cache
def _bursts(step: Callable[..., Any], burst: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`burst` steps, in the plain and in the unrolled form."""

    def run_burst(beams_for: Callable[[Any], Beams], settings: Any, state: Any) -> Any:
        def one_step(_: Array, state: Any) -> Any:
            return select(state.done, state, step(beams_for(state.uplink), settings, state))

        return jax.lax.fori_loop(0, burst, one_step, state)

    def plain(constants: Any, state: Any) -> Any:
        channel, settings = constants
        return run_burst(lambda uplink: plain_beams(channel, uplink), settings, state)

    def unrolled(constants: Any, state: Any) -> Any:
        channel, settings = constants
        users = conjugate_by_user(channel)
        return reroll(run_burst(lambda uplink: unrolled_beams(users, uplink), settings, unroll(state)))

    return plain, unrolled
