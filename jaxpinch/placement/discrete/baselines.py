"""The paper's discrete baselines."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpinch.engine import checks, loops
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Solution
from jaxpinch.scene import Drops, System
from .model import DiscreteMethod, assign, chosen_gains, discrete_solution, gains_at, merits, swapped, user_sinr


class RandomRandom(DiscreteMethod):
    """A random assignment, and random candidates."""

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        slots, user_of = self._random_slots_and_users(problem, key)
        return discrete_solution(problem, Placement(self._along_m(problem, slots)), user_of)


class RandomClosest(DiscreteMethod):
    """A random assignment, with each antenna at the candidate nearest its user."""

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        user_of = self._random_slots_and_users(problem, key)[1]
        slots = self._nearest_slots(problem)[jnp.arange(len(user_of)), user_of]
        return discrete_solution(problem, Placement(self._along_m(problem, slots)), user_of)


class HungarianRandom(DiscreteMethod):
    """Random candidates, with the Hungarian assignment. It is where `bcd-ao` starts, for the same key."""

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        positions = self._along_m(problem, self._random_slots_and_users(problem, key)[0])
        return discrete_solution(problem, Placement(positions), assign(gains_at(problem, positions)))


class FixAntenna(DiscreteMethod):
    """Every antenna at its feed, with the Hungarian assignment."""

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.warn_if_set(self, "candidates", "since its antennas stay at the feed")

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        positions = jnp.zeros(problem.system.num_waveguides)
        return discrete_solution(problem, Placement(positions), assign(gains_at(problem, positions)))


class SwapMatching(DiscreteMethod):
    """Each antenna sits at the candidate nearest its user. From a random assignment, make the best
    swap of two waveguides' users for as long as the objective improves."""

    def working_bytes(self, system: System, drops: Drops) -> int:
        return 16 * system.num_waveguides**3 * drops.num_users

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        count = problem.system.num_waveguides
        nearest_m = self._along_m(problem, self._nearest_slots(problem))
        table = gains_at(problem, nearest_m)

        def score(user_of: Int[Array, " K"]) -> Float[Array, ""]:
            return merits(problem, user_sinr(chosen_gains(table, user_of), user_of)[:, None], with_target=False)[0]

        def best_swap(state: tuple[Array, ...]) -> tuple[Array, Array, Array, Bool[Array, ""]]:
            user_of, current, swaps, _ = state
            options = jax.vmap(swapped, (None, 0, 0))(user_of, *jnp.triu_indices(count))
            scores = jax.vmap(score)(options)
            rises = scores.max() > current
            return jnp.where(rises, options[scores.argmax()], user_of), scores.max(), swaps + rises, rises

        start = self._random_slots_and_users(problem, key)[1]
        state = (start, score(start), jnp.int32(0), jnp.array(True))
        user_of, _, swaps, _ = loops.while_loop(lambda state: state[3], best_swap, state)
        return discrete_solution(problem, Placement(nearest_m[jnp.arange(count), user_of], swaps), user_of)
