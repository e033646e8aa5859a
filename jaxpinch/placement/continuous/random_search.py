"""The best of many random placements: the control for any method that also just keeps its best try."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxpinch.engine import checks, loops
from jaxpinch.engine.best import Best
from jaxpinch.engine.records import static
from jaxpinch.placement.continuous.simple import RandomPositions
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement

AT_A_TIME = 256


class RandomSearch(Method):
    """Score uniformly random placements with the beamformer, and keep the best. Feasible ranks above infeasible.

    Attributes:
        evaluations: How many. The default is what `DDPGSolver` uses.
    """

    evaluations: int = static(default=32_000)

    def __post_init__(self) -> None:
        checks.count_fields(self, "evaluations", at_most=10**9)

    @property
    def evaluations_at_once(self) -> int:
        return 16 * AT_A_TIME

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Placement:
        problem, size = jax.lax.stop_gradient(problem), min(AT_A_TIME, self.evaluations)

        def try_batch(batch: Int[Array, ""], best: Best) -> Best:
            keys = jax.random.split(jax.random.fold_in(key, batch), size)
            options = jax.vmap(RandomPositions(), (None, 0))(problem, keys)
            counts = batch * size + jnp.arange(size) < self.evaluations
            merits = jnp.where(counts, jax.vmap(problem.merit)(options), -jnp.inf)
            return best.among(options, merits)

        nothing = Best(jnp.zeros(problem.system.position_shape))
        return Placement(loops.fori_loop(0, -(-self.evaluations // size), try_batch, nothing).option, self.evaluations)
