"""Choose which of some fixed antennas are on.

For one user of one waveguide, the answer is exact: the subset S with the largest |Σ_S h|²/|S|.

At the optimum, S holds just the gains whose projection on their sum passes some threshold, so a straight line in the
complex plane parts them from the rest. That line can be moved until it meets a member. Turning a line about each gain
in turn therefore visits the optimum, in C²·log C steps.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from jaxpinch.channels import check_junctions, check_positions, link_gains, placed, required_sinr, with_candidates
from jaxpinch.engine import Best, checks, loops, power_of
from jaxpinch.errors import InputError
from jaxpinch.objectives import Goal
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Solution, with_placement
from jaxpinch.scene import Drops, System, at_receive_antennas, error_sources, pilots_of
from .patterns import AT_A_TIME, Pattern, Patterns, anneal, climb_by_estimates, merits_of, screened

MAX_CANDIDATES = 4096
EVALUATIONS = 2**13
SCREENED = 40

PIVOTS_AT_A_TIME = 32


class Activation(Method):
    """Antennas are fixed at `candidates_m`, and those that are switched on share their waveguide's power.

    The result is the optimum for one user, with equal shares, perfect knowledge and no other receivers, and wherever
    there are few enough patterns to try them all: 13 antennas in all, at the default effort. Otherwise annealed chains
    switch and swap antennas, from patterns that suit each user alone or that suit MMSE beams. Where a score takes
    a run of the optimiser, estimates rank most of their moves. `Solution.active` is (n, K, C).

    Attributes:
        candidates_m: Distances from the feed, (C,) for all waveguides or (K, C).
        effort: Scales the number of patterns that are scored, 8,192 by default, and the time with it.
    """

    positions_mean = "candidates"

    candidates_m: Any
    effort: float = checks.field(checks.number, 1.0, above=0, at_most=10_000, is_static=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        candidates_m = checks.array("candidates_m", self.candidates_m)
        if candidates_m.ndim not in (1, 2) or not 2 <= candidates_m.shape[-1] <= MAX_CANDIDATES:
            raise InputError(
                f"candidates_m must be (C,) or (K, C) with C from 2 to {MAX_CANDIDATES}, got shape {candidates_m.shape}"
            )
        self.set_checked(candidates_m=candidates_m)

    def check(self, system: System, drops: Drops) -> None:
        """Refuse candidates that are off their waveguide, or too close together."""
        for check in (check_positions, check_junctions):
            check(*with_candidates(system, self.candidates_m), "candidates_m")

    def result_shape(self, system: System, num_users: int) -> tuple[int, ...]:
        return system.num_waveguides, self.candidates_m.shape[-1]

    def working_bytes(self, system: System, drops: Drops) -> int:
        count = self.candidates_m.shape[-1]
        shares = count if system.coupled_share is not None else 1
        return 64 * AT_A_TIME * system.num_waveguides * count * (drops.num_users + shares)

    def view(self, problem: Problem, key: PRNGKeyArray) -> Problem:
        """Its antennas stay in place, so it may choose among them by what the pilots show."""
        if pilots_of(problem.system) and "antenna" not in error_sources(problem.system):
            return self._switched(problem)[0].measured()
        return super().view(problem, key)

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        switched, positions = self._switched(jax.lax.stop_gradient(problem))
        system, budget = switched.system, math.ceil(EVALUATIONS * self.effort)

        gains = link_gains(system, at_receive_antennas(system, switched.drop), placed(system, positions))
        # No subset of a waveguide's antennas has more than all their powers together.
        most_snr = power_of(gains).reshape(switched.drop.num_users, -1).sum(axis=1) * system.transmit_snr
        needed = required_sinr(system.target_rate / system.antennas_per_user)
        switched = switched.replace_unchecked(in_reach=most_snr >= needed)
        alone = jax.vmap(jax.vmap(best_subset))(gains)
        is_plain = system.coupled_share is None and system.band is None and not error_sources(system)
        if len(alone) == 1 and is_plain and not switched.goal.objective.reads_streams:
            active, tried = alone[0], 1
        elif positions.size < budget.bit_length():
            active = _enumerate(functools.partial(merits_of, switched, positions), positions.shape)
            tried = 2**positions.size
        else:
            start_key, key = jax.random.split(key)
            goal = switched.goal if system.antennas_per_user == 1 else switched.simplified().goal
            starts = _starts(goal, gains * jnp.sqrt(system.transmit_snr / len(gains)), alone, start_key)
            improve = climb_by_estimates if switched.uses_optimiser else anneal
            active, tried = improve(switched, positions, starts, -(-budget // AT_A_TIME), key), budget
        return with_placement(self._evaluate(problem, active), Placement(positions, jnp.int32(tried)))

    def rescore(self, problem: Problem, solution: Solution) -> Solution:
        placement = Placement(solution.positions, solution.placement_iterations)
        return with_placement(self._evaluate(problem, solution.active), placement)

    def _evaluate(self, problem: Problem, active: Array | None) -> Solution:
        switched, positions = self._switched(problem)
        return switched.replace_unchecked(active=active).evaluate(positions)

    def _switched(self, problem: Problem) -> tuple[Problem, Float[Array, "K C"]]:
        system, positions = with_candidates(problem.system, self.candidates_m)
        return problem.replace_unchecked(system=system), positions


def _enumerate(merits: Callable[[Patterns], Array], shape: tuple[int, ...]) -> Pattern:
    count = math.prod(shape)
    size = min(AT_A_TIME, 2**count)

    def try_block(block: Int[Array, ""], best: Best) -> Best:
        bits = (block * size + jnp.arange(size))[:, None] >> jnp.arange(count) & 1
        patterns = bits.astype(bool).reshape(-1, *shape)
        return best.among(patterns, merits(patterns))

    return loops.fori_loop(0, 2**count // size, try_block, Best(jnp.ones(shape, bool))).option


def _starts(goal: Goal, gains: Complex[Array, "M K C"], alone: Bool[Array, "M K C"], key: PRNGKeyArray) -> Patterns:
    num_users, num_waveguides, _ = alone.shape

    def one_user_each(key: PRNGKeyArray) -> Pattern:
        """No two waveguides serve the same user while there are others."""
        users = jnp.resize(jax.random.permutation(key, num_users), (num_waveguides,))
        return alone[users, jnp.arange(num_waveguides)]

    def from_chance(key: PRNGKeyArray) -> Pattern:
        return screened(goal, gains, jax.random.bernoulli(key, 0.3, alone.shape[1:]), key)

    keys = jax.random.split(key, AT_A_TIME)
    plain = jax.vmap(one_user_each)(keys[SCREENED:])
    return jnp.concatenate([jax.lax.map(from_chance, keys[:SCREENED]), plain])


def best_subset(gains: Complex[Array, " C"]) -> Bool[Array, " C"]:
    values, subsets = jax.lax.map(lambda pivot: _best_about(gains, pivot), gains, batch_size=PIVOTS_AT_A_TIME)
    return subsets[values.argmax()]


def _best_about(gains: Complex[Array, " C"], pivot: Complex[Array, ""]) -> tuple[Float[Array, ""], Bool[Array, " C"]]:
    offsets = gains - pivot
    on_pivot, is_above = offsets == 0, (offsets.imag > 0) | ((offsets.imag == 0) & (offsets.real > 0))
    # The order in which half a turn of the line passes the gains. Each then changes sides.
    order = jnp.argsort(jnp.angle(jnp.where(is_above, offsets, -offsets)))
    sides = jnp.stack([is_above, ~is_above])
    changes = jnp.where(on_pivot, 0, jnp.where(sides, -1, 1))[:, order]
    first = sides | on_pivot
    sums = (first * gains).sum(axis=1, keepdims=True) + jnp.cumsum(changes * gains[order], axis=1)
    values = power_of(sums) / (first.sum(axis=1, keepdims=True) + jnp.cumsum(changes, axis=1))
    side, last = jnp.unravel_index(values.argmax(), values.shape)
    return values.max(), (sides[side] ^ (jnp.argsort(order) <= last)) | on_pivot
