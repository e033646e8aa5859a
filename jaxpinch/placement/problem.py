"""The one statement of the problem: where antennas can be, how users are served, what is good and what is known."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from jaxpinch.beamforming.linear import Beamformer, Traits, traits_of
from jaxpinch.beamforming.scheme import Scheme
from jaxpinch.beamforming.table import scheme_for
from jaxpinch.channels import radiators_at
from jaxpinch.channels.beliefs import ChannelAt, Knowledge, believed_drop
from jaxpinch.channels.gains import Channel, as_users_see, drop_channel, prepared_drop
from jaxpinch.engine import Record, Stream, Target
from jaxpinch.objectives import Goal, Objective, WarmStart, all_reach
from jaxpinch.scene import Drops, System, error_sources, kept_legal
from .robust import Sender, as_imagined, on_the_truth
from .solution import Solution

NEXT_BEST = 1e-4
"""The merits of what is infeasible are negative, so this factor lifts one above the rest."""


class Problem(Record):
    """One drop, with the means to score antenna positions in it.

    With an `Uncertainty`, a method gets the problem as it is believed to be: `drop` has the believed users, and
    `evaluate` and `merit` are means over simulated errors.

    Attributes:
        system: The room and its waveguides.
        drop: Users (M, 2) and obstacles, without a drop axis.
        beamformer: The one that the result will be scored with.
        beamformer_key: Its key, so that a method's scores equal the final one.
        start: In a rollout, the previous plan, for a method to start from. Otherwise None.
        objective: An `Objective`, or None for the sum rate.
        active: Which antennas are switched on, or None for all.
        now: Where the antennas are, if they move at a limited speed. Otherwise None.
        reach_m: How far each then gets in a step.
        in_reach: For a search, whether any placement may give each user the target. Otherwise None.
    """

    system: System
    drop: Drops
    beamformer: Beamformer
    beamformer_key: PRNGKeyArray
    start: Float[Array, "K ..."] | None = None
    objective: Objective | None = None
    active: Bool[Array, "K ..."] | None = None
    imagination: PRNGKeyArray | None = None
    """The key of the errors that are simulated, in the problem as it is believed to be."""
    near: WarmStart | None = None
    now: Float[Array, "K ..."] | None = None
    reach_m: float | None = None
    in_reach: Bool[Array, " M"] | None = None

    def __post_init__(self) -> None:
        self.set_checked(drop=prepared_drop(self.system, self.drop))

    @property
    def scheme(self) -> Scheme:
        return scheme_for(self.beamformer, self.objective)

    @property
    def traits(self) -> Traits:
        return traits_of(self.beamformer)

    @property
    def goal(self) -> Goal:
        return Goal(self.objective, self.system.target_rate, self.system.power_w, self.near)

    @property
    def uses_optimiser(self) -> bool:
        """Whether each exact score costs a run of the optimiser."""
        return self.scheme.uses_optimiser(self.system.num_waveguides, self.goal)

    def channel(self, positions: Float[Array, "K ..."]) -> Complex[Array, "*band K M"]:
        """The channel, with no errors, in units where the noise and the budget are 1. A band adds a first axis."""
        return as_users_see(self.system, self.channel_in(self.drop, jnp.asarray(positions)).gains)

    def evaluate(self, positions: Float[Array, "K ..."]) -> Solution:
        """Serve the users from these positions, once they are on their waveguides and apart, as in `solve`."""
        return self._serve_from(positions)[0]

    def merit(self, positions: Float[Array, "K ..."]) -> Float[Array, ""]:
        """A rank to maximise: the objective's score if every user has the target, else a lower number."""
        return self.merit_of(self.evaluate(positions))

    def merit_of(self, solution: Solution) -> Float[Array, ""]:
        """The same, for what `evaluate` returned."""
        if solution.merit is not None:
            return solution.merit
        merit = self.goal.merit(solution.value, solution.rates, solution.feasible)
        return self.favouring_the_rest(merit, solution.rates, self.system.target_rate)

    def favouring_the_rest(self, merits: Array, reached: Float[Array, "M ..."], target: Target) -> Float[Array, "..."]:
        # Where a user is past help, it must not pay to give up on the others too. Rates or SINRs will do.
        if self.in_reach is None:
            return merits
        is_next_best = all_reach(reached, target * self.in_reach) & ~all_reach(reached, target)
        return jnp.where(is_next_best, merits * NEXT_BEST, merits)

    def survey(self, positions: Float[Array, "K ..."]) -> tuple[Float[Array, ""], Self]:
        """The merit, and a problem whose scores near these positions are quick estimates from the powers found here."""
        solution, hint = self._serve_from(positions)
        return self.merit_of(solution), self.replace_unchecked(near=hint)

    def believed(self, key: PRNGKeyArray) -> Self:
        """The problem as a method may see it."""
        if not error_sources(self.system):
            return self
        key = Stream.IMAGINED_ERRORS.of(key)
        if self.imagination is None and "user" in error_sources(self.system):
            return self.replace(drop=believed_drop(self.system, self.drop), imagination=key)
        return self.replace_unchecked(imagination=key)

    def simplified(self) -> Self:
        """The plain sum rate with perfect knowledge, whose fast search gives others a start."""
        system = self.system.replace_unchecked(uncertainty=None)
        return self.replace_unchecked(system=system, objective=None, imagination=None, near=None)

    def _serve_from(self, positions: Float[Array, "K ..."]) -> tuple[Solution, WarmStart | None]:
        return self.transmit(self.channel_in, kept_legal(self.system, positions) if self.active is None else positions)

    def channel_in(self, drop: Drops, positions: Float[Array, "K ..."]) -> Channel:
        gains = drop_channel(self.system, drop, radiators_at(self.system, positions, self.active)).gains
        return Channel(gains * jnp.sqrt(self.system.transmit_snr))

    def transmit(self, channel_at: ChannelAt, positions: Float[Array, "..."]) -> tuple[Solution, WarmStart | None]:
        """`evaluate` for any way in which a drop and positions make a channel, with the scheme's warm start."""
        sender = Sender(self.system, self.scheme, self.goal, self.beamformer_key, channel_at, positions, self.active)
        if not error_sources(self.system):
            channel, sender = channel_at(self.drop, positions), sender.among_others(self.drop, positions)
            return sender.solution(sent := sender.deliver(sender.design(Knowledge(channel)), channel)), sent.hint
        if self.imagination is None:
            return on_the_truth(sender, self.drop)
        return as_imagined(sender, self.drop, self.imagination)


def goal_of(system: System, objective: Objective | None) -> Goal:
    """For checks, which need no budget."""
    return Goal(objective, system.target_rate, 1.0)


def check_scene(system: System, drops: Drops, objective: Objective | None) -> None:
    goal_of(system, objective).objective.check_scene(system, drops.others or ())
