"""What all discrete methods share: lookup tables, choices, their rates, and the paper's Hungarian assignment."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.beamforming.streams import Transmission
from jaxpinch.channels import as_users_see, is_usable, link_powers, on_each_subcarrier, rate, required_sinr
from jaxpinch.channels.beliefs import actual_positions
from jaxpinch.channels.feeds import Antennas, on_waveguide, placed, share_radiated_in_all
from jaxpinch.engine import Index, checks, short_reduce, short_sum, unwrapped
from jaxpinch.errors import InputError, warn
from jaxpinch.objectives import Objective, all_reach, merits_of_sinr
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Solution, make_solution
from jaxpinch.scene import Drops, System, kept_legal, nearest_positions
from jaxpinch.solvers.matching import cheapest_matching

Table = Float[Array, "M K N"]
"""P·|h|²/σ² for each user, waveguide and candidate position: the paper's H_k, stacked."""

MAX_CANDIDATES = 100_000


class Choice(NamedTuple):
    """Each antenna's candidate, user and gains. `user_of` permutes 0 … K−1; M and above mean idle."""

    slots: Int[Array, " K"]
    user_of: Int[Array, " K"]
    gains: Float[Array, "M K"]

    @property
    def sinr(self) -> Float[Array, " M"]:
        return user_sinr(self.gains, self.user_of)


class DiscreteMethod(Method):
    """What the discrete methods have in common.

    Attributes:
        candidates: N. Antennas sit at n/N of their waveguide's length, for n = 1 … N.
    """

    uses_beamformer = False

    candidates: int = checks.field(checks.count, 100, at_most=MAX_CANDIDATES)

    def check(self, system: System, drops: Drops) -> None:
        """Refuse what the one-waveguide-a-user model cannot serve."""
        name = type(self).__name__
        if system.num_waveguides < drops.num_users:
            raise InputError(
                f"{name} gives each user a waveguide, so num_waveguides = {system.num_waveguides} is too few for "
                f"{drops.num_users} users. Add waveguides, or use a beamforming method such as 'search'"
            )
        if system.uncertainty is not None and system.uncertainty.max_outage is not None:
            warn(f"{name} sends with fixed powers, so it ignores max_outage")
        if system.antennas_per_waveguide > 1:
            raise InputError(
                f"{name} handles one antenna on a waveguide, got antennas_per_waveguide = "
                f"{system.antennas_per_waveguide}. Use 'closest', 'grid', 'gradient' or 'search'"
            )

    def working_bytes(self, system: System, drops: Drops) -> int:
        return 24 * system.num_waveguides * drops.num_users * self.candidates

    def check_objective(self, objective: Objective) -> None:
        if objective.reads_delivery:
            raise InputError(
                f"{type(self).__name__} sends with fixed powers and ranks by rates, so it cannot serve "
                f"{type(unwrapped(objective)).__name__}. Use 'search' with the beamformer 'waveguide-division'"
            )
        if objective.power_rule == "least":
            raise InputError(
                f"{type(self).__name__} sends with fixed powers, so 'min-power' has nothing to lower. "
                "Use 'search' or 'grid' with the beamformer 'waveguide-division'"
            )

    def rescore(self, problem: Problem, solution: Solution) -> Solution:
        placement = Placement(solution.positions, solution.placement_iterations, solution.converged)
        user_of = users_of(solution.assignment, problem.system.num_waveguides)
        return discrete_solution(problem, placement, user_of, history=solution.history)

    def _along_m(self, problem: Problem, slots: Int[Array, "#K ..."]) -> Float[Array, "K ..."]:
        lengths_m = problem.system.lengths_m.reshape(-1, *[1] * (slots.ndim - 1))
        return jnp.minimum((slots + 1) * lengths_m / self.candidates, lengths_m)

    def _nearest_slots(self, problem: Problem) -> Int[Array, "K K"]:
        """For each waveguide and each entry of `user_of`, idle ones included."""
        system = problem.system
        along_m = jnp.take(
            nearest_positions(system, problem.drop.users)[0], jnp.arange(system.num_waveguides), 1, mode="clip"
        )
        slots = jnp.round(along_m / system.lengths_m[:, None] * self.candidates) - 1
        return jnp.clip(slots, 0, self.candidates - 1).astype(jnp.int32)

    def _table(self, problem: Problem) -> Table:
        return gains_at(problem, self._along_m(problem, jnp.arange(self.candidates)[None]))

    def _random_slots_and_users(self, problem: Problem, key: PRNGKeyArray) -> tuple[Int[Array, " K"], Int[Array, " K"]]:
        slots_key, users_key = jax.random.split(key)
        count = problem.system.num_waveguides
        slots = jax.random.randint(slots_key, (count,), 0, self.candidates, jnp.int32)
        return slots, jax.random.permutation(users_key, count).astype(jnp.int32)


def gains_at(problem: Problem, along_m: Float[Array, "K ..."]) -> Float[Array, "M K ..."]:
    """Received power over noise from each waveguide's antenna at these positions, in the mean over a band."""
    system = problem.system
    antennas = on_waveguide(system, jnp.arange(system.num_waveguides).reshape(-1, *[1] * (along_m.ndim - 1)), along_m)
    return on_each_subcarrier(system, lambda at: _gains(at, problem.drop, antennas)).mean(axis=0)


def _gains(system: System, drop: Drops, antennas: Antennas) -> Float[Array, "M K ..."]:
    powers = link_powers(system, drop, antennas)
    return powers * (system.transmit_snr * share_radiated_in_all(system) / system.num_waveguides)


def chosen_gains(table: Table, slots: Int[Array, " K"]) -> Float[Array, "M K"]:
    return table[:, jnp.arange(len(slots)), slots]


def signal_and_disturbance(
    gains: Float[Array, "M K"], user_of: Int[Array, " K"], heard: Bool[Array, "..."] | bool = True
) -> tuple[Float[Array, " M"], Float[Array, " M"]]:
    """S and I + σ². Idle waveguides are silent, and only interference that is `heard` counts."""
    serves = user_of == jnp.arange(len(gains))[:, None]
    interferes = ~serves & (user_of < len(gains)) & heard
    return short_sum(jnp.where(serves, gains, 0), 1), 1 + short_sum(jnp.where(interferes, gains, 0), 1)


def user_sinr(gains: Float[Array, "M K"], user_of: Int[Array, " K"]) -> Float[Array, " M"]:
    return jnp.divide(*signal_and_disturbance(gains, user_of))


def sinr_if_moved(
    choice: Choice,
    waveguide: Index,
    options: Float[Array, "M N"],
    heard: Bool[Array, "..."] | bool = True,
) -> Float[Array, "M N"]:
    """Every user's SINR with one waveguide's gains replaced by each of `options` in turn."""
    _, user_of, gains = choice
    others = jnp.arange(len(user_of)) != waveguide
    # The rest is summed afresh: "minus old plus new" would leave a residue above the noise.
    signal, disturbance = signal_and_disturbance(gains, user_of, others & heard)
    user = short_sum(jnp.where(others, 0, user_of))
    served = jnp.arange(len(gains)) == user
    # XLA stores quotients. Otherwise it may work these out again for every option.
    kept, useful, harmful = (
        (part / disturbance)[:, None] for part in (jnp.where(served, 0, signal), served, ~served & (user < len(gains)))
    )
    return (kept + useful * options) / (1 + harmful * options)


def moved(choice: Choice, waveguide: Index, slot: Int[Array, ""], options: Float[Array, "M N"]) -> Choice:
    here = jnp.arange(len(choice.slots)) == waveguide
    gains = jax.lax.dynamic_slice_in_dim(options, slot, 1, axis=1, allow_negative_indices=False)
    return Choice(jnp.where(here, slot, choice.slots), choice.user_of, jnp.where(here, gains, choice.gains))


def swapped(values: Int[Array, " K"], a: Int[Array, ""], b: Int[Array, ""]) -> Int[Array, " K"]:
    index = jnp.arange(len(values))
    return jnp.where(index == a, values[b], jnp.where(index == b, values[a], values))


def users_of(assignment: Any, num_waveguides: int) -> Int[Array, " K"]:
    """`user_of` from each user's waveguide."""
    return jnp.full(num_waveguides, len(assignment)).at[assignment].set(jnp.arange(len(assignment)))


def merits(problem: Problem, sinr: Float[Array, "M options"], with_target: bool = True) -> Float[Array, " options"]:
    """The objective's ranks. Each user has a K-th of the power."""
    target_sinr = required_sinr(problem.system.target_rate)
    feasible = all_reach(sinr, target_sinr) | (not with_target)
    ranks = merits_of_sinr(problem.goal, sinr, feasible, len(sinr) / problem.system.num_waveguides)
    return problem.favouring_the_rest(ranks, sinr, target_sinr) if with_target else ranks


def with_reach(problem: Problem, table: Table) -> Problem:
    return problem.replace_unchecked(in_reach=table.max(axis=(1, 2)) >= required_sinr(problem.system.target_rate))


def growth(sinr: Float[Array, "M N"], before: Float[Array, " M"]) -> Float[Array, " N"]:
    """2^(gain in sum rate). It ranks options as the sum rate does, with no logarithm to take."""
    return short_reduce(jnp.multiply, (1 + sinr) * (1 / (1 + before))[:, None])


def discrete_solution(problem: Problem, placement: Placement, user_of: Int[Array, " K"], **extras: PyTree) -> Solution:
    # Candidates do not know of the antennas on a waveguide that meets theirs.
    placement = placement._replace(positions=(positions := kept_legal(problem.system, placement.positions)))
    if problem.imagination is None:
        positions = actual_positions(problem.system, problem.drop, positions)
    system, num_users = problem.system, problem.drop.num_users
    serves = user_of[:, None] == jnp.arange(num_users)

    def on_subcarrier(at: System) -> tuple[Array, Array]:
        return serves.astype(complex), rate(user_sinr(_gains(at, problem.drop, placed(at, positions)), user_of))

    beams, rates = on_each_subcarrier(system, on_subcarrier)
    power, assignment = jnp.array(num_users / len(user_of)), serves.argmax(axis=0).astype(jnp.int32)
    precoder = as_users_see(system, beams / (beams.size / num_users) ** 0.5)
    sent = Transmission(precoder, rates.mean(axis=0), power, assignment=assignment)
    return make_solution(problem.goal, placement, sent, **extras)


def pair_rates(gains: Float[Array, "M K"], active: Bool[Array, " K"]) -> Float[Array, "M K"]:
    """The rate of user m on waveguide k, while the other `active` waveguides interfere."""
    interferes = active & ~jnp.eye(len(active), dtype=bool)
    return rate(gains / (1 + short_sum(jnp.where(interferes, gains[:, None], 0), 2)))


def assign(gains: Float[Array, "M K"], active: Bool[Array, " K"] | None = None) -> Int[Array, " K"]:
    """`user_of` for the best matching that uses no blocked link, or as few as it must.

    With K > M the weights depend on which waveguides are active, so this is a heuristic there.
    """
    num_users, num_waveguides = gains.shape
    weights = pair_rates(gains, jnp.ones(num_waveguides, bool) if active is None else active)
    # Just enough to outweigh any clear matching: a huge constant would round the rates away.
    blocked_cost = num_users * weights.max() + 1
    waveguide_of = cheapest_matching(jnp.where(is_usable(gains), weights.max() - weights, blocked_cost))
    user_of = jnp.full(num_waveguides, -1, jnp.int32).at[waveguide_of].set(jnp.arange(num_users, dtype=jnp.int32))
    return jnp.where(user_of < 0, num_users - 1 + jnp.cumsum(user_of < 0, dtype=jnp.int32), user_of)
