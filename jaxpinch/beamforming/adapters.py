"""A beamformer as a scheme."""

from typing import Any, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxpinch.beamforming.best_linear import BestLinear
from jaxpinch.beamforming.optimiser.scheme import KeptBeams, Optimised
from jaxpinch.beamforming.result import Beamformer, beamform
from jaxpinch.beamforming.scheme import FixedBeams, Matrix, Scheme, Transmission, of_unit_length
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine.arithmetic import power_of
from jaxpinch.engine.plugins import unwrapped
from jaxpinch.objectives.base import Objective
from jaxpinch.objectives.goal import Goal
from jaxpinch.radio.rates import rate, sinr


class OwnPowers(Scheme):
    """The precoder is sent as it is."""

    wraps_beamformer = keeps_own_powers = True

    beamformer: Beamformer

    def serve(self, channel: Matrix, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Transmission:
        precoder, iterations, converged, delivered = beamform(self.beamformer, known, goal.target_rate, key)
        rates = rate(delivered if channel is known else sinr(channel, precoder))
        return Transmission(precoder, rates, power_of(precoder).sum(), iterations, converged)


class OnBudget(OwnPowers):
    """For WMMSE, which keeps the budget by construction and knows its rates. A search then never forms the precoder."""

    def serve(self, channel: Matrix, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Transmission:
        (precoder, iterations, converged, _), rates = cast(WMMSE, self.beamformer)._with_rates(known, goal.target_rate)
        # In float32, rounding the precoder changes what it delivers.
        if rates is None or channel is not known or channel.dtype != jnp.complex128:
            rates = rate(sinr(channel, precoder))
        return Transmission(precoder, rates, power_of(precoder).sum(), jnp.int32(iterations), jnp.asarray(converged))

    def is_sound(self, sent: Transmission) -> Bool[Array, ""]:
        return jnp.isfinite(sent.rates).all()


class OwnBeams(Scheme):
    """The precoder's directions, with powers that serve the objective."""

    wraps_beamformer = True

    beamformer: Beamformer

    def serve(self, channel: Matrix, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Transmission:
        directions = beamform(self.beamformer, known, goal.target_rate, key).precoder
        scheme: Scheme = FixedBeams(directions)
        if goal.objective.reads_delivery:
            scheme = KeptBeams(of_unit_length(scheme.beams(known)))
        sent = scheme.serve(channel, known, goal, key)
        return sent._replace(rates=jnp.where(jnp.isfinite(directions).all(), sent.rates, jnp.nan))


class WithoutTarget(Scheme):
    wraps_beamformer = True

    inner: Scheme

    def serve(self, channel: Matrix, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Transmission:
        return self.inner.serve(channel, known, goal.replace_unchecked(target_rate=0.0), key)


def scheme_for(beamformer: Any, objective: Objective | None, target_rate: Any = 0.0) -> Scheme:
    """The one door at which a beamformer and an objective become a scheme."""
    if isinstance(unwrapped(beamformer), Scheme):
        return beamformer
    if not isinstance(beamformer, WMMSE):
        return OwnPowers(beamformer) if objective is None else OwnBeams(beamformer)
    goal = Goal(objective, target_rate if beamformer.qos else 0.0, 1.0)
    if goal.objective.is_plain_sum_rate and not goal.needs_optimiser:
        return (OnBudget if type(beamformer) is WMMSE else OwnPowers)(beamformer)
    scheme: Scheme = Optimised() if goal.needs_optimiser else BestLinear()
    scheme = scheme if runs_to_its_end(beamformer) else OwnBeams(beamformer)
    return scheme if beamformer.qos else WithoutTarget(scheme)


def runs_to_its_end(beamformer: Any) -> bool:
    """Such a WMMSE stands for the best linear downlink, whatever the objective."""
    return isinstance(beamformer, WMMSE) and beamformer.iterations is None and beamformer.rule == "exact"
