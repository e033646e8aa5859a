"""Our own discrete method: parallel annealed chains of large moves."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.channels import required_sinr
from jaxpinch.engine import Best, Index, checks, log2_product, loops, near_argmax, select, short_reduce
from jaxpinch.objectives import by_user, marked_down
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Solution
from jaxpinch.scene import Drops, System
from .model import (
    Choice,
    DiscreteMethod,
    Table,
    chosen_gains,
    discrete_solution,
    merits,
    moved,
    sinr_if_moved,
    swapped,
    with_reach,
)

CHAINS = 16
ROUNDS = 60
FIRST_TEMPERATURE = 1.0
"""In bit/s/Hz. It falls linearly to zero."""
RELATIVE_TEMPERATURE = 0.02
"""For an objective in another unit, as a share of its merit."""
STRICTEST_PENALTY = 20.0
"""In bit/s/Hz for each user below the target. Chains range from none of it to all."""
THIRD_WAVEGUIDE_CHANCE = 0.3
MOST_SHIELDED_SHARE = 0.6
SELECTION_FROM = 0.3
"""From this share of the rounds on, the worst chain restarts from the best."""
POLISHING_SWEEPS = 3


class DiscreteSearch(DiscreteMethod):
    """The best discrete method here.

    Most of the sum rate comes from users whom pillars shield from every other antenna. Single moves
    seldom get there, as hiding all but one interferer gains little. So a round swaps users between
    waveguides, picks some users to shield, re-places each antenna as if it were their only
    interferer, re-places them all on the true model, and keeps the result by the Metropolis rule.
    The answer is the best feasible choice seen, or else the one that the objective ranks first.

    Attributes:
        candidates: N.
        effort: Scales the number of rounds, and the time with it.
    """

    effort: float = checks.field(checks.number, 1.0, above=0, at_most=1000, is_static=True)

    def working_bytes(self, system: System, drops: Drops) -> int:
        return CHAINS * (super().working_bytes(system, drops) + 8 * self._rounds * (drops.num_users + 6))

    @property
    def _rounds(self) -> int:
        return math.ceil(ROUNDS * self.effort)

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        fixed = jax.lax.stop_gradient(problem)
        table = self._table(fixed)
        fixed = with_reach(fixed, table)
        num_users, num_waveguides, _ = table.shape
        start_key, draws_key, order_key = jax.random.split(key, 3)
        penalties = jnp.exp2(-STRICTEST_PENALTY * jnp.linspace(0, 1, CHAINS) ** 2)

        def one_round(state: tuple[Choice, Best], inputs: PyTree) -> PyTree:
            (chains, best), (progress, draws, order) = state, inputs
            temperature = FIRST_TEMPERATURE * (1 - progress)
            chains, proposals, values = jax.vmap(_propose, (None, None, None, None, 0, 0, 0))(
                fixed, table, temperature, order, chains, penalties, draws
            )
            ranks = merits(fixed, jax.vmap(lambda choice: choice.sinr, out_axes=1)(proposals))
            best = best.among(proposals, ranks)
            restarts = (jnp.arange(CHAINS) == values.argmin()) & (progress > SELECTION_FROM)
            return (_pick(chains, jnp.where(restarts, values.argmax(), jnp.arange(CHAINS))), best), None

        def polish(step: Int[Array, ""], choice: Choice) -> Choice:
            waveguide = step % num_waveguides
            ranks = merits(fixed, sinr_if_moved(choice, waveguide, table[:, waveguide]))
            return moved(choice, waveguide, near_argmax(ranks), table[:, waveguide])

        slots, user_of = jax.vmap(lambda key: self._random_slots_and_users(problem, key))(
            jax.random.split(start_key, CHAINS)
        )
        chains = Choice(slots, user_of, jax.vmap(chosen_gains, (None, 0))(table, slots))
        inputs = (
            jnp.arange(self._rounds) / self._rounds,
            jax.random.uniform(draws_key, (self._rounds, CHAINS, 6 + num_users)),
            jax.random.uniform(order_key, (self._rounds, num_waveguides)).argsort(axis=1),
        )
        (_, (best, _)), _ = loops.scan(one_round, (chains, Best(_pick(chains, 0))), inputs)
        best = loops.fori_loop(0, POLISHING_SWEEPS * num_waveguides, polish, best)
        return discrete_solution(problem, Placement(self._along_m(problem, best.slots), self._rounds), best.user_of)


def _pick(chains: Choice, index: Index) -> Choice:
    return jax.tree.map(lambda leaf: leaf[index], chains)


def _propose(
    problem: Problem,
    table: Table,
    temperature: Float[Array, ""],
    order: Int[Array, " K"],
    choice: Choice,
    penalty: Float[Array, ""],
    draws: Float[Array, " draws"],
) -> tuple[Choice, Choice, Float[Array, ""]]:
    """One round of one chain: its next choice, the proposal, and the next choice's value."""

    def move(step: Int[Array, ""], choice: Choice) -> Choice:
        waveguide = order[step % len(order)]
        heard: Bool[Array, "M 1"] = ~shielded[:, None] | (step >= len(order))
        sinr = sinr_if_moved(choice, waveguide, table[:, waveguide], heard)
        scores = _penalised_ranks(sinr, target_sinr, penalty) if is_plain else merits(problem, sinr)
        return moved(choice, waveguide, near_argmax(scores), table[:, waveguide])

    is_plain, target_sinr = problem.goal.objective.is_plain_sum_rate, required_sinr(problem.system.target_rate)
    first, second, third = (draws[:3] * len(order)).astype(jnp.int32)
    user_of = swapped(choice.user_of, first, second)
    user_of = jnp.where(draws[3] < THIRD_WAVEGUIDE_CHANCE, swapped(user_of, first, third), user_of)
    shielded = draws[6:] < MOST_SHIELDED_SHARE * draws[4]
    proposal = loops.fori_loop(0, 2 * len(order), move, choice._replace(user_of=user_of))

    if is_plain:
        old, new = (log2_product(_penalised(one.sinr, target_sinr, penalty)) for one in (choice, proposal))
    else:
        old, new = merits(problem, jnp.stack([choice.sinr, proposal.sinr], axis=1))
        temperature *= RELATIVE_TEMPERATURE * abs(old)
    choice, value = select(new > old + temperature * jnp.log(draws[5]), (proposal, new), (choice, old))
    return choice, proposal, value


def _penalised(sinr: Float[Array, "M ..."], target_sinr: Array, penalty: Array) -> Float[Array, "M ..."]:
    wanted = by_user(target_sinr, sinr)
    return marked_down(sinr, wanted, penalty * (0.05 + sinr * (0.75 / wanted)) ** 4)


def _penalised_ranks(sinr: Float[Array, "M ..."], target_sinr: Array, penalty: Array) -> Float[Array, "..."]:
    """With no logarithm where a product cannot overflow: in float64, and with few users."""
    factors = _penalised(sinr, target_sinr, penalty)
    is_safe = len(sinr) <= 8 and sinr.dtype == jnp.float64
    return short_reduce(jnp.multiply, factors) if is_safe else log2_product(factors)
