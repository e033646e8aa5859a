"""Chains of single-antenna moves, ranked by the rank-one update."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxpinch.beamforming.linear import RZF, ZF
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import inverse, log2_product, near_argmax, power_of, short_reduce, short_sum
from jaxpinch.objectives.shortfall import marked_down
from jaxpinch.placement.continuous.moves import Stage, sample_near
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.sum_rate.rank_one import errors_without, improved_uplink, sinr_with_each, with_row
from jaxpinch.propagation.model import free_space_amplitude
from jaxpinch.radio.feeds import on_waveguide, placed, share_radiated_in_all
from jaxpinch.radio.links import link_gains
from jaxpinch.radio.rates import is_usable, required_sinr
from jaxpinch.scene.spacing import has_room, with_antenna_at
from jaxpinch.scene.system import System, mean_over_band, on_each_subcarrier

ZF_SNR = 1e4
"""The SNR from which MMSE beams are as good as zero forcing."""
ROUNDING_MARGIN = 160
"""The rank-one update subtracts, so the least MSE must be this many rounding steps."""
UNREACHED_SHARE = 0.1
SCOUTING_SINR = 0.4
"""While antennas roam the whole waveguide, every user keeps the power for this, or none would be won back."""


def suits_rank_one(problem: Problem) -> bool:
    """Whether MMSE beams describe the beamformer, and the antennas' shares of the power stay as they move."""
    system = problem.system
    if system.coupled_share is not None and system.antennas_per_waveguide > 1:
        return False
    if isinstance(problem.beamformer, ZF | RZF):
        return system.num_waveguides >= problem.drop.num_users
    return isinstance(problem.beamformer, WMMSE)


def is_crowded(problem: Problem) -> bool:
    """Whether WMMSE must choose whom to favour, which fixed uplink powers describe only roughly."""
    return isinstance(problem.beamformer, WMMSE) and problem.drop.num_users > problem.system.num_waveguides


class _Chain(NamedTuple):
    positions: Float[Array, "K ..."]
    state: "_Subcarrier"


class _Subcarrier(NamedTuple):
    """Over a band, each field has a first axis more."""

    gains: Complex[Array, "K N M"]
    uplink: Float[Array, " M"]
    sinr: Float[Array, " M"]


def explore(
    problem: Problem,
    starts: Float[Array, "starts K ..."],
    plan: list[tuple[Stage, int, int]],
    key: PRNGKeyArray,
) -> Float[Array, "starts K ..."]:
    """Run each stage of `plan` on as many of the best chains, and with as many candidates, as it names.

    The best come first.
    """
    system, drop = problem.system, problem.drop
    per_waveguide, num_users = system.antennas_per_waveguide, drop.num_users
    target_sinr = required_sinr(jnp.mean(system.target_rate))

    def begin(positions: Float[Array, "K ..."]) -> _Chain:
        def at(system: System) -> _Subcarrier:
            gains = link_gains(system, drop, placed(system, positions)).reshape(num_users, -1, per_waveguide)
            return _Subcarrier(jnp.moveaxis(gains, 0, -1), jnp.full(num_users, 1 / num_users), jnp.zeros(num_users))

        return _Chain(positions, on_each_subcarrier(system, at))

    chains, retired = jax.vmap(begin)(starts), starts[:0]
    # Rank at an SNR that the precision can resolve, and for ZF at one where MMSE is ZF.
    strongest = power_of(short_sum(chains.state.gains[0], -2)).sum(axis=-2).max() * system.transmit_snr / per_waveguide
    loading = jnp.maximum(1, ROUNDING_MARGIN * jnp.finfo(strongest.dtype).eps * strongest)
    rescale = jnp.ones(())
    if isinstance(problem.beamformer, ZF):
        at_best = system.transmit_snr * free_space_amplitude(system.wavelength_m, system.height_m) ** 2
        rescale = jnp.maximum(ZF_SNR / at_best, 1)
    scale = jnp.sqrt(system.transmit_snr * rescale / loading * share_radiated_in_all(system) / per_waveguide)

    def worth(sinr: Float[Array, "M ..."]) -> Float[Array, "M ..."]:
        sinr /= rescale
        return marked_down(sinr, target_sinr, jnp.minimum(sinr * inverse(target_sinr) + 1e-2, 1) ** 2)

    def move(
        chain: _Chain, least_sinr: float, antenna: Int[Array, ""], span: Float[Array, ""], draws: Float[Array, " C"]
    ) -> _Chain:
        waveguide, slot = jnp.divmod(antenna, per_waveguide)
        options_m = sample_near(system, chain.positions, antenna, span, draws, stay=True)
        this_slot = (jnp.arange(per_waveguide) == slot)[:, None]

        def try_options(system: System, state: _Subcarrier) -> tuple[Any, Float[Array, " C"]]:
            gains = link_gains(system, drop, on_waveguide(system, waveguide, options_m, slot))
            siblings = short_sum(jnp.where(this_slot, 0, state.gains[waveguide]))
            amplitudes = scale * jnp.sqrt(state.uplink)
            rows = (gains + siblings[:, None]) * amplitudes[:, None]
            errors = errors_without(short_sum(state.gains, 1) * amplitudes, waveguide)
            sinr = sinr_with_each(errors, rows)
            return (errors, gains, rows, sinr), short_reduce(
                jnp.multiply, worth(sinr) * inverse(worth(sinr[:, :1]) + 1)
            )

        def take_best(system: System, state: _Subcarrier, tried: Any) -> _Subcarrier:
            errors, (gains, row, sinr) = tried[0], (options[:, best] for options in tried[1:])
            here = (jnp.arange(system.num_waveguides) == waveguide)[:, None, None] & this_slot
            gains, uplink = jnp.where(here, gains, state.gains), state.uplink
            if isinstance(problem.beamformer, WMMSE):
                aim = jnp.maximum(target_sinr * problem.beamformer.qos, least_sinr)
                uplink = improved_uplink(with_row(errors, row), uplink, aim)
            if is_crowded(problem):
                # A user out of reach would lose all power, and no later move would see the use of reaching it.
                snr = power_of(gains).sum(axis=(0, 1)) * system.transmit_snr
                uplink = jnp.where(is_usable(snr), uplink, jnp.maximum(uplink, UNREACHED_SHARE / num_users))
            return _Subcarrier(gains, uplink, sinr)

        tried, scores = on_each_subcarrier(system, try_options, chain.state)
        scores = scores if system.band is None else jnp.exp(jnp.log(scores).mean(axis=0))
        best = near_argmax(jnp.where(has_room(system, chain.positions, antenna, options_m), scores, -1))
        positions = with_antenna_at(chain.positions, antenna, options_m[best])
        return _Chain(positions, on_each_subcarrier(system, take_best, chain.state, tried))

    def move_all(least_sinr: float, chains: _Chain, settings: Any) -> tuple[_Chain, None]:
        return jax.vmap(move, (0, None, None, None, 0))(chains, least_sinr, *settings), None

    for (stage, width, candidates), stage_key in zip(plan, jax.random.split(key, len(plan)), strict=True):
        retired = jnp.concatenate([chains.positions[width:], retired])
        chains = jax.tree.map(lambda leaf, width=width: leaf[:width], chains)
        is_scouting = stage.last_span >= 1 and not is_crowded(problem)
        moves = stage.moves(starts[0].size, (width, candidates - 1), stage_key)
        chains, _ = loops.scan(functools.partial(move_all, SCOUTING_SINR * is_scouting), chains, moves)
        order = jnp.argsort(-mean_over_band(system, log2_product(worth(chains.state.sinr.T))))
        chains = jax.tree.map(lambda leaf, order=order: leaf[order], chains)
    return jnp.concatenate([chains.positions, retired])
