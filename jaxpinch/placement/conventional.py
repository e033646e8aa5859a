"""The two baselines that change how users are served, not just where antennas go."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxpinch.beamforming.time_sharing import TimeSharing
from jaxpinch.engine import checks, loops
from jaxpinch.engine.arithmetic import power_of
from jaxpinch.engine.records import Record, static
from jaxpinch.placement.continuous.moves import Stage, candidate_channels, sample_near
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Solution
from jaxpinch.radio.links import Antennas, link_gains
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.room import at_fractions, corners_m
from jaxpinch.scene.spacing import cluster_at, has_room, with_antenna_at
from jaxpinch.scene.system import System, nearest_positions

TDMA_STAGE = Stage(sweeps=6, first_span=1.0, last_span=2e-4)


class ConventionalArray(Record):
    """A uniform line of antennas λ/2 apart, at the waveguides' height, each with its own feed.

    It has one antenna for each waveguide, so as many radio chains, and uses the same beamformer. Its antennas
    never move, so they have no error of position. `Solution.positions` holds the x of its elements.

    Attributes:
        x_m: Its centre; by default the room's.
        y_m: Likewise.
        angle_deg: Its direction, counter-clockwise from x.
    """

    x_m: float | None = None
    y_m: float | None = None
    angle_deg: float = 0.0

    def __post_init__(self) -> None:
        checks.number_fields(self, *(name for name in ("x_m", "y_m", "angle_deg") if getattr(self, name) is not None))

    def check(self, system: System, drops: Drops) -> None:
        """Refuse a point outside the room."""
        for name, low_m, high_m in zip(("x_m", "y_m"), *corners_m(system), strict=True):
            if getattr(self, name) is not None and not checks.is_traced((low_m, high_m)):
                checks.number(name, getattr(self, name), at_least=low_m, at_most=high_m)

    def __call__(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        system, count = problem.system, problem.system.num_waveguides
        middle_m, angle = at_fractions(system, jnp.full(2, 0.5)), jnp.radians(self.angle_deg)
        offsets_m = (jnp.arange(count) - (count - 1) / 2) * system.wavelength_m / 2
        x_m = (middle_m[0] if self.x_m is None else self.x_m) + offsets_m * jnp.cos(angle)
        y_m = (middle_m[1] if self.y_m is None else self.y_m) + offsets_m * jnp.sin(angle)
        # Elements a few millimetres apart are blocked by chance together, not one by one.
        antennas = Antennas(x_m, y_m, jnp.zeros(count), jnp.arange(count), jnp.array(0))

        def channel_at(drop: Drops, _: Array) -> Complex[Array, "K M"]:
            return link_gains(system, drop, antennas).T * jnp.sqrt(system.transmit_snr)

        return problem.transmit(channel_at, jnp.zeros(system.position_shape))[0].replace_unchecked(positions=x_m)

    def rescore(self, problem: Problem, solution: Solution) -> Solution:
        return self(problem, None)


class TDMA(Record):
    """Users take equal turns. In each turn all antennas move to serve that user, with all the power.

    Rates are averages over time. Given an objective, the turns' powers serve it and average to at most the budget.
    `Solution.positions` gains an axis for the turn, (n, M, K), and column m of the precoder is what turn m sends.

    Attributes:
        candidates: Positions tried in each move of an antenna.
    """

    candidates: int = static(default=64)

    def __post_init__(self) -> None:
        checks.count_fields(self, "candidates", at_most=100_000)

    def working_bytes(self, system: System, drops: Drops) -> int:
        """Rough memory for one drop."""
        return 128 * drops.num_users**2 * (self.candidates + math.prod(system.position_shape))

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        system, drop = problem.system, problem.drop
        moves = TDMA_STAGE.moves(math.prod(system.position_shape), (self.candidates,), key)

        def aim_at(user: Int[Array, ""], nearest_m: Float[Array, " K"]) -> Float[Array, "K ..."]:
            """With no interference, each waveguide simply maximises its own gain."""

            def move(positions: Array, settings: Any) -> tuple[Array, None]:
                antenna = settings[0]
                options_m = sample_near(system, positions, *settings, stay=True)
                powers = power_of(candidate_channels(system, drop, positions, antenna, options_m)[user])
                best = jnp.where(has_room(system, positions, antenna, options_m), powers, -1).argmax()
                return with_antenna_at(positions, antenna, options_m[best]), None

            return loops.scan(move, cluster_at(system, nearest_m), moves)[0]

        nearest_m, _ = nearest_positions(system, drop.users)
        return _in_turns(problem, jax.vmap(aim_at)(jnp.arange(drop.num_users), nearest_m.T))

    def rescore(self, problem: Problem, solution: Solution) -> Solution:
        return _in_turns(problem, solution.positions)


def _in_turns(problem: Problem, positions: Float[Array, "M K ..."]) -> Solution:
    def channel_at(drop: Drops, positions: Float[Array, "M K ..."]) -> Complex[Array, "K M"]:
        return jnp.diagonal(jax.vmap(problem.channel_in, (None, 0))(drop, positions), axis1=0, axis2=2)

    return problem.replace_unchecked(beamformer=TimeSharing("mean")).transmit(channel_at, positions)[0]
