"""The one statement of the problem: where antennas can be, how users are served, what is good and what is known."""

import dataclasses
import operator
from dataclasses import InitVar
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from jaxpinch.beamforming.adapters import scheme_for
from jaxpinch.beamforming.over_band import OverBand
from jaxpinch.beamforming.scheme import Scheme
from jaxpinch.engine.records import Record
from jaxpinch.engine.streams import Stream
from jaxpinch.objectives.goal import Goal
from jaxpinch.objectives.shortfall import all_reach
from jaxpinch.placement.robust import Sender, as_imagined, on_the_truth
from jaxpinch.placement.solution import Solution
from jaxpinch.radio import beliefs
from jaxpinch.radio.links import drop_channel, prepared_drop
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.spacing import kept_legal
from jaxpinch.scene.system import System, error_sources

NEXT_BEST = 1e-4
"""The merits of what is infeasible are negative, so this factor lifts one above the rest."""


class Travel(NamedTuple):
    """What a rollout adds."""

    start: Float[Array, "K ..."] | None = None
    now: Float[Array, "K ..."] | None = None
    reach_m: Any = None


class Estimating(NamedTuple):
    """How scores stand in for the true ones: the key of simulated errors, and the powers of a channel close by."""

    imagination: PRNGKeyArray | None = None
    near: Any = None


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
    beamformer: Any
    beamformer_key: PRNGKeyArray
    start: InitVar[Any] = None
    objective: Any = None
    active: Bool[Array, "K ..."] | None = None
    imagination: InitVar[Any] = None
    near: InitVar[Any] = None
    now: InitVar[Any] = None
    reach_m: InitVar[Any] = None
    in_reach: Bool[Array, " M"] | None = None
    travel: Travel = dataclasses.field(init=False)
    estimating: Estimating = dataclasses.field(init=False)

    def __post_init__(self, start: Any, imagination: Any, near: Any, now: Any, reach_m: Any) -> None:
        self.set_checked(drop=prepared_drop(self.system, self.drop))
        self.set_checked(travel=Travel(start, now, reach_m), estimating=Estimating(imagination, near))

    @property
    def scheme(self) -> Scheme:
        return scheme_for(self.beamformer, self.objective, self.system.target_rate)

    @property
    def goal(self) -> Goal:
        return Goal(self.objective, self.system.target_rate, self.system.power_w, self.estimating.near)

    @property
    def uses_optimiser(self) -> bool:
        """Whether each exact score costs a run of the optimiser."""
        return self.scheme.uses_optimiser(self.system.num_waveguides, self.goal)

    def channel(self, positions: Float[Array, "K ..."]) -> Complex[Array, "*band K M"]:
        """The channel, with no errors, in units where the noise and the budget are 1. A band adds a first axis."""
        return self.channel_in(self.drop, positions)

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

    def favouring_the_rest(self, merits: Array, reached: Float[Array, "M ..."], target: Any) -> Float[Array, "..."]:
        # Where a user is past help, it must not pay to give up on the others too. Rates or SINRs will do.
        if self.in_reach is None:
            return merits
        is_next_best = all_reach(reached, target * self.in_reach) & ~all_reach(reached, target)
        return jnp.where(is_next_best, merits * NEXT_BEST, merits)

    def survey(self, positions: Float[Array, "K ..."]) -> tuple[Float[Array, ""], Self]:
        """The merit, and a problem whose scores near these positions are quick estimates from the powers found here."""
        solution, hint = self._serve_from(positions)
        return self.merit_of(solution), self.replace_unchecked(estimating=Estimating(self.estimating.imagination, hint))

    def believed(self, key: PRNGKeyArray) -> Self:
        """The problem as a method may see it."""
        if not error_sources(self.system):
            return self
        key = Stream.IMAGINED_ERRORS.of(key)
        if self.estimating.imagination is None and "user" in error_sources(self.system):
            return self.replace(drop=beliefs.believed_drop(self.system, self.drop), imagination=key)
        return self.replace_unchecked(estimating=Estimating(key, self.estimating.near))

    def simplified(self) -> Self:
        """The plain sum rate with one target and perfect knowledge, whose fast search gives others a start."""
        system = self.system.replace_unchecked(uncertainty=None, target_rate=jnp.mean(self.system.target_rate))
        return self.replace_unchecked(system=system, objective=None, estimating=Estimating())

    def _serve_from(self, positions: Float[Array, "K ..."]) -> tuple[Solution, Any]:
        return self.transmit(self.channel_in, kept_legal(self.system, positions) if self.active is None else positions)

    def channel_in(self, drop: Drops, positions: Float[Array, "K ..."]) -> Complex[Array, "*band K M"]:
        return drop_channel(self.system, drop, positions, self.active) * jnp.sqrt(self.system.transmit_snr)

    def transmit(self, channel_at: beliefs.ChannelAt, positions: Float[Array, "..."]) -> tuple[Solution, Any]:
        """`evaluate` for any way in which a drop and positions make a channel, with the scheme's hint."""
        scheme = self.scheme if self.system.band is None else OverBand(self.scheme)
        sender = Sender(self.system, scheme, self.goal, self.beamformer_key, channel_at, positions, self.active)
        if not error_sources(self.system):
            channel = channel_at(self.drop, positions)
            sent = sender.among_others(self.drop, positions).serve(channel, channel)
            return sender.solution(sent), sent.hint
        if self.estimating.imagination is None:
            return on_the_truth(sender, self.drop)
        return as_imagined(sender, self.drop, self.estimating.imagination)


# Each grouped field can also be read, and replaced, by its own name.
for _group, _kind in (("travel", Travel), ("estimating", Estimating)):
    for _name in _kind._fields:
        setattr(Problem, _name, property(operator.attrgetter(f"{_group}.{_name}"), doc=""))


def goal_of(system: System, objective: Any) -> Goal:
    """For checks, which need no budget."""
    return Goal(objective, system.target_rate, 1.0)


def check_scene(system: System, drops: Drops, objective: Any) -> None:
    goal_of(system, objective).objective.check_scene(system, drops.others or ())
