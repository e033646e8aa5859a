"""The one statement of the problem: where antennas can be, how users are served, what is good and what is known."""

from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from jaxpinch.beamforming.linear import Beamformer, Traits, traits_of
from jaxpinch.beamforming.scheme import Scheme
from jaxpinch.beamforming.table import scheme_in
from jaxpinch.channels import radiators_at
from jaxpinch.channels.beliefs import ChannelAt, Knowledge, believed_drop
from jaxpinch.channels.gains import Channel, as_users_see, drop_channel, prepared_drop
from jaxpinch.channels.pilots import airtime_of, as_estimated
from jaxpinch.engine import Record, Stream, Target
from jaxpinch.objectives import Goal, Objective, WarmStart, all_reach
from jaxpinch.scene import Drops, System, at_receive_antennas, error_sources, kept_legal, pilots_of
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
        shares: Each antenna's share of its waveguide's power, or None for the system's rule.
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
    shares: Float[Array, "K ..."] | None = None

    def __post_init__(self) -> None:
        self.set_checked(drop=prepared_drop(self.system, self.drop))

    @property
    def scheme(self) -> Scheme:
        return scheme_in(self.system, self.beamformer, self.objective)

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

    def channel(self, positions: Float[Array, "K ..."]) -> Complex[Array, "..."]:
        """The channel, with no errors, in units where the noise and the budget are 1. A band adds a first axis."""
        return as_users_see(self.system, self.channel_in(self.system, self.drop, jnp.asarray(positions)).gains)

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
        if self.imagination is not None or not {"user", "pilots"} & set(error_sources(self.system)):
            return self.replace_unchecked(imagination=key)
        drop = believed_drop(self.system, self.drop)
        if pilots_of(self.system):  # The true key would give away the fading that the pilots are to find.
            drop = drop.replace_unchecked(key=jax.random.key_data(key))
        return self.replace(drop=drop, imagination=key)

    def measured(self) -> Self:
        """With no errors left: what is known of antennas that stay in place, and so can be sounded, passes for true."""
        if not error_sources(system := self.system):
            return self
        drop = believed_drop(system, self.drop) if self.imagination is None else self.drop
        if not pilots_of(system):
            return self.replace(system=system.replace_unchecked(uncertainty=None), drop=drop)
        gross = system.replace_unchecked(target_rate=system.target_rate / airtime_of(system, drop.num_users))
        return self.replace_unchecked(system=as_estimated(gross, drop.users - self.drop.users))

    def simplified(self) -> Self:
        """The plain sum rate with perfect knowledge, whose fast search gives others a start."""
        band = self.system.band and self.system.band.replace_unchecked(pooled=False)
        system = self.system.replace_unchecked(uncertainty=None, band=band)
        if pilots_of(self.system):
            system = system.replace_unchecked(fading=None, blockage=None)
        plain = self.replace_unchecked(system=system, objective=None, imagination=None, near=None)
        if system.antennas_per_user == 1:
            return plain
        each_alone = system.replace_unchecked(antennas_per_user=1, target_rate=0.0)
        return plain.replace(system=each_alone, drop=at_receive_antennas(system, self.drop), in_reach=None)

    def _serve_from(self, positions: Float[Array, "K ..."]) -> tuple[Solution, WarmStart | None]:
        return self.transmit(self.channel_in, kept_legal(self.system, positions) if self.active is None else positions)

    def channel_in(self, system: System, drop: Drops, positions: Float[Array, "K ..."]) -> Channel:
        gains = drop_channel(system, drop, radiators_at(system, positions, self.active, self.shares)).gains
        return Channel(gains * jnp.sqrt(system.transmit_snr))

    def transmit(self, channel_at: ChannelAt, positions: Float[Array, "..."]) -> tuple[Solution, WarmStart | None]:
        """`evaluate` for any way in which a drop and positions make a channel, with the scheme's warm start."""
        system, radiating = self.system, {"active": self.active, "shares": self.shares}
        airtime = airtime_of(system, self.drop.num_users)
        sender = Sender(system, self.scheme, self.goal, self.beamformer_key, channel_at, positions, radiating, airtime)
        if not error_sources(system):
            channel, sender = channel_at(system, self.drop, positions), sender.among_others(self.drop, positions)
            return sender.solution(sent := sender.deliver(sender.design(Knowledge(channel)), channel)), sent.hint
        if self.imagination is None:
            return on_the_truth(sender, self.drop)
        return as_imagined(sender, self.drop, self.imagination)


def goal_of(system: System, objective: Objective | None) -> Goal:
    """For checks, which need no budget."""
    return Goal(objective, system.target_rate, 1.0)


def check_scene(system: System, drops: Drops, objective: Objective | None) -> None:
    goal_of(system, objective).objective.check_scene(system, drops.others or ())
