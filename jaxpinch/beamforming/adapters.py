"""A beamformer as a scheme."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxpinch.beamforming.result import Beamformer, beamform
from jaxpinch.beamforming.scheme import FixedBeams, Matrix, Scheme, Transmission
from jaxpinch.engine.arithmetic import power_of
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
    """For one that keeps the budget by construction. A search then never forms the precoder."""

    def is_sound(self, sent: Transmission) -> Bool[Array, ""]:
        return jnp.isfinite(sent.rates).all()


class OwnBeams(Scheme):
    """The precoder's directions, with powers that serve the objective."""

    wraps_beamformer = True

    beamformer: Beamformer

    def serve(self, channel: Matrix, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Transmission:
        directions = beamform(self.beamformer, known, goal.target_rate, key).precoder
        sent = FixedBeams(directions).serve(channel, known, goal, key)
        return sent._replace(rates=jnp.where(jnp.isfinite(directions).all(), sent.rates, jnp.nan))


class WithoutTarget(Scheme):
    wraps_beamformer = True

    inner: Scheme

    def serve(self, channel: Matrix, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Transmission:
        return self.inner.serve(channel, known, goal.replace_unchecked(target_rate=0.0), key)
