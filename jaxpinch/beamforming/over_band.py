"""Any scheme on each subcarrier of a band. Each has an equal share of the power and of the noise, so the same SNR."""

from typing import Any

import jax
from jaxtyping import Array, Bool, Complex, PRNGKeyArray

from jaxpinch.beamforming.band_targets import targets_over_band
from jaxpinch.beamforming.scheme import Matrix, Scheme, Transmission
from jaxpinch.beamforming.serving import serve
from jaxpinch.objectives.goal import Goal


class OverBand(Scheme):
    inner: Any

    def serve(
        self, channel: Complex[Array, "F K M"], known: Complex[Array, "F K M"], goal: Goal, key: PRNGKeyArray
    ) -> Transmission:
        is_known = channel is known

        def on_one(channel: Matrix, known: Matrix, own: dict[str, Any], key: PRNGKeyArray) -> Transmission:
            return serve(self.inner, channel, channel if is_known else known, goal.replace_unchecked(**own), key)

        own = {"near": goal.near, "others": goal.others}
        if goal.objective.parts[0].saves_power and goal.near is None:
            own["target_rate"] = targets_over_band(self.inner, known, goal, key)
        sent: Any = jax.vmap(on_one)(channel, known, own, jax.random.split(key, len(channel)))
        shared = jax.tree.map(lambda beams: beams / len(channel) ** 0.5, (sent.precoder, sent.extra_streams))
        means = jax.tree.map(lambda values: values.mean(axis=0), (sent.rates, sent.power, sent.verdict, sent.estimate))
        (precoder, extra_streams), (rates, power, verdict, estimate) = shared, means
        progress = (sent.iterations.max(), sent.converged.all())
        return Transmission(precoder, rates, power, *progress, None, sent.hint, extra_streams, verdict, estimate)

    def is_sound(self, sent: Transmission) -> Bool[Array, ""] | bool:
        return self.inner.is_sound(sent)
