"""Chains of single-antenna moves, ranked by the rank-one update.

They run through stages that keep ever fewer of them, in a way that compiles their move once.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from jaxpinch.channels import free_space_amplitude, is_usable, link_gains, on_each_subcarrier
from jaxpinch.channels.feeds import on_waveguide, placed, share_radiated_in_all, siblings_matter
from jaxpinch.engine import loops, near_argmax, on_cpu, power_of, short_sum
from jaxpinch.placement.problem import Problem
from jaxpinch.scene import System
from .moves import Stage, move, sample_near
from .rankings import Uplink, ranking_for
from .update import errors_without, sinr_with_each, with_row

ZF_SNR = 1e4
"""The SNR from which MMSE beams are as good as zero forcing."""
ROUNDING_MARGIN = 160
"""The rank-one update subtracts, so the least MSE must be this many rounding steps."""
UNREACHED_SHARE = 0.1
SCOUTING_SINR = 0.4
"""While antennas roam the whole waveguide, every user keeps the power for this, or none would be won back.
Below `ZF_SNR`, every second chain may let users go, since it can pay to gather around a few."""

GOLDEN_RATIO = (1 + 5**0.5) / 2

Chain = TypeVar("Chain")
Plan = Sequence[tuple[Stage, int, int]]
"""Each stage, with its numbers of chains and of candidates."""


def suits_rank_one(problem: Problem) -> bool:
    """Whether MMSE beams describe the beamformer, and a move changes no other antenna's gains."""
    system = problem.system
    if siblings_matter(system) or system.antennas_per_user > 1:
        return False
    has_enough = system.num_waveguides >= problem.drop.num_users
    return problem.traits.beams == "select" or (problem.traits.beams != "other" and has_enough)


def is_crowded(problem: Problem) -> bool:
    """Whether WMMSE must select users, which fixed uplink powers describe only roughly."""
    return problem.traits.beams == "select" and problem.drop.num_users > problem.system.num_waveguides


class _Chain(NamedTuple):
    positions: Float[Array, "K ..."]
    state: "_Subcarrier"
    keeps_users: Bool[Array, ""]


class _Subcarrier(NamedTuple):
    """Over a band, each field has a first axis of subcarriers."""

    gains: Complex[Array, "K N M"]
    uplink: Uplink
    score: Float[Array, ""]


def explore(
    problem: Problem,
    starts: Float[Array, "starts K ..."],
    plan: Plan,
    is_plain: Bool[Array, ""] | bool = False,
) -> Float[Array, "starts K ..."]:
    """Run each stage of `plan` on as many of the best chains, and with as many candidates, as it names.

    The best come first. With `is_plain`, they go by the sum rate whatever the objective.
    """
    system, drop = problem.system, problem.drop
    per_waveguide, num_users = system.antennas_per_waveguide, drop.num_users

    # An axis of one subcarrier would cost an accelerator six more kernels in each move.
    def on_each(function: Callable[..., PyTree], *states: PyTree) -> PyTree:
        return on_each_subcarrier(system, function, *states) if system.band else function(system, *states)

    def begin(positions: Float[Array, "K ..."]) -> _Chain:
        def at(system: System) -> _Subcarrier:
            gains = link_gains(system, drop, placed(system, positions)).reshape(num_users, -1, per_waveguide)
            uplink = Uplink(
                jnp.full(num_users, 1 / num_users, float), jnp.ones(num_users), jnp.full(num_users, num_users, float)
            )
            return _Subcarrier(jnp.moveaxis(gains, 0, -1), uplink, jnp.zeros(()))

        return _Chain(positions, on_each(at), jnp.array(True))

    chains = jax.vmap(begin)(starts)
    # Rank at an SNR that the precision can resolve, and for ZF at one where MMSE is ZF.
    strongest = power_of(short_sum(chains.state.gains[0], -2)).sum(axis=-2).max() * system.transmit_snr / per_waveguide
    chains = chains._replace(keeps_users=(jnp.arange(len(starts)) % 2 == 0) | (strongest > ZF_SNR))
    loading = jnp.maximum(1, ROUNDING_MARGIN * jnp.finfo(strongest.dtype).eps * strongest)
    rescale = jnp.ones(())
    if problem.traits.beams == "null":
        at_best = system.transmit_snr * free_space_amplitude(system.wavelength_m, system.height_m) ** 2
        rescale = jnp.maximum(ZF_SNR / at_best, 1)
    scale = jnp.sqrt(system.transmit_snr * rescale / loading * share_radiated_in_all(system) / per_waveguide)

    ranking = ranking_for(problem, rescale, is_plain)

    def step(
        chain: _Chain,
        least_sinr: Float[Array, ""],
        antenna: Int[Array, ""],
        span: Float[Array, ""],
        draws: Float[Array, " C"],
    ) -> _Chain:
        waveguide, slot = jnp.divmod(antenna, per_waveguide)
        options_m = sample_near(system, chain.positions, antenna, span, draws, stay=True)
        this_slot = (jnp.arange(per_waveguide) == slot)[:, None]

        def try_options(options_m: Array, system: System, state: _Subcarrier) -> tuple[tuple[Array, ...], Array]:
            gains = link_gains(system, drop, on_waveguide(system, waveguide, options_m, slot))
            siblings = short_sum(jnp.where(this_slot, 0, state.gains[waveguide]))
            amplitudes = scale * jnp.sqrt(state.uplink.powers)
            rows = (gains + siblings[:, None]) * amplitudes[:, None]
            errors = errors_without(short_sum(state.gains, 1) * amplitudes, waveguide)
            sinr = sinr_with_each(errors, rows)
            return (errors, gains, rows, sinr), ranking.of_options(sinr, state.uplink)

        def take_best(system: System, state: _Subcarrier, tried: tuple[Array, ...]) -> _Subcarrier:
            errors, (gains, row, sinr) = tried[0], (options[:, best] for options in tried[1:])
            if not on_cpu():  # There, working one option out again costs less than keeping all of them in memory.
                gains, row, sinr = (one[:, 0] for one in try_options(options_m[best][None], system, state)[0][1:])
            here = (jnp.arange(system.num_waveguides) == waveguide)[:, None, None] & this_slot
            gains = jnp.where(here, gains, state.gains)
            uplink = ranking.improved(with_row(errors, row), state.uplink, least_sinr * chain.keeps_users)
            if is_crowded(problem):
                # A user out of reach would lose all power, and no later move would see the use of reaching it.
                snr = power_of(gains).sum(axis=(0, 1)) * system.transmit_snr
                least = jnp.where(is_usable(snr), 0, UNREACHED_SHARE / num_users)
                uplink = uplink._replace(powers=jnp.maximum(uplink.powers, least))
            return _Subcarrier(gains, uplink, ranking.of_chain(sinr, state.uplink.powers))

        def score(options_m: Float[Array, " C"]) -> tuple[Array, tuple[Array, ...]]:
            tried, scores = on_each(functools.partial(try_options, options_m), chain.state)
            return jnp.exp(jnp.log(scores).mean(axis=0)) if system.band else scores, tried

        positions, best, _, tried = move(system, chain.positions, antenna, options_m, score, near_argmax)
        return _Chain(positions, on_each(take_best, chain.state, tried), chain.keeps_users)

    def merit(chain: _Chain) -> Float[Array, ""]:
        return chain.state.score.mean()

    least_sinr = [SCOUTING_SINR * (stage.last_span >= 1 and not is_crowded(problem)) for stage, _, _ in plan]
    return run_stages(step, merit, chains, plan, least_sinr, starts[0].size).positions


def run_stages(
    move: Callable[..., Chain],
    merit: Callable[[Chain], Float[Array, ""]],
    chains: Chain,
    plan: Plan,
    settings: Sequence[float],
    num_antennas: int,
) -> Chain:
    """`move(chain, the stage's setting, antenna, span, draws)` makes one move. The best chains come out first."""
    stages = zip(plan, settings, strict=True)
    for candidates, alike in itertools.groupby(stages, key=lambda entry: entry[0][2]):
        chains = _run_alike(move, merit, chains, list(alike), num_antennas, candidates)
    return chains


def _run_alike(
    move: Callable[..., PyTree],
    merit: Callable[..., Array],
    chains: PyTree,
    stages: list[tuple[tuple[Stage, int, int], float]],
    num_antennas: int,
    candidates: int,
) -> PyTree:
    """A wide stage runs as several rounds of the narrowest one's width, so that all are turns of one loop."""
    width = min(count for (_, count, _), _ in stages)
    rounds, moves = [], list[tuple[float, int, float]]()
    for (stage, count, _), setting in stages:
        spans = np.geomspace(stage.first_span, stage.last_span, stage.sweeps)
        for first in range(0, count, width):
            begin = len(moves)
            moves += [(setting, antenna, span) for span in spans for antenna in range(num_antennas)]
            # After a stage's last round, its chains are sorted.
            rounds.append((min(first, count - width), begin, len(moves), count * (first + width >= count)))
    columns = [jnp.asarray(column) for column in map(np.array, zip(*moves, strict=True))]
    # Successive multiples of the golden ratio cover a span more evenly than random shifts, and compile to nothing.
    shifts = jnp.asarray(np.arange(1, len(moves) * width + 1).reshape(-1, width, 1) * GOLDEN_RATIO % 1)

    def move_block(index: Int[Array, ""], block: PyTree) -> PyTree:
        draws = (shifts[index] + jnp.arange(candidates - 1)) / (candidates - 1)
        return jax.vmap(move, (0, None, None, None, 0))(block, *(column[index] for column in columns), draws)

    def one_round(chains: PyTree, row: Int[Array, " 4"]) -> tuple[PyTree, None]:
        first, begin, end, ranked = row
        block = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, width), chains)
        block = loops.fori_loop(begin, end, move_block, block)
        chains = jax.tree.map(lambda leaf, new: jax.lax.dynamic_update_slice_in_dim(leaf, new, first, 0), chains, block)
        merits = jnp.nan_to_num(jax.vmap(merit)(chains), nan=-jnp.inf)
        order = jnp.argsort(jnp.where(jnp.arange(len(merits)) < ranked, -merits, jnp.inf))
        return jax.tree.map(lambda leaf: leaf[order], chains), None

    return loops.scan(one_round, chains, jnp.asarray(np.array(rounds)))[0]
