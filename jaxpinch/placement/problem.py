"""The one statement of the problem: where antennas can be, how users are served, what is good and what is known."""

from typing import Any, Self

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from jaxpinch.engine.records import Record
from jaxpinch.engine.streams import Stream
from jaxpinch.placement.robust import Sender, as_imagined, on_the_truth
from jaxpinch.placement.solution import Solution
from jaxpinch.radio import beliefs
from jaxpinch.radio.links import drop_channel
from jaxpinch.radio.objectives import Goal
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System, error_sources


class Problem(Record):
    """One drop, with the means to score antenna positions in it.

    With an `Uncertainty`, a method gets the problem as it is believed to be: `drop` has the believed users, and
    `evaluate` and `merit` are means over imagined errors.

    Attributes:
        system: The room and its waveguides.
        drop: Users (M, 2) and obstacles, without a drop axis.
        beamformer: The one that the result will be scored with.
        beamformer_key: Its key, so that a method's scores equal the final one.
        start: In a rollout, the previous plan, for a method to start from. Otherwise None.
        objective: An `Objective`, or None for the sum rate.
        active: Which antennas are switched on, or None for all.
        imagination: The key of the imagined errors, or None for the true ones.
        near: Set by `survey`.
        now: Where the antennas are, if they move at a limited speed. Otherwise None.
        reach_m: How far each then gets in a step.
    """

    system: System
    drop: Drops
    beamformer: Any
    beamformer_key: PRNGKeyArray
    start: Float[Array, "K ..."] | None = None
    objective: Any = None
    active: Bool[Array, "K ..."] | None = None
    imagination: PRNGKeyArray | None = None
    near: Any = None
    now: Float[Array, "K ..."] | None = None
    reach_m: Any = None

    @property
    def goal(self) -> Goal:
        return Goal(self.objective, self.system.target_rate, self.system.power_w, self.near)

    def channel(self, positions: Float[Array, "K ..."]) -> Complex[Array, "K M"]:
        """The channel, with no errors, in units where the noise and the power budget are 1."""
        return self.channel_in(self.drop, positions)

    def evaluate(self, positions: Float[Array, "K ..."]) -> Solution:
        """Serve the users from these positions."""
        return self.transmit(self.channel_in, positions)[0]

    def merit(self, positions: Float[Array, "K ..."]) -> Float[Array, ""]:
        """A rank to maximise: the objective's score if every user has the target, else a lower number."""
        return self.merit_of(self.evaluate(positions))

    def merit_of(self, solution: Solution) -> Float[Array, ""]:
        """The same, for what `evaluate` returned."""
        if solution.merit is not None:
            return solution.merit
        return self.goal.merit(solution.value, solution.rates, solution.feasible)

    def survey(self, positions: Float[Array, "K ..."]) -> tuple[Float[Array, ""], Self]:
        """The merit, and a problem whose scores near these positions are quick estimates from the powers found here."""
        solution, hint = self.transmit(self.channel_in, positions)
        return self.merit_of(solution), self.replace_unchecked(near=hint)

    def believed(self, key: PRNGKeyArray) -> Self:
        """The problem as a method may see it."""
        if not error_sources(self.system):
            return self
        drop = self.drop if self.imagination is not None else beliefs.believed_drop(self.system, self.drop)
        return self.replace_unchecked(drop=drop, imagination=Stream.IMAGINED_ERRORS.of(key))

    def channel_in(self, drop: Drops, positions: Float[Array, "K ..."]) -> Complex[Array, "K M"]:
        return drop_channel(self.system, drop, positions, self.active) * jnp.sqrt(self.system.transmit_snr)

    def transmit(self, channel_at: beliefs.ChannelAt, positions: Float[Array, "..."]) -> tuple[Solution, Any]:
        """`evaluate` for any way in which a drop and positions make a channel, with the scheme's hint."""
        sender = Sender(
            self.system, self.beamformer, self.goal, self.beamformer_key, channel_at, positions, self.active
        )
        if not error_sources(self.system):
            channel = channel_at(self.drop, positions)
            sent = sender.serve(channel, channel)
            return sender.solution(sent), sent.hint
        if self.imagination is None:
            return on_the_truth(sender, self.drop)
        return as_imagined(sender, self.drop, self.imagination)


def goal_of(system: System, objective: Any) -> Goal:
    """For checks, which need no budget."""
    return Goal(objective, system.target_rate, 1.0)
