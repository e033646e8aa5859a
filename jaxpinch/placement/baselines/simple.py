"""Placements that need no search, and the best of many random ones: the control for any method that keeps its best."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.channels import check_junctions, check_positions
from jaxpinch.engine import Best, checks, loops
from jaxpinch.errors import InputError
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement
from jaxpinch.scene import Drops, System, cluster_at, make_legal, nearest_positions
from jaxpinch.solvers.matching import cheapest_matching

AT_A_TIME = 256


class Fixed(Method):
    """Antennas that never move. By default each is at its feed: the paper's fixed-antenna system.

    Attributes:
        positions_m: Where they are instead, as `evaluate` takes positions for all drops.
    """

    positions_m: Any = None

    def __post_init__(self) -> None:
        if self.positions_m is not None:
            self.set_checked(positions_m=checks.array("positions_m", self.positions_m))

    def check(self, system: System, drops: Drops) -> None:
        """Refuse positions that the system does not have."""
        if self.positions_m is not None:
            if self.positions_m.shape != system.position_shape:
                raise InputError(f"positions_m must have shape {system.position_shape}, got {self.positions_m.shape}")
            check_positions(system, self.positions_m, "positions_m")
            check_junctions(system, self.positions_m, "positions_m")

    @property
    def follows_waveguides(self) -> bool:
        return self.positions_m is None

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        if self.positions_m is not None:
            return self.positions_m
        return cluster_at(problem.system, jnp.zeros(problem.system.num_waveguides))


class RandomPositions(Method):
    """Every antenna uniform along its waveguide."""

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        system = problem.system
        return make_legal(system, jax.random.uniform(key, system.position_shape) * system.far_ends_m)


class Closest(Method):
    """Match users to waveguides by least total squared distance; each antenna goes as near its user as it can.

    A waveguide that is left over takes the user nearest to it. Obstacles are ignored.
    """

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        system, users = problem.system, problem.drop.users
        # Squared, because plain distances tie whenever two users are on one side of two waveguides.
        nearest_m, costs = nearest_positions(system, users)
        costs = jax.lax.stop_gradient(costs)
        if system.num_waveguides <= len(users):
            user_of = cheapest_matching(costs)
        else:
            user_of = costs.argmin(axis=1).at[cheapest_matching(costs.T)].set(jnp.arange(len(users)))
        return cluster_at(system, nearest_m[jnp.arange(system.num_waveguides), user_of])


def now_and_reach(problem: Problem) -> tuple[Float[Array, "K ..."], Float[Array, ""]]:
    """Antennas with no limit on their speed start as in `closest`."""
    if problem.now is None:
        return Closest()(problem, problem.beamformer_key), jnp.array(jnp.inf)
    return problem.now, jnp.asarray(problem.reach_m)


class RandomSearch(Method):
    """Score uniformly random placements with the beamformer, and keep the best. Feasible ranks above infeasible.

    Attributes:
        evaluations: How many. The default is what `DDPGSolver` uses.
    """

    evaluations: int = checks.field(checks.count, 32_000, at_most=10**9)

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
