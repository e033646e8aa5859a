"""Serve users whose channel is uncertain: on the truth, or on errors that a method simulates."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpinch.beamforming.scheme import Scheme
from jaxpinch.beamforming.streams import Streams, Transmission
from jaxpinch.beamforming.transmit import deliver, design
from jaxpinch.channels import Knowledge, Surroundings, beliefs, meets_target
from jaxpinch.channels.gains import Channel, as_users_see, with_first_axis
from jaxpinch.engine import Stream, loops, power_of, reciprocal
from jaxpinch.objectives import Goal, Others, WarmStart
from jaxpinch.objectives.shortfall import INFEASIBLE_MERIT
from jaxpinch.scene import Drops, System, pilots_of
from .solution import Placement, Solution, make_solution, only_if

IMAGINED_DRAWS = 16
SHORTFALL_WEIGHT = 10.0
"""What a bit/s/Hz below the target costs in the objective's score, as in the paper's reward."""
SOMETIMES_SHORT_MERIT = -1e20
DRAWS_IN_OUTAGE = 8
MARGINS = (1e-3, 32.0)
"""In bit/s/Hz above the target."""
BISECTIONS = 8


class Sender(NamedTuple):
    """A way of serving users, from antennas that were sent to `positions`."""

    system: System
    scheme: Scheme
    goal: Goal
    key: PRNGKeyArray
    channel_at: beliefs.ChannelAt
    positions: Float[Array, "..."]
    radiating: dict[str, Array | None]
    airtime: float

    def among_others(self, drop: Drops, positions: Float[Array, "..."]) -> "Sender":
        """With the other receivers in its goal, if the objective reads them. The antennas are at `positions`."""
        if not self.goal.objective.reads_streams:
            return self
        scene = Surroundings(self.system, drop, lambda one: self.channel_at(self.system, one, positions))
        groups = drop.others or ()
        channels, noise_w = ({name: read(name) for name in groups} for read in (scene.channel, scene.noise_w))
        others = Others(channels, noise_w, self.goal.objective.measure(scene))
        return self._replace(
            goal=self.goal.replace_unchecked(others=others if self.system.band else with_first_axis(others))
        )

    def design(self, knowledge: Knowledge, margin: Float[Array, ""] | float = 0.0) -> Streams:
        goal = self.goal.replace_unchecked(target_rate=(self.goal.target_rate + margin) / self.airtime)
        return design(self.scheme, knowledge, goal, self.key).for_a_share(self.airtime)

    def deliver(self, streams: Streams, channel: Channel) -> Transmission:
        return deliver(self.scheme, streams, channel, self.goal)

    def solution(self, sent: Transmission, converged: Bool[Array, ""] | bool = True) -> Solution:
        precoder, extra_streams = as_users_see(self.system, (sent.precoder, sent.extra_streams))
        sent = sent._replace(precoder=precoder, extra_streams=extra_streams)
        solution = make_solution(self.goal, Placement(self.positions, 0, converged), sent, **self.radiating)
        return only_if(self.scheme.is_sound(sent), solution)


def on_the_truth(sender: Sender, drop: Drops) -> tuple[Solution, WarmStart | None]:
    system, positions = sender.system, sender.positions
    errors, belief = beliefs.true_errors(system, drop, jnp.shape(positions)), beliefs.believed_drop(system, drop)
    positions = beliefs.displaced_antennas(system, positions, errors)
    channel, knowledge = beliefs.true_and_known(system, sender.channel_at, drop, belief, positions, errors)
    sender = sender.among_others(drop, positions)
    margin, is_enough = _least_margin(sender, belief, positions, knowledge)
    sent = sender.deliver(sender.design(knowledge, margin), channel)
    return sender.solution(sent, is_enough), sent.hint


def as_imagined(sender: Sender, belief: Drops, key: PRNGKeyArray) -> tuple[Solution, WarmStart | None]:
    """Means over simulated errors. It is feasible if all draws are, or if the stated outage is kept."""
    system, positions, goal = sender.system, sender.positions, sender.goal
    believed = beliefs.knowledge_of(system, sender.channel_at(system, belief, positions))
    margin, is_enough = _least_margin(sender.among_others(belief, positions), belief, positions, believed)

    def imagine(errors: beliefs.Errors) -> tuple[Solution, WarmStart | None, Bool[Array, ""], Array | None]:
        truth = beliefs.possible_truth(system, belief, errors)
        ended = beliefs.displaced_antennas(system, positions, errors)
        channel, knowledge = beliefs.true_and_known(system, sender.channel_at, truth, belief, ended, errors)
        displaced = sender.among_others(belief, ended)
        streams = displaced.design(knowledge, margin)
        sent, hoped = displaced.deliver(streams, channel), displaced.deliver(streams.as_predicted(), channel)
        is_met = meets_target(hoped.rates, goal.target_rate) & (hoped.verdict is None or hoped.verdict.excess == 0)
        return sender.solution(sent), sent.hint, is_met, sent.estimate

    errors = beliefs.imagined_errors(system, belief, jnp.shape(positions), key, IMAGINED_DRAWS)
    draws, hints, is_believed_met, estimates = jax.vmap(imagine)(errors)
    first, hint = jax.tree.map(lambda leaf: leaf[0], (draws, hints))
    averaged = {name: getattr(draws, name) for name in ("rates", "sum_rate", "value", "power_w", "metrics", "excess")}
    means = jax.tree.map(lambda values: values.mean(axis=0), averaged)
    out_of_reach, feasible = (~is_believed_met).mean(dtype=float), draws.feasible.all()
    if (max_outage := _max_outage(system)) is not None:
        feasible = is_enough & (out_of_reach <= max_outage)
    shortfall = jnp.maximum(goal.target_rate - draws.rates, 0).sum(axis=1).mean()
    merit = _merit(goal, means["value"], feasible, out_of_reach, shortfall) if estimates is None else estimates.mean()
    return first.replace_unchecked(feasible=feasible, merit=merit, **means), hint


def _merit(goal: Goal, value: Array, feasible: Array, out_of_reach: Array, shortfall: Array) -> Float[Array, ""]:
    """Feasible ranks first. Next is what only the errors make short, and last what is short even as it is believed.

    Users who are held at the target fall short in half of the draws wherever the antennas are, so the middle class
    must rank by the objective too.
    """
    score = jnp.nan_to_num(goal.objective.score(value), nan=-1e9).clip(-1e9, 1e9)
    sometimes_short = SOMETIMES_SHORT_MERIT * jnp.exp(-jnp.arcsinh(score - SHORTFALL_WEIGHT * shortfall))
    short = INFEASIBLE_MERIT * (2 + IMAGINED_DRAWS * out_of_reach + jnp.tanh(shortfall / 100))
    return jnp.where(
        feasible, goal.objective.merit(value, feasible, shortfall), jnp.where(out_of_reach, short, sometimes_short)
    )


def _max_outage(system: System) -> float | None:
    return None if system.uncertainty is None else system.uncertainty.max_outage


def outage_draws(system: System) -> int:
    """How many channels are tried to find a margin."""
    max_outage = _max_outage(system)
    return 0 if max_outage is None else math.ceil(DRAWS_IN_OUTAGE / max_outage) - 1


def _least_margin(
    sender: Sender, belief: Drops, positions: Float[Array, "..."], knowledge: Knowledge
) -> tuple[Float[Array, ""] | float, Bool[Array, ""] | bool]:
    """How far above the target to aim for the stated outage, and whether that is enough.

    The truth is one more draw like the D that are tried. So a margin at which fewer than k of those fail leaves it a
    chance of k/(D + 1) at most.
    """
    if not outage_draws(sender.system):
        return 0.0, True
    channels = _possible_channels(sender, belief, positions, knowledge.estimate)
    channels, knowledge = jax.lax.stop_gradient((channels, knowledge))
    fixed = sender._replace(scheme=jax.lax.stop_gradient(sender.scheme), goal=jax.lax.stop_gradient(sender.goal))

    def trial(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, high, best = state
        margin = jnp.where(index == 0, 0, jnp.sqrt(low * high))
        streams = fixed.design(knowledge, margin)
        rates = jax.vmap(lambda channel: fixed.deliver(streams, channel).rates)(channels)
        is_enough = (~meets_target(rates, fixed.goal.target_rate)).sum() < DRAWS_IN_OUTAGE
        goes_lower = is_enough | ~meets_target(streams.rates.mean(axis=0), fixed.goal.target_rate + margin)
        low, high = jnp.where(goes_lower | (index == 0), low, margin), jnp.where(goes_lower & (index > 0), margin, high)
        return low, high, jnp.where(is_enough, jnp.minimum(best, margin), best)

    best = loops.fori_loop(0, 1 + BISECTIONS, trial, (*jnp.array(MARGINS), jnp.array(jnp.inf)))[2]
    return jnp.where(best < jnp.inf, best, 0), best < jnp.inf


def _possible_channels(sender: Sender, belief: Drops, positions: Array, known: Channel) -> Channel:
    """Independent draws of what the true channel may be, given what the transmitter knows, along a first axis."""
    system, believed = sender.system, sender.channel_at(sender.system, belief, positions).gains
    known_error = known.gains * believed.conj() * reciprocal(power_of(believed)) + (believed == 0)

    def draw(key: PRNGKeyArray) -> Channel:
        errors = beliefs.drawn_errors(system, belief, (), key)
        truth = beliefs.possible_truth(system, belief, errors)
        if pilots_of(system):  # The error of another round of pilots is one that this round could have made.
            channel, other = beliefs.true_and_known(system, sender.channel_at, truth, belief, positions, errors)
            return Channel(known.gains + channel.gains - other.estimate.gains)
        channel = sender.channel_at(system, truth, positions)
        return Channel(channel.gains * known_error / beliefs.estimation_factor(system, errors))

    return jax.vmap(draw)(jax.random.split(Stream.OUTAGE.of(sender.key), outage_draws(system)))
