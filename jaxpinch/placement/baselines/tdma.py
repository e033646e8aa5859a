"""The baseline in which users take turns, and the antennas move for each."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxpinch.beamforming.scheme import check_rates_suffice
from jaxpinch.beamforming.time_sharing import TimeSharing
from jaxpinch.channels import on_waveguide, radiators_at, siblings_matter
from jaxpinch.channels.gains import Channel, drop_channel, link_gains, on_each_subcarrier
from jaxpinch.engine import checks, loops, power_of, short_sum
from jaxpinch.objectives import Objective
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.search.moves import Stage, move, sample_near, sketched
from jaxpinch.placement.solution import Solution
from jaxpinch.scene import Drops, System, cluster_at, nearest_positions, with_antenna_at

STAGE = Stage(sweeps=6, first_span=1.0, last_span=2e-4)


class TDMA(Method):
    """Users take equal turns. In each turn all antennas move to serve that user, with all the power.

    Rates are averages over time. Given an objective, the turns' powers serve it and average to at most the budget.
    `Solution.positions` gains an axis for the turn, (n, M, K), and column m of the precoder is what turn m sends.

    Attributes:
        candidates: Positions tried in each move of an antenna.
    """

    positions_mean = "turns"
    uses_beamformer = False

    candidates: int = checks.field(checks.count, 64, at_most=100_000)

    def check_objective(self, objective: Objective) -> None:
        check_rates_suffice("TDMA", objective)

    def result_shape(self, system: System, num_users: int) -> tuple[int, ...]:
        return num_users, *system.position_shape

    def working_bytes(self, system: System, drops: Drops) -> int:
        antennas = math.prod(system.position_shape)
        return 128 * drops.num_users**2 * (self.candidates * (antennas if siblings_matter(system) else 1) + antennas)

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        scouting = sketched(problem) or problem
        system, drop = scouting.system, scouting.drop
        moves = STAGE.moves(math.prod(system.position_shape), (self.candidates,), key)

        def aim_at(user: Int[Array, ""], nearest_m: Float[Array, " K"]) -> Float[Array, "K ..."]:
            """With no interference, each waveguide simply maximises its own gain."""

            def step(positions: Array, settings: tuple[Array, Array, Array]) -> tuple[Array, None]:
                def powers(options_m: Float[Array, " C"]) -> tuple[Array, None]:
                    gains = on_each_subcarrier(system, lambda at: _gains(at, drop, positions, settings[0], options_m))
                    return power_of(gains[:, user]).mean(axis=0), None

                options_m = sample_near(system, positions, *settings, stay=True)
                return move(system, positions, settings[0], options_m, powers).positions, None

            return loops.scan(step, cluster_at(system, nearest_m), moves)[0]

        nearest_m, _ = nearest_positions(system, drop.users)
        return _in_turns(problem, jax.vmap(aim_at)(jnp.arange(drop.num_users), nearest_m.T))

    def rescore(self, problem: Problem, solution: Solution) -> Solution:
        return _in_turns(problem, solution.positions)


def _gains(
    system: System,
    drop: Drops,
    positions: Float[Array, "K ..."],
    antenna: Int[Array, ""],
    options_m: Float[Array, " C"],
) -> Complex[Array, "M C"]:
    """Those of the antenna's waveguide with that antenna at each option, up to a common factor."""
    waveguide, slot = jnp.divmod(antenna, system.antennas_per_waveguide)
    if siblings_matter(system):
        options = jax.vmap(lambda x_m: radiators_at(system, with_antenna_at(positions, antenna, x_m)))(options_m)
        return jax.vmap(drop_channel, (None, None, 0))(system, drop, options).gains[:, 0, waveguide].T
    row_m, slots = jnp.atleast_1d(positions[waveguide]), jnp.arange(system.antennas_per_waveguide)
    siblings = jnp.where(slots == slot, 0, link_gains(system, drop, on_waveguide(system, waveguide, row_m, slots)))
    return link_gains(system, drop, on_waveguide(system, waveguide, options_m, slot)) + short_sum(siblings, 1)[:, None]


def _in_turns(problem: Problem, positions: Float[Array, "M K ..."]) -> Solution:
    def channel_at(system: System, drop: Drops, positions: Float[Array, "M K ..."]) -> Channel:
        turns = jax.vmap(problem.channel_in, (None, None, 0))(system, drop, positions)
        return Channel(jnp.diagonal(turns.gains, axis1=0, axis2=-1))

    return problem.replace_unchecked(beamformer=TimeSharing("mean")).transmit(channel_at, positions)[0]
