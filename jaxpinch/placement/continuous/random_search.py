"""The best of many random placements: the control for any method that also just keeps its best try."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxpinch.engine import checks, loops
from jaxpinch.engine.arithmetic import select
from jaxpinch.engine.records import Record, static
from jaxpinch.placement.continuous.simple import RandomPositions
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System

AT_A_TIME = 256


class RandomSearch(Record):
    """Score uniformly random placements with the beamformer, and keep the best. Feasible ranks above infeasible.

    Attributes:
        evaluations: How many. The default is what `DDPGSolver` uses.
    """

    evaluations: int = static(default=32_000)

    def __post_init__(self) -> None:
        checks.count_fields(self, "evaluations", at_most=10**9)

    def working_bytes(self, system: System, drops: Drops) -> int:
        """Rough memory for one drop."""
        return 1024 * AT_A_TIME * (math.prod(system.position_shape) + drops.num_users) ** 2

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Placement:
        problem, size = jax.lax.stop_gradient(problem), min(AT_A_TIME, self.evaluations)

        def keep_best(batch: Int[Array, ""], best: tuple[Array, Array]) -> tuple[Array, Array]:
            keys = jax.random.split(jax.random.fold_in(key, batch), size)
            options = jax.vmap(RandomPositions(), (None, 0))(problem, keys)
            counts = batch * size + jnp.arange(size) < self.evaluations
            merits = jnp.where(counts, jax.vmap(problem.merit)(options), -jnp.inf)
            return select(merits.max() > best[1], (options[merits.argmax()], merits.max()), best)

        nothing = (jnp.zeros(problem.system.position_shape), jnp.array(-jnp.inf))
        return Placement(loops.fori_loop(0, -(-self.evaluations // size), keep_best, nothing)[0], self.evaluations)
