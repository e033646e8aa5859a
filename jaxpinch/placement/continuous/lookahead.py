"""A planner for antennas that move at a limited speed."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine import checks, loops
from jaxpinch.engine.records import Record, static
from jaxpinch.placement.continuous.moves import Stage, placements_with
from jaxpinch.placement.continuous.simple import Closest
from jaxpinch.placement.problem import Problem
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System

LEAST_PROGRESS = 0.5
"""The share of a step's reach that must go towards a goal which is farther off."""


class Lookahead(Record):
    """Search only where the antennas can get to: first within `horizon` steps for a goal, then within this step.

    The second search keeps each antenna on its way to the goal, and tunes its phase there. Users are taken to stand
    still. With no limit on the speed, both searches cover the whole waveguide.

    Attributes:
        horizon: Steps to look ahead.
        candidates: Positions tried in each move of an antenna.
        sweeps: Over all antennas, in each search.
    """

    plans_within_reach = True

    horizon: float = 5.0
    candidates: int = static(default=15)
    sweeps: int = static(default=2)

    def __post_init__(self) -> None:
        checks.number_fields(self, "horizon", at_least=1)
        checks.count_fields(self, "candidates", "sweeps", at_most=100_000)

    def working_bytes(self, system: System, drops: Drops) -> int:
        """Rough memory for one drop."""
        return 64 * self.candidates * (math.prod(system.position_shape) + drops.num_users) ** 2

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        problem = jax.lax.stop_gradient(problem)
        now, reach_m = (Closest()(problem, key), jnp.inf) if problem.now is None else (problem.now, problem.reach_m)
        reach_m = jnp.minimum(reach_m, problem.system.far_ends_m)

        def search(index: Array, goal: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
            span_m = jnp.where(index == 0, self.horizon, 1) * reach_m
            low_m = jnp.where(goal > now + reach_m, now + LEAST_PROGRESS * reach_m, now - span_m)
            high_m = jnp.where(goal < now - reach_m, now - LEAST_PROGRESS * reach_m, now + span_m)
            low_m, high_m = (jnp.clip(end_m, 0, problem.system.far_ends_m) for end_m in (low_m, high_m))
            return self._best_between(
                problem, jnp.clip(goal, low_m, high_m), low_m, high_m, jax.random.fold_in(key, index)
            )

        return loops.fori_loop(0, 2, search, now)

    def _best_between(self, problem: Problem, start: Array, low_m: Array, high_m: Array, key: PRNGKeyArray) -> Array:
        def move(positions: Array, settings: tuple[Array, Array, Array]) -> tuple[Array, None]:
            antenna, _, draws = settings
            here_m, from_m, to_m = (values.ravel()[antenna] for values in (positions, low_m, high_m))
            options = placements_with(
                problem.system, positions, antenna, jnp.append(here_m, from_m + draws * (to_m - from_m))
            )
            return options[jax.vmap(problem.merit)(options).argmax()], None

        return loops.scan(move, start, Stage(self.sweeps, 1.0, 1.0).moves(start.size, (self.candidates,), key))[0]
