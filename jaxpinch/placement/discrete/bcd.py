"""BCD-AO: the paper's alternation of the Hungarian assignment with Algorithm 2.

Algorithm 2 presumes a start in which every user has the target, and does not say how to find one.

Draw random candidates with their Hungarian assignment, as the paper's start does, and keep the draw whose worst user
does best. If that user is still short, move each antenna in turn to the candidate with the least total shortfall, in
which rates above the target count for nothing, and stop at the first feasible choice. Neither step sees the sum rate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpinch.channels import is_usable, required_sinr
from jaxpinch.engine import Index, Stream, checks, iterate, loops, near_argmax, select, short_sum
from jaxpinch.errors import InputError
from jaxpinch.objectives import Objective, sum_rate_of_sinr
from jaxpinch.objectives.shortfall import attainment
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Solution
from .model import (
    Choice,
    DiscreteMethod,
    Table,
    assign,
    chosen_gains,
    discrete_solution,
    growth,
    moved,
    signal_and_disturbance,
    sinr_if_moved,
)

DRAWS = 256
DESCENTS = 8
"""A descent that ends short is followed by one from a new draw."""
SWEEPS = 3


def surrogate_weights(gains: Float[Array, "M K"], user_of: Int[Array, " K"], waveguide: Index) -> Float[Array, " M"]:
    """The derivative of the sum rate in what each user receives from one antenna: ζ and θ."""
    signal, disturbance = signal_and_disturbance(gains, user_of)
    # θ = 1/T − 1/U, written so that nothing cancels.
    ratio = jnp.where(jnp.arange(len(gains)) == user_of[waveguide], 1, -signal / disturbance)
    return ratio / (signal + disturbance) / jnp.log(2.0)


class _Progress(NamedTuple):
    choice: Choice
    history: Float[Array, " sweeps"]
    record: Float[Array, ""]
    sweeps: Int[Array, ""]
    settled: Bool[Array, ""]
    done: Bool[Array, ""]


class BCDAO(DiscreteMethod):
    """From random candidates, alternate the Hungarian assignment with sweeps of single moves.

    A sweep ranks each antenna's candidates by a first-order surrogate and takes the first
    acceptable one of the shortlist. When a sweep moves nothing, users are reassigned; when that
    does not help either, the method has converged. `Solution.history` has the sum rate at the
    start and after each sweep, padded with its last value.

    Attributes:
        candidates: N.
        shortlist: N′.
        rule: "printed" accepts a move only if it raises the sum rate and leaves every user at the
            target. "shortfall" ranks by the total shortfall from the target first and the sum rate
            second, so it also accepts moves on the way to feasibility.
        max_sweeps: The limit on sweeps, over all assignments.
        start: "random" candidates, or a "feasible" choice, as the printed rule presumes: of 256
            random ones, that whose worst user does best, moved until no user is short. Where none
            is found, the method goes on from the nearest, and `Solution.converged` is false.
    """

    shortlist: int = checks.field(checks.count, 20)
    rule: str = checks.field(checks.choice, "shortfall", among=("shortfall", "printed"))
    max_sweeps: int = checks.field(checks.count, 40)
    start: str = checks.field(checks.choice, "random", among=("random", "feasible"))

    def check_objective(self, objective: Objective) -> None:
        if not objective.is_plain_sum_rate:
            raise InputError(
                f"BCDAO ranks moves by the sum rate's derivative, so it cannot serve {type(objective).__name__}. "
                "Use 'discrete-search', or 'search' with the beamformer 'waveguide-division'"
            )

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        constants = jax.lax.stop_gradient((self._table(problem), required_sinr(problem.system.target_rate)))
        slots, _ = self._random_slots_and_users(problem, key)
        gains = chosen_gains(constants[0], slots)
        choice = Choice(slots, assign(gains), gains)
        has_start = jnp.array(True)
        if self.start == "feasible":
            choice = feasible_start(*constants, choice, Stream.FEASIBLE_START.of(key))
            has_start = attainment(choice.sinr, constants[1]) >= 1
        history = jnp.full(self.max_sweeps + 1, sum_rate_of_sinr(choice.sinr))
        start = _Progress(choice, history, jnp.zeros(()), jnp.int32(0), jnp.array(False), jnp.array(False))
        end = loops.while_loop(lambda now: ~now.done, lambda now: self._round(constants, now), start)
        placement = Placement(self._along_m(problem, end.choice.slots), end.sweeps, end.settled & has_start)
        return discrete_solution(problem, placement, end.choice.user_of, history=end.history)

    def _round(self, constants: tuple[Table, Float[Array, ""]], progress: _Progress) -> _Progress:
        """Algorithm 2 to its end, then the assignment."""
        table, target_sinr = constants
        # A CPU takes drops singly: one table fits its cache, and the candidates fill its vectors.
        progress = iterate(self._descend, constants, progress, max_rounds=1, cpu_tile=1, as_one_kernel=True)
        old = progress.choice
        new = old._replace(user_of=assign(old.gains, old.user_of < len(table)))
        # The Hungarian step is blind to the target, so it may not give up feasibility. And since
        # sweeps may trade sum rate for it, each reassignment must beat the last or they could cycle.
        allowed = (new.sinr >= target_sinr).all() | (old.sinr < target_sinr).any()
        rises = growth(new.sinr[:, None], old.sinr)[0] > _least_ratio(table)
        helps = allowed & rises & (sum_rate_of_sinr(new.sinr) > progress.record)
        done = ~helps | (progress.sweeps >= self.max_sweeps)
        return progress._replace(
            choice=select(done, old, new),
            record=sum_rate_of_sinr(new.sinr),
            settled=progress.settled & ~helps,
            done=done,
        )

    def _descend(self, constants: tuple[Table, Float[Array, ""]], progress: _Progress) -> _Progress:
        return loops.while_loop(lambda now: ~now.done, lambda now: self._sweep(constants, now), progress)

    def _sweep(self, constants: tuple[Table, Float[Array, ""]], progress: _Progress) -> _Progress:
        table, target_sinr = constants
        before = progress.choice
        choice = loops.fori_loop(0, table.shape[1], lambda k, now: self._move(table, target_sinr, now, k), before)
        sweeps, settled = progress.sweeps + 1, (choice.slots == before.slots).all()
        history = jnp.where(jnp.arange(self.max_sweeps + 1) >= sweeps, sum_rate_of_sinr(choice.sinr), progress.history)
        return _Progress(choice, history, progress.record, sweeps, settled, settled | (sweeps >= self.max_sweeps))

    def _move(self, table: Table, target_sinr: Float[Array, ""], choice: Choice, waveguide: Index) -> Choice:
        options = table[:, waveguide]
        served = jnp.arange(len(table)) == choice.user_of[waveguide]
        reaches = is_usable(short_sum(jnp.where(served[:, None], options, 0)))
        weights = surrogate_weights(choice.gains, choice.user_of, waveguide)
        scores = jnp.where(reaches, short_sum(weights[:, None] * options), -jnp.inf)

        sinr, least = sinr_if_moved(choice, waveguide, options), _least_ratio(table)
        attained, rises = attainment(sinr, target_sinr), growth(sinr, choice.sinr) > least
        if self.rule == "printed":
            acceptable = reaches & rises & (attained >= 1)
        else:
            before = attainment(choice.sinr, target_sinr)
            no_further_off = jnp.where(before < 1, attained * least >= before, attained >= 1)
            acceptable = reaches & ((attained > before * least) | (rises & no_further_off))

        # The first acceptable entry of the shortlist is the best acceptable candidate, if it ranks
        # high enough. Vector units test all N faster than they sort them.
        best = near_argmax(jnp.where(acceptable, scores, -jnp.inf))
        accept = acceptable[best] & ((scores > scores[best]).sum(dtype=jnp.int32) < self.shortlist)
        return moved(choice, waveguide, jnp.where(accept, best, choice.slots[waveguide]), options)


def _least_ratio(table: Table) -> Float[Array, ""]:
    """A ratio closer to 1 than this is rounding, and accepting it could cycle."""
    return 1 + 256 * jnp.finfo(table.dtype).eps


def feasible_start(table: Table, target_sinr: Float[Array, ""], first: Choice, key: PRNGKeyArray) -> Choice:
    """A feasible choice or, if none is found, the one that is least short. `first` is the first draw."""
    num_waveguides, num_candidates = table.shape[1:]

    def draw(index: Int[Array, ""]) -> Choice:
        slots = jax.random.randint(jax.random.fold_in(key, index), (num_waveguides,), 0, num_candidates, jnp.int32)
        gains = chosen_gains(table, slots)
        return Choice(slots, assign(gains), gains)

    def keep_fairest(index: Int[Array, ""], best: Choice) -> Choice:
        new = draw(index)
        return select(new.sinr.min() > best.sinr.min(), new, best)

    def attained(choice: Choice) -> Float[Array, ""]:
        return attainment(choice.sinr, target_sinr)

    def descend(state: tuple[Int[Array, ""], Choice, Choice]) -> tuple[Array, Choice, Choice]:
        count, choice, best = state
        choice = _descend(table, target_sinr, choice, jax.random.fold_in(key, DRAWS + DESCENTS + count))
        return count + 1, draw(DRAWS + count), select(attained(choice) > attained(best), choice, best)

    fairest = loops.fori_loop(1, DRAWS, keep_fairest, first)
    start = (jnp.int32(0), fairest, fairest)
    return loops.while_loop(lambda state: (state[0] < DESCENTS) & (attained(state[2]) < 1), descend, start)[2]


def _descend(table: Table, target_sinr: Float[Array, ""], choice: Choice, key: PRNGKeyArray) -> Choice:
    ties = jax.random.uniform(key, table.shape[1:])

    def move(step: Int[Array, ""], choice: Choice) -> Choice:
        waveguide = step % len(ties)
        scores = attainment(sinr_if_moved(choice, waveguide, table[:, waveguide]), target_sinr)
        slot = near_argmax(jnp.where(scores == scores.max(), ties[waveguide], -1))
        return select(
            attainment(choice.sinr, target_sinr) < 1, moved(choice, waveguide, slot, table[:, waveguide]), choice
        )

    return loops.fori_loop(0, SWEEPS * len(ties), move, choice)
