"""The two baselines that change how users are served, not just where antennas go."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.engine.arithmetic import power_of, reciprocal, root
from jaxpinch.engine.records import Record, static
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Solution, make_solution
from jaxpinch.placement.sum_rate.chains import Stage, sample_near
from jaxpinch.radio.links import Antennas, link_gains, on_waveguide
from jaxpinch.radio.rates import rate
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.spacing import cluster_at, has_room, with_antenna_at
from jaxpinch.scene.system import System

TDMA_STAGE = Stage(sweeps=6, first_span=1.0, last_span=2e-4)


class ConventionalArray(Record):
    """A uniform line of antennas λ/2 apart along x, at the waveguides' height, each with its own feed.

    It has one antenna for each waveguide, so as many radio chains, and uses the same beamformer.
    `Solution.positions` holds the x of its elements.

    Attributes:
        x_m: Its centre; by default the room's.
        y_m: Likewise.
    """

    x_m: float | None = None
    y_m: float | None = None

    def __post_init__(self) -> None:
        checks.number_fields(self, *(name for name in ("x_m", "y_m") if getattr(self, name) is not None), at_least=0)

    def check(self, system: System, drops: Drops) -> None:
        """Refuse a point outside the room."""
        for name, value, side_m in (("x_m", self.x_m, system.length_m), ("y_m", self.y_m, system.width_m)):
            if value is not None and not checks.is_traced(side_m):
                checks.number(name, value, at_most=side_m)

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        system, count = problem.system, problem.system.num_waveguides
        x_m = system.length_m / 2 if self.x_m is None else self.x_m
        y_m = system.width_m / 2 if self.y_m is None else self.y_m
        elements_m = x_m + (jnp.arange(count) - (count - 1) / 2) * system.wavelength_m / 2
        # Elements a few millimetres apart are blocked by chance together, not one by one.
        antennas = Antennas(elements_m, jnp.full(count, y_m), jnp.zeros(count), jnp.arange(count), jnp.array(0))
        gains = link_gains(system, problem.drop, antennas)
        return problem._transmit(gains.T * jnp.sqrt(system.transmit_snr), elements_m)


class TDMA(Record):
    """Users take equal turns. In each turn all antennas move to serve that user, with all the power.

    Rates are averages over time. `Solution.positions` gains an axis for the turn, (n, M, K), and
    column m of the precoder is what turn m sends.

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

        def serve(user: Int[Array, ""]) -> tuple[Array, Array]:
            """With no interference, each waveguide simply maximises its own gain."""

            def move(positions: Array, settings: Any) -> tuple[Array, None]:
                antenna, span, draws = settings
                waveguide, slot = jnp.divmod(antenna, system.antennas_per_waveguide)
                row_m, slots = jnp.atleast_1d(positions[waveguide]), jnp.arange(system.antennas_per_waveguide)
                options_m = jnp.append(row_m[slot], sample_near(system, row_m[slot], span, draws))
                siblings = link_gains(system, drop, on_waveguide(system, waveguide, row_m, slots))[user]
                gains = link_gains(system, drop, on_waveguide(system, waveguide, options_m, slot))[user]
                powers = power_of(gains + jnp.where(slots == slot, 0, siblings).sum())
                best = jnp.where(has_room(system, positions, antenna, options_m), powers, -1).argmax()
                return with_antenna_at(positions, antenna, options_m[best]), None

            above = cluster_at(system, jnp.full(system.num_waveguides, drop.users[user, 0]))
            positions, _ = jax.lax.scan(move, above, moves)
            return positions, problem.channel(positions)[:, user]

        positions, channels = jax.vmap(serve)(jnp.arange(drop.num_users))
        snr = power_of(channels).sum(axis=1)
        return make_solution(
            system, Placement(positions), channels.T.conj() * root(reciprocal(snr)), rate(snr) / len(snr)
        )
