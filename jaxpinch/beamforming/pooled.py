"""A linear downlink whose power and users move between the subcarriers of a band.

First a local search chooses each subcarrier's users, as if their streams were parallel channels. Then water-filling is
repeated on the gains that the last powers give, with each stream charged for what it costs the others.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from jaxpinch.engine import is_float64, iterate, loops, select
from jaxpinch.objectives import Goal, Objective, WarmStart
from .linear import Beamformer, beamform, traits_of
from .power_control.allocate import subsets_to_try
from .power_control.network import Allocation, Network, cross_gains, disturbance, fixed_gains, least_powers, sinr_at
from .power_control.water_filling import Aim, Basins, Channels, Filling, Levels, aims_for, check_fills, fill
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
    aim: Aim
    powers: Channels
    levels: Levels


class Pooled(Scheme):
    """The default WMMSE stands for the best linear downlink, by its dual uplink. Other beamformers give directions."""

    wraps_beamformer = True

    beamformer: Beamformer

    def check(self, num_waveguides: int, num_users: int, goal: Goal) -> None:
        check_fills("a pooled band", goal.objective)

    def over_band(self, known: Complex[Array, "F K M"], goal: Goal, key: PRNGKeyArray) -> Streams:
        traits, limits = traits_of(self.beamformer), jnp.ones((1, known.shape[2]))
        if traits.beams == "select" and not traits.holds_target:
            goal = goal.replace_unchecked(target_rate=0.0)
        if traits.converges:
            networks = jax.vmap(lambda one: mmse_network(one, limits))(known)
            return jax.vmap(BestLinear().streams_for)(known, pool(networks, goal, known.shape[1]))

        def beams_for(known: Matrix, key: PRNGKeyArray) -> Matrix:
            return of_unit_length(FixedBeams(beamform(self.beamformer, known, 0.0, key).precoder).beams(known))

        beams = jax.vmap(beams_for)(known, jax.random.split(key, len(known)))
        networks = jax.vmap(lambda gains: Network(fixed_gains(gains), limits))(
            jax.vmap(self.gains)(known, known, beams)
        )
        return jax.vmap(with_allocation, (None, 0, 0, 0))(Scheme(), known, beams, pool(networks, goal, known.shape[1]))


def pool(networks: Network, goal: Goal, separable: int) -> Allocation:
    """The networks and the result have a first axis of subcarriers, whose powers are 1 in the mean."""
    count, objective = len(networks.limits), goal.objective
    if goal.near is None:
        starts, rounds = _starts(*jax.lax.stop_gradient((networks, goal)), separable), ROUNDS
    else:
        starts, rounds = jax.tree.map(lambda leaf: leaf[:1], cast(WarmBand, goal.near)), WARM_ROUNDS
    # The aims are worked out again, as a derivative may be taken in the target.
    targets = _aims(networks, goal).nats[0]
    starts = starts.replace_unchecked(
        aim=starts.aim._replace(nats=targets * starts.aim.nats.any(axis=1, keepdims=True))
    )
    ends, converged = jax.vmap(lambda start: _settled(networks, objective, start, rounds))(starts)

    def merit(end: WarmBand) -> Float[Array, ""]:
        rates = jax.vmap(lambda one, own: one.rates(one.gains_at(own), own))(networks, end.powers).mean(axis=0)
        value, is_met = (
            goal.value(rates, end.powers.sum() / count),
            (rates * count * np.log(2) >= targets * (1 - _margin(objective))).all(),
        )
        return jnp.where(
            is_met,
            jnp.arcsinh(objective.score(value)),
            -1e3 + jnp.arcsinh(rates.min() if objective.power_rule != "climb" else value) - 1e3 * ~end.aim.spends_all,
        )

    best = jnp.nan_to_num(jax.lax.stop_gradient(jax.vmap(merit)(ends)), nan=-jnp.inf).argmax()
    end, converged = jax.tree.map(lambda leaf: leaf[best], (ends, converged))
    each = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (count, *jnp.shape(leaf))), (rounds, converged, end))
    return Allocation(end.powers, *each)


def _margin(objective: Objective) -> float:
    return 1e-3 if not is_float64() else 1e-8 if objective.saves_power else 1e-4


def _aims(networks: Network, goal: Goal) -> Aim:
    return aims_for(goal, jax.vmap(lambda one: one.lone_snr)(networks), len(networks.limits), _margin(goal.objective))


def _own_gains(network: Network, powers: Float[Array, " M"]) -> tuple[Float[Array, " M"], Float[Array, "M M"]]:
    """Each SINR for a unit of its own power, and the nats that user m loses for a unit of stream i's."""
    gains = network.gains_at(powers)
    own, heard = jnp.diagonal(gains), disturbance(gains, powers)
    return own / heard, cross_gains(gains) * (own * powers / (heard + own * powers) / heard)[:, None]


def _settled(networks: Network, objective: Objective, start: WarmBand, rounds: int) -> tuple[WarmBand, Bool[Array, ""]]:
    count = len(networks.limits)

    def refill(_: Array, state: tuple[Channels, Filling, Channels]) -> tuple[Channels, Filling, Channels]:
        powers = state[0] + DAMPING * (state[1].powers - state[0]) * 1.0
        powers = jnp.where(state[1].powers > 0, powers, 0)
        own, losses = jax.vmap(_own_gains)(networks, powers)
        prices = (losses * jnp.exp(jnp.minimum(state[1].levels, 30))[:, None]).sum(axis=1)
        return powers, fill(objective, start.aim, Basins.of(own, 1 / (1 + prices)), count), own

    first = (start.powers, Filling(start.powers, start.levels, jnp.zeros(())), start.powers)
    before, last, own = loops.fori_loop(0, rounds, refill, first)

    def exactly(network: Network, sinr: Float[Array, " M"], near: Float[Array, " M"]) -> Float[Array, " M"]:
        powers, _, exists = least_powers(network.gains_at(near), sinr, 0 * sinr)
        return jnp.where(exists, powers, near)

    powers = jax.vmap(exactly)(networks, own * last.powers, last.powers)
    spent = powers.sum() / count
    powers /= jnp.where((start.aim.spends_all & (spent > 0)) | (spent > 1), spent, 1)
    converged = abs(last.powers - before).sum() <= TOLERANCE * before.sum()
    return WarmBand(start.aim, powers, last.levels), converged


def _starts(networks: Network, goal: Goal, separable: int) -> WarmBand:
    """Along a first axis: chosen users with the target and without it, and everyone with it."""
    count, aims = len(networks.limits), _aims(networks, goal)

    def options(network: Network) -> Float[Array, "subsets M"]:
        subsets = jnp.asarray(subsets_to_try(network, Goal(None, 0.0, 1.0), separable))
        shares = 1 / subsets.sum(axis=1, keepdims=True)
        return jax.vmap(lambda powers: sinr_at(network.gains_at(powers), powers))(subsets * shares) / shares

    gains = jax.vmap(options)(networks)
    table = Basins.of(gains)
    equal_rates = jnp.log1p(gains / jnp.maximum((gains > 0).sum(axis=2, keepdims=True), 1)).sum(axis=2)
    blocks = min(count, MOST_BLOCKS)
    first = jax.ops.segment_sum(equal_rates, _block_of(count), blocks).argmax(axis=1)

    def chosen_for(aim: Aim, skip: Bool[Array, ""]) -> Int[Array, " blocks"]:
        start = _Choice(first, jnp.array(-jnp.inf), jnp.int32(0), jnp.int32(0), skip)
        return iterate(_improve, (goal.objective, aim, table), start, max_rounds=SWEEPS * blocks, cpu_tile=4).subsets

    subsets = jax.vmap(chosen_for)(aims, jnp.array([False, ~aims.nats.any()]))
    subsets = jnp.vstack([subsets, jnp.full(blocks, (gains[0] > 0).sum(axis=1).argmax())])
    aims = jax.tree.map(lambda leaf: leaf[np.array([0, 1, 0])], aims)
    filled = jax.vmap(lambda aim, own: fill(goal.objective, aim, _picked(table, own), count))(aims, subsets)
    return WarmBand(aims, filled.powers, filled.levels)


class _Choice(NamedTuple):
    subsets: Int[Array, " blocks"]
    merit: Float[Array, ""]
    moves: Int[Array, ""]
    idle: Int[Array, ""]
    done: Bool[Array, ""]


def _improve(constants: tuple[Objective, Aim, Basins], choice: _Choice) -> _Choice:
    """The next block takes any subset of the users, or swaps with another block."""
    (objective, aim, table), now = constants, choice.subsets
    block, places = choice.moves % len(now), jnp.arange(len(now))
    changed = jnp.where(places == block, jnp.arange(table.costs.shape[1])[:, None], now)
    swapped = jnp.where(places == block, now[:, None], jnp.where(places == places[:, None], now[block], now))
    options = jnp.vstack([swapped, changed])
    merits = jax.vmap(lambda own: fill(objective, aim, _picked(table, own), len(table.costs), ROUGH_STEPS).merit)(
        options
    )
    is_gain = merits.max() > choice.merit
    subsets, merit = select(is_gain, (options[merits.argmax()], merits.max()), choice[:2])
    moves, idle = choice.moves + 1, jnp.where(is_gain, 1, choice.idle + 1)
    return _Choice(subsets, merit, moves, idle, (idle >= len(now)) | (moves >= SWEEPS * len(now)))


def _block_of(count: int) -> Int[np.ndarray, " F"]:
    return np.arange(count) * min(count, MOST_BLOCKS) // count


def _picked(table: Basins, subsets: Int[Array, " blocks"]) -> Basins:
    count = len(table.costs)
    return jax.tree.map(lambda leaf: leaf[np.arange(count), subsets[_block_of(count)]], table)
