"""A linear downlink whose power and users move between the subcarriers of a band.

First a local search chooses each subcarrier's users, as if their streams were parallel channels. Then water-filling is
repeated on the gains that the last powers give, with each stream charged for what it costs the others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from jaxpinch.engine import iterate, loops, select
from jaxpinch.objectives import Goal, Objective, WarmStart
from .linear import Beamformer, beamform, traits_of
from .power_control.allocate import subsets_to_try
from .power_control.network import Allocation, Network, cross_gains, disturbance, fixed_gains, least_powers, sinr_at
from .power_control.water_filling import (
    HIGHEST_LEVEL,
    STEPS,
    Aim,
    Basins,
    Channels,
    Filling,
    aims_for,
    check_fills,
    fill,
)
from .scheme import FixedBeams, Scheme, of_unit_length, with_allocation
from .streams import Matrix, Streams
from .uplink import BestLinear, mmse_network

MOST_BLOCKS = 32
"""Among more subcarriers, neighbours have the same users at first."""
SWEEPS, ROUGH_STEPS = 4, 4
ROUNDS, WARM_ROUNDS = 30, 4
DAMPING = 0.7
TOLERANCE = 1e-3


class WarmBand(WarmStart):
    """`aim` is a place among those of `aims_for`."""

    aim: Int[Array, ""]
    filling: Filling


class Pooled(Scheme):
    """The default WMMSE stands for the best linear downlink, by its dual uplink. Other beamformers give directions."""

    wraps_beamformer = True

    beamformer: Beamformer

    def check(self, num_waveguides: int, num_users: int, goal: Goal) -> None:
        check_fills("a pooled band", goal.objective)

    def over_band(self, known: Complex[Array, "F K M"], goal: Goal, key: PRNGKeyArray) -> Streams:
        traits, limits = traits_of(self.beamformer), jnp.ones((len(known), 1, known.shape[2]))
        if traits.beams == "select" and not traits.holds_target:
            goal = goal.replace_unchecked(target_rate=0.0)
        if traits.converges:
            uplink = pool(jax.vmap(mmse_network)(known, limits), goal, known.shape[1])
            return jax.vmap(BestLinear().streams_for)(known, uplink)

        def beams_for(known: Matrix, key: PRNGKeyArray) -> Matrix:
            return of_unit_length(FixedBeams(beamform(self.beamformer, known, 0.0, key).precoder).beams(known))

        beams = jax.vmap(beams_for)(known, jax.random.split(key, len(known)))
        gains = jax.vmap(self.gains)(known, known, beams)
        allocation = pool(jax.vmap(Network)(fixed_gains(gains), limits), goal, known.shape[1])
        return jax.vmap(with_allocation, (None, 0, 0, 0))(Scheme(), known, beams, allocation)


def pool(networks: Network, goal: Goal, separable: int) -> Allocation:
    """The networks and the result have a first axis of subcarriers, whose powers are 1 in the mean."""
    count, objective = len(networks.limits), goal.objective
    aims = aims_for(goal, jax.vmap(lambda one: one.lone_snr)(networks), count)
    if goal.near is None:
        starts, rounds = _starts(*jax.lax.stop_gradient((networks, objective, aims)), separable), ROUNDS
    else:
        starts, rounds = jax.tree.map(lambda leaf: leaf[:1], goal.near), WARM_ROUNDS

    def run(start: WarmBand) -> tuple[Float[Array, ""], Bool[Array, ""], WarmBand]:
        end, converged = _settled(networks, objective, aims.pick(start.aim), start.filling, rounds)
        rates = jax.vmap(lambda one, own: one.rates(one.gains_at(own), own))(networks, end.powers).mean(axis=0)
        is_met = ((rates >= goal.target_rate) | (aims.nats[0] == 0)).all()
        merit = jnp.where(is_met, jnp.arcsinh(goal.score(rates, end.powers.sum() / count)), start.aim - 1e3)
        return jnp.nan_to_num(merit, nan=-jnp.inf), converged, WarmBand(start.aim, end)

    ends = jax.vmap(run)(starts)
    _, converged, end = jax.tree.map(lambda leaf: leaf[ends[0].argmax()], ends)
    for_each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), (rounds, converged, end))
    return Allocation(end.filling.powers, *for_each)


def _settled(networks: Network, objective: Objective, aim: Aim, start: Filling, rounds: int) -> tuple[Filling, Array]:
    count = len(networks.limits)

    def refill(_: Array, state: tuple[Channels, Channels, Filling]) -> tuple[Channels, Channels, Filling]:
        before, _, last = state
        powers = jnp.where(last.powers > 0, before + DAMPING * (last.powers - before), 0)
        gains = jax.vmap(lambda one, own: one.gains_at(own))(networks, powers)
        heard = jax.vmap(disturbance)(gains, powers)
        own = jnp.diagonal(gains, axis1=1, axis2=2) / heard
        # What a unit of disturbance costs each user, in the power that would make up for it.
        harm = jnp.exp(jnp.minimum(last.levels, HIGHEST_LEVEL / 2)) * own * powers / (1 + own * powers) / heard
        prices = (jax.vmap(cross_gains)(gains) * harm[..., None]).sum(axis=1)
        return powers, own, fill(objective, aim, Basins.of(own, 1 / (1 + prices)), count)

    def exactly(network: Network, sinr: Float[Array, " M"], near: Float[Array, " M"]) -> Float[Array, " M"]:
        powers, _, exists = least_powers(network.gains_at(near), sinr, 0 * sinr)
        return jnp.where(exists, powers, near)

    before, own, last = loops.fori_loop(0, rounds, refill, (start.powers, start.powers, start))
    powers = jax.vmap(exactly)(networks, own * last.powers, last.powers)
    spent = powers.sum() / count
    powers /= jnp.where((aim.spends_all & (spent > 0)) | (spent > 1), spent, 1)
    return last._replace(powers=powers), abs(last.powers - before).sum() <= TOLERANCE * before.sum()


class _Choice(NamedTuple):
    subsets: Int[Array, " blocks"]
    merit: Float[Array, ""]
    moves: Int[Array, ""]
    last_gain: Int[Array, ""]
    done: Bool[Array, ""]


def _starts(networks: Network, objective: Objective, aims: Aim, separable: int) -> WarmBand:
    """Along a first axis: chosen users with the target and without it, and everyone with it."""

    def options(network: Network) -> tuple[Float[Array, "subsets M"], Float[Array, " subsets"]]:
        subsets = jnp.asarray(subsets_to_try(network, Goal(None, 0.0, 1.0), separable))
        sizes = subsets.sum(axis=1, keepdims=True)
        sinr = jax.vmap(lambda powers: sinr_at(network.gains_at(powers), powers))(subsets / sizes)
        return sinr * sizes, jnp.log1p(sinr).sum(axis=1)

    (gains, sum_rates), count = jax.vmap(options)(networks), len(networks.limits)
    table, blocks, places = Basins.of(gains), min(count, MOST_BLOCKS), jnp.array([0, 1, 0])
    first = jax.ops.segment_sum(sum_rates, np.arange(count) * blocks // count, blocks).argmax(axis=1)

    def start(aim: Aim, subsets: Int[Array, " blocks"], skip: Bool[Array, ""]) -> Filling:
        choice = _Choice(subsets, jnp.array(-jnp.inf), jnp.int32(0), jnp.int32(0), skip)
        choice = iterate(_improve, (objective, aim, table), choice, max_rounds=SWEEPS * blocks, cpu_tile=4)
        return _filled(objective, aim, table, choice.subsets, STEPS)

    subsets = jnp.stack([first, first, jnp.full(blocks, (gains[0] > 0).sum(axis=1).argmax())])
    return WarmBand(places, jax.vmap(start)(aims.pick(places), subsets, jnp.array([False, ~aims.nats.any(), True])))


def _improve(constants: tuple[Objective, Aim, Basins], choice: _Choice) -> _Choice:
    """The next block takes any subset of the users, or swaps with another block."""
    now, places = choice.subsets, jnp.arange(len(choice.subsets))
    block, moves = choice.moves % len(now), choice.moves + 1
    changed = jnp.where(places == block, jnp.arange(constants[2].costs.shape[1])[:, None], now)
    swapped = jnp.where(places == block, now[:, None], jnp.where(places == places[:, None], now[block], now))
    options = jnp.vstack([swapped, changed])
    merits = jax.vmap(lambda subsets: _filled(*constants, subsets, ROUGH_STEPS).merit)(options)
    best = _Choice(options[merits.argmax()], merits.max(), moves, choice.moves, choice.done)
    best = select(best.merit > choice.merit, best, choice._replace(moves=moves))
    return best._replace(done=moves >= jnp.minimum(best.last_gain + len(now), SWEEPS * len(now)))


def _filled(objective: Objective, aim: Aim, table: Basins, subsets: Int[Array, " blocks"], steps: int) -> Filling:
    each = np.arange(count := len(table.costs))
    basins = jax.tree.map(lambda leaf: leaf[each, subsets[each * len(subsets) // count]], table)
    return fill(objective, aim, basins, count, steps)
