"""A planner for antennas that move at a limited speed."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine import Best, checks, loops
from jaxpinch.placement.baselines.simple import now_and_reach
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from .moves import Stage, sweep

LEAST_PROGRESS = 0.5
"""The share of a step's reach that must go towards a goal which is farther off."""


class Lookahead(Method):
    """Search only where the antennas can get to: first within `horizon` steps for a goal, then within this step.

    The second search keeps each antenna on its way to the goal, and tunes its phase there. Users are taken to stand
    still. With no limit on the speed, both searches cover the whole waveguide.

    Attributes:
        horizon: Steps to look ahead.
        candidates: Positions tried in each move of an antenna.
        sweeps: Over all antennas, in each search.
    """

    plans_within_reach = True

    horizon: float = checks.field(checks.number, 5.0, at_least=1)
    candidates: int = checks.field(checks.count, 15, at_most=100_000)
    sweeps: int = checks.field(checks.count, 2, at_most=100_000)

    @property
    def evaluations_at_once(self) -> int:
        return self.candidates

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        problem = jax.lax.stop_gradient(problem)
        now, reach_m = now_and_reach(problem)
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
        def propose(positions: Array, antenna: Array, _: Array, draws: Array) -> Float[Array, " options"]:
            here_m, from_m, to_m = (values.ravel()[antenna] for values in (positions, low_m, high_m))
            return jnp.append(here_m, from_m + draws * (to_m - from_m))

        moves = Stage(self.sweeps, 1.0, 1.0).moves(start.size, (self.candidates,), key)
        return sweep(problem, Best(start), moves, propose).option
