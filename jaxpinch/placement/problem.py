"""The one statement of the problem: where antennas can be, how users are served, what is good and what is known."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from jaxpinch.beamforming.serving import serve
from jaxpinch.engine.records import Record
from jaxpinch.placement.solution import Placement, Solution, make_solution
from jaxpinch.radio import beliefs
from jaxpinch.radio.links import drop_channel
from jaxpinch.radio.objectives import Goal
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System, error_sources

IMAGINED_DRAWS = 16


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
        return self.replace_unchecked(drop=drop, imagination=jax.random.fold_in(key, 0x696D6167))

    def channel_in(self, drop: Drops, positions: Float[Array, "K ..."]) -> Complex[Array, "K M"]:
        return drop_channel(self.system, drop, positions, self.active) * jnp.sqrt(self.system.transmit_snr)

    def transmit(self, channel_at: beliefs.ChannelAt, positions: Float[Array, "..."]) -> tuple[Solution, Any]:
        """`evaluate` for any way in which a drop and positions make a channel, with the scheme's hint."""
        system, drop, shape = self.system, self.drop, jnp.shape(positions)

        def send(channel: Array, known: Array) -> tuple[Solution, Any]:
            sent = serve(self.beamformer, channel, known, self.goal, self.beamformer_key)
            return make_solution(self.goal, Placement(positions), sent, active=self.active), sent.hint

        def imagine(errors: beliefs.Errors) -> tuple[Solution, Any]:
            truth = beliefs.displaced_users(system, drop, errors)
            return send(*beliefs.true_and_known(system, channel_at, truth, drop, positions, errors))

        if not error_sources(system):
            channel = channel_at(drop, positions)
            return send(channel, channel)
        if self.imagination is None:
            errors, belief = beliefs.true_errors(system, drop, shape), beliefs.believed_drop(system, drop)
            return send(*beliefs.true_and_known(system, channel_at, drop, belief, positions, errors))
        draws = jax.vmap(imagine)(beliefs.imagined_errors(system, drop, shape, self.imagination, IMAGINED_DRAWS))
        first, hint = jax.tree.map(lambda leaf: leaf[0], draws)
        means = {name: getattr(draws[0], name).mean(axis=0) for name in ("rates", "sum_rate", "value", "power_w")}
        return first.replace_unchecked(feasible=draws[0].feasible.all(), **means), hint


def goal_of(system: System, objective: Any) -> Goal:
    """For checks, which need no budget."""
    return Goal(objective, system.target_rate, 1.0)
