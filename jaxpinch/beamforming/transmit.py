"""Design on what is known, and deliver on the true channel. Every way of serving users goes through these two.

Each subcarrier counts its power and its noise in equal shares of the whole, and so has the same SNR.
"""

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import PRNGKeyArray, PyTree

from jaxpinch.channels import Knowledge
from jaxpinch.channels.gains import Channel, over_subcarriers
from jaxpinch.errors import InputError
from jaxpinch.objectives import Goal, Others, Rates, Scalar
from .band_targets import targets_over_band
from .scheme import Scheme
from .streams import Matrix, Streams, Transmission


def design(scheme: Scheme, knowledge: Knowledge, goal: Goal, key: PRNGKeyArray) -> Streams:
    """The result has a first axis of subcarriers, as the goal's `near` and `others` do."""
    known, own = knowledge.estimate.gains, dict[str, PyTree](near=goal.near, others=goal.others)
    is_library_code = isinstance(scheme, Scheme) and getattr(scheme.serve, "__func__", None) is Scheme.serve

    def on_one(known: Matrix, own: dict[str, PyTree], key: PRNGKeyArray) -> Streams:
        arguments = known, goal.replace_unchecked(**own), key
        return scheme.design(*arguments) if is_library_code else _by_serving(scheme, *arguments)

    if not is_library_code or (streams := scheme.over_band(known, goal, key)) is None:
        if len(known) > 1 and goal.objective.parts[0].saves_power and goal.near is None:
            own["target_rate"] = targets_over_band(scheme, known, goal, key)
        streams = over_subcarriers(
            on_one, known, own, jax.random.split(key, len(known)) if len(known) > 1 else key[None]
        )
    return streams.as_predicted() if knowledge.variance is None else streams


def deliver(scheme: Scheme, streams: Streams, channel: Channel, goal: Goal) -> Transmission:
    """Means over the subcarriers, with the objective's verdict. The beams and the hint keep their first axis."""

    def on_one(streams: Streams, gains: Matrix, others: Others | None) -> Transmission:
        sent, own = streams.delivered(gains, goal), goal.replace_unchecked(others=others)
        if sent.extra_streams is None and scheme.uses_optimiser(len(gains), goal):
            sent = sent._replace(extra_streams=streams.extra_streams)
        needs_verdict = goal.objective.reads_delivery or scheme.copies(len(sent.rates)) > 1
        return sent._replace(verdict=scheme.judge(sent, own)) if needs_verdict else sent

    sent, count = over_subcarriers(on_one, streams, channel.gains, goal.others), len(channel.gains)
    precoder, extra_streams = jax.tree.map(lambda beams: beams / count**0.5, (sent.precoder, sent.extra_streams))
    means = jax.tree.map(lambda values: values.mean(axis=0), (sent.rates, sent.power, sent.verdict, sent.estimate))
    (rates, power, verdict, estimate), progress = means, (jnp.max(sent.iterations), jnp.all(sent.converged))
    assignment = sent.assignment[0] if count == 1 and sent.assignment is not None else None
    return Transmission(precoder, rates, power, *progress, assignment, sent.hint, extra_streams, verdict, estimate)


def _by_serving(scheme: Scheme, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
    """A user's own `serve` designs and delivers in one, so it is asked again for any other channel."""
    sent, again = scheme.serve(known, known, goal, key), (scheme, known, goal, key)
    if not isinstance(sent, Transmission) or jnp.shape(sent.rates) != known.shape[-1:]:
        raise InputError(f"a scheme's serve must return a jaxpinch.Transmission with {known.shape[-1]} rates")
    beams = sent.precoder if sent.extra_streams is None else jnp.hstack([sent.precoder, sent.extra_streams])
    streams = Streams(beams, sent.rates, sent.power, Partial(_rates_on, *again), sent.iterations, sent.converged)
    estimate_on = None if sent.estimate is None else Partial(_estimate_on, *again)
    return streams._replace(
        warm_start=sent.hint, assignment=sent.assignment, estimate=sent.estimate, estimate_on=estimate_on
    )


def _rates_on(scheme: Scheme, known: Matrix, goal: Goal, key: PRNGKeyArray, channel: Matrix) -> Rates:
    return scheme.serve(channel, known, goal, key).rates


def _estimate_on(scheme: Scheme, known: Matrix, goal: Goal, key: PRNGKeyArray, channel: Matrix) -> Scalar:
    return jnp.asarray(scheme.serve(channel, known, goal, key).estimate)
