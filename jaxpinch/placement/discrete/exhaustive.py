"""The true optimum of the discrete problem."""

import itertools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.engine import Best, loops
from jaxpinch.errors import InputError
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Solution
from jaxpinch.scene import Drops, System
from .model import Choice, DiscreteMethod, chosen_gains, discrete_solution, merits, moved, sinr_if_moved, with_reach

MAX_COMBINATIONS = 200_000_000
MAX_ASSIGNMENTS = 50_000
BLOCK = 100


class Exhaustive(DiscreteMethod):
    """Try all K!/(K − M)!·N^M combinations, up to 2·10⁸ of them and 50,000 assignments.

    The result is the best feasible one or, if there is none, the one that the objective ranks first.
    """

    def check(self, system: System, drops: Drops) -> None:
        """Refuse a case that would take too long."""
        super().check(system, drops)
        assignments = math.perm(system.num_waveguides, drops.num_users)
        combinations = assignments * self.candidates**drops.num_users
        if combinations > MAX_COMBINATIONS or assignments > MAX_ASSIGNMENTS:
            raise InputError(
                f"exhaustive would try about 10^{math.log10(combinations):.1f} combinations a drop; the limit is "
                f"{MAX_COMBINATIONS:,}, and {MAX_ASSIGNMENTS:,} assignments. "
                "Use fewer users or candidates, or 'discrete-search'"
            )

    def working_bytes(self, system: System, drops: Drops) -> int:
        return super().working_bytes(system, drops) * BLOCK

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        table = self._table(problem)
        problem = with_reach(problem, table)
        num_users, num_waveguides, _ = table.shape
        everyone = set(range(num_waveguides))
        # A row has each user's waveguide, then the idle ones.
        orders = jnp.array(
            [[*used, *everyone.difference(used)] for used in itertools.permutations(everyone, num_users)]
        )
        users_of = jnp.argsort(orders, axis=1).astype(jnp.int32)
        cases = (len(orders),) + (self.candidates,) * (num_users - 1)

        def best_of_case(case: Int[Array, ""]) -> tuple[Float[Array, ""], Choice]:
            """A case fixes all but user 0's antenna, whose candidates are tried at once."""
            row, *digits = jnp.unravel_index(case, cases)
            slots_by_user = jnp.array([0, *digits] + [0] * (num_waveguides - num_users), jnp.int32)
            slots, free = slots_by_user[users_of[row]], orders[row, 0]
            choice = Choice(slots, users_of[row], chosen_gains(table, slots))
            sinr = sinr_if_moved(choice, free, table[:, free])
            ranks = merits(problem, sinr)
            return ranks.max(), moved(choice, free, ranks.argmax().astype(jnp.int32), table[:, free])

        def try_block(block: Int[Array, ""], best: Best) -> Best:
            indices = jnp.minimum(block * BLOCK + jnp.arange(BLOCK), math.prod(cases) - 1)
            return best.among(indices, jax.vmap(best_of_case)(indices)[0])

        case = loops.fori_loop(0, -(-math.prod(cases) // BLOCK), try_block, Best(jnp.array(0))).option
        slots, user_of, _ = best_of_case(case)[1]
        return discrete_solution(problem, Placement(self._along_m(problem, slots)), user_of)
