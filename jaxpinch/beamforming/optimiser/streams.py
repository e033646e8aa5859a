"""The choice of all streams, as a `Program`.

The variables are a complex matrix X, an angle a and any that the scheme adds. The streams are X/(|X|·cosh a), so
every point keeps the budget, and scaling keeps the nulls that matter at a high SNR.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpinch.beamforming.scheme import Matrix, Transmission
from jaxpinch.engine.arithmetic import lowest, power_of
from jaxpinch.engine.records import static
from jaxpinch.engine.smoothing import Least, Outcome, Program, Vector
from jaxpinch.objectives.delivery import Others, arriving
from jaxpinch.objectives.goal import Goal

Streams = Complex[Array, "K streams"]


class Variables(NamedTuple):
    beams: Streams
    back_off: Float[Array, ""]
    own: Float[Array, " own"]

    @property
    def vector(self) -> Vector:
        return jnp.concatenate([self.beams.real.T.ravel(), self.beams.imag.T.ravel(), self.back_off[None], self.own])


class StreamProgram(Program):
    """`scheme` is an `Optimised`. Its rates hold on `channel`, in units where the noise and the budget are 1."""

    scheme: Any
    channel: Matrix
    known: Matrix
    goal: Goal
    num_streams: int = static()

    def variables(self, x: Vector) -> Variables:
        size = len(self.channel) * self.num_streams
        beams = jax.lax.complex(x[:size], x[size : 2 * size]).reshape(self.num_streams, -1).T
        return Variables(beams, x[2 * size], x[2 * size + 1 :])

    def send(self, x: Vector) -> Transmission:
        return self._send(x, lowest)[0]

    def _send(self, x: Vector, least: Least) -> tuple[Transmission, Float[Array, "M streams"]]:
        beams, back_off, own = self.variables(x)
        amplitude, beams = 1 / jnp.cosh(back_off), self.scheme.allowed(beams)
        streams = beams * (amplitude * jax.lax.rsqrt(power_of(beams).sum()))
        heard = power_of(arriving(self.channel, streams))
        rates = self.scheme.rates(heard, self.known, own, least)
        precoder, extra_streams = self.scheme.split(streams, len(rates))
        return Transmission(precoder, rates, amplitude**2, extra_streams=extra_streams), heard

    def evaluate(self, x: Vector, least: Least) -> Outcome:
        sent, heard = self._send(x, least)
        delivery = self.goal.delivery(sent.rates, sent.power, sent.precoder, sent.extra_streams)
        delivery = delivery._replace(least=least, copies=self.scheme.copies(len(sent.rates)))
        return self.goal.outcome(delivery, heard.sum(axis=1), sent.power * power_of(self.channel).sum(axis=0))

    def drift(self, x: Vector) -> Float[Array, ""]:
        return (power_of(self.variables(x).beams).sum() - 1) / 2

    def metric(self, x: Vector) -> Float[Array, "n n"]:
        variables = self.variables(x)
        blocks = covariances(self.receivers, self.sensitivities(variables))
        whole = jnp.eye(self.num_streams)[:, None, :, None] * (blocks + jnp.eye(len(self.channel)))[:, :, None]
        whole = whole.reshape(variables.beams.size, -1)
        real = jnp.block([[whole.real, -whole.imag], [whole.imag, whole.real]])
        return jax.scipy.linalg.block_diag(real, jnp.eye(1 + len(variables.own)))

    @property
    def receivers(self) -> Complex[Array, "K receivers"]:
        return all_receivers(self.channel, self.goal)

    def sensitivities(self, variables: Variables) -> Float[Array, "receivers streams"]:
        """One over the power that a change of each stream at each receiver must be compared with, for X of length 1.

        A user notices a change in its strongest stream against all that it hears, and in any other against the rest.
        """
        beams, power = self.scheme.allowed(variables.beams), jnp.cosh(variables.back_off) ** -2
        heard = power_of(arriving(self.receivers, beams)) * (power / power_of(beams).sum())
        is_user = (jnp.arange(len(heard)) < self.channel.shape[1])[:, None]
        is_signal = is_user & (jnp.arange(self.num_streams) == heard.argmax(axis=1, keepdims=True))
        signal = jnp.where(is_signal, heard, 0)
        return power / (1 + (heard - signal).sum(axis=1, keepdims=True) + signal)


def all_receivers(channel: Matrix, goal: Goal) -> Complex[Array, "K receivers"]:
    """The users and then the others, each in units of its own noise."""
    others = goal.others or Others({}, {})
    scaled = [gains * jnp.sqrt(goal.budget_w / others.noise_w[name]) for name, gains in sorted(others.channels.items())]
    return jnp.hstack([channel, *scaled])


def covariances(
    receivers: Complex[Array, "K receivers"], weights: Float[Array, "receivers streams"]
) -> Complex[Array, "streams K K"]:
    return (receivers.conj()[:, None] * receivers * weights.T[:, None, None]).sum(axis=-1)
