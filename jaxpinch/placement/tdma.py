"""The baseline in which users take turns, and the antennas move for each."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxpinch.beamforming.scheme import check_rates_suffice
from jaxpinch.beamforming.time_sharing import TimeSharing
from jaxpinch.engine import checks, loops
from jaxpinch.engine.arithmetic import power_of
from jaxpinch.engine.records import static
from jaxpinch.objectives.base import Objective
from jaxpinch.placement.continuous.moves import Stage, candidate_channels, sample_near
from jaxpinch.placement.continuous.ripples import sketched
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Solution
from jaxpinch.radio.feeds import siblings_matter
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.locations import nearest_positions
from jaxpinch.scene.spacing import cluster_at, has_room, with_antenna_at
from jaxpinch.scene.system import System, mean_over_band, on_each_subcarrier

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

    candidates: int = static(default=64)

    def __post_init__(self) -> None:
        checks.count_fields(self, "candidates", at_most=100_000)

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

            def move(positions: Array, settings: Any) -> tuple[Array, None]:
                antenna = settings[0]
                options_m = sample_near(system, positions, *settings, stay=True)
                gains = on_each_subcarrier(
                    system, lambda at: candidate_channels(at, drop, positions, antenna, options_m)[user]
                )
                powers = mean_over_band(system, power_of(gains))
                best = jnp.where(has_room(system, positions, antenna, options_m), powers, -1).argmax()
                return with_antenna_at(positions, antenna, options_m[best]), None

            return loops.scan(move, cluster_at(system, nearest_m), moves)[0]

        nearest_m, _ = nearest_positions(system, drop.users)
        return _in_turns(problem, jax.vmap(aim_at)(jnp.arange(drop.num_users), nearest_m.T))

    def rescore(self, problem: Problem, solution: Solution) -> Solution:
        return _in_turns(problem, solution.positions)


def _in_turns(problem: Problem, positions: Float[Array, "M K ..."]) -> Solution:
    def channel_at(drop: Drops, positions: Float[Array, "M K ..."]) -> Complex[Array, "*band K M"]:
        return jnp.diagonal(jax.vmap(problem.channel_in, (None, 0))(drop, positions), axis1=0, axis2=-1)

    return problem.replace_unchecked(beamformer=TimeSharing("mean")).transmit(channel_at, positions)[0]
