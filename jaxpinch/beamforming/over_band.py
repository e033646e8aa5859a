"""Any scheme on each subcarrier of a band. Each has an equal share of the power and of the noise, so the same SNR."""

from typing import Any

import jax
from jaxtyping import Array, Bool, Complex, PRNGKeyArray

from jaxpinch.beamforming.scheme import Matrix, Scheme, Transmission
from jaxpinch.beamforming.serving import serve
from jaxpinch.objectives.goal import Goal


class OverBand(Scheme):
    inner: Any

    def serve(
        self, channel: Complex[Array, "F K M"], known: Complex[Array, "F K M"], goal: Goal, key: PRNGKeyArray
    ) -> Transmission:
        is_known = channel is known

        def on_one(channel: Matrix, known: Matrix, near: Any, key: PRNGKeyArray) -> Transmission:
            return serve(self.inner, channel, channel if is_known else known, goal.replace_unchecked(near=near), key)

        sent: Any = jax.vmap(on_one)(channel, known, goal.near, jax.random.split(key, len(channel)))
        means = (sent.precoder / len(channel) ** 0.5, sent.rates.mean(axis=0), sent.power.mean())
        return Transmission(*means, sent.iterations.max(), sent.converged.all(), hint=sent.hint)

    def is_sound(self, sent: Transmission) -> Bool[Array, ""] | bool:
        return self.inner.is_sound(sent)
