"""The paper's discrete baselines that need no search."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.placement.discrete.assignment import assign
from jaxpinch.placement.discrete.model import DiscreteMethod, discrete_solution, gains_at
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Solution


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
