"""What a scheme designs, and what that comes to on the true channel. The noise and the budget are 1."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from jaxpinch.objectives import Goal, Rates, Scalar, Verdict, WarmStart

Matrix = Complex[Array, "K M"]
AllBeams = Complex[Array, "K streams"]


class Transmission(NamedTuple):
    """What a `Scheme` does in one drop, in units where the noise and the budget are 1.

    Attributes:
        precoder: Each user's beam times the root of its power, (K, M).
        rates: In bit/s/Hz, (M,).
        power: The share of the budget that is spent.
        iterations: Those of its power control.
        converged: Whether they met their test rather than a limit.
        assignment: Each user's waveguide, if it has one.
        hint: Comes back as `goal.near` when a search asks about a channel close by.
        extra_streams: Beams that belong to no one user, (K, S), or None.
        verdict: The library fills in the objective's value here, if it needs more than the rates and the power.
        estimate: From a scheme that was given `goal.near`, a rank to use in place of the merit.
    """

    precoder: Complex[Array, "*band K M"]
    rates: Float[Array, " M"]
    power: Float[Array, ""]
    iterations: int | Int[Array, ""] = 0
    converged: bool | Bool[Array, ""] = True
    assignment: Int[Array, " M"] | None = None
    hint: PyTree = None
    extra_streams: Complex[Array, "*band K S"] | None = None
    verdict: Verdict | None = None
    estimate: Float[Array, ""] | None = None


class Streams(NamedTuple):
    """A design for one subcarrier. Each beam carries the root of its power. User m owns beam m, and nobody the rest.

    A user with several antennas owns as many beams, along a last axis.

    `rates` and `estimate` are predictions, for the channel that is known. On any other, `rates_on` and `estimate_on`
    give them. Those are pytrees, and None where the predictions hold.
    """

    beams: AllBeams
    rates: Rates
    power: Scalar
    rates_on: Callable[[Matrix], Rates] | None = None
    iterations: int | Int[Array, ""] = 0
    converged: bool | Bool[Array, ""] = True
    warm_start: WarmStart | None = None
    assignment: Int[Array, " M"] | None = None
    estimate: Scalar | None = None
    estimate_on: Callable[[Matrix], Scalar] | None = None

    @property
    def precoder(self) -> Matrix:
        return self.beams[:, : len(self.rates)]

    @property
    def extra_streams(self) -> Complex[Array, "K S"]:
        return self.beams[:, len(self.rates) :]

    def as_predicted(self) -> "Streams":
        return self._replace(rates_on=None, estimate_on=None)

    def for_a_share(self, airtime: float) -> "Streams":
        """If they are sent for only this share of the time."""
        if airtime == 1:
            return self
        return self._replace(
            rates=airtime * self.rates,
            rates_on=self.rates_on and Partial(_times, jnp.full_like(self.power, airtime, float), self.rates_on),
        )

    def delivered(self, channel: Matrix, goal: Goal) -> Transmission:
        rates = self.rates
        if self.rates_on is not None:  # A design that has failed stays so.
            rates = jnp.where(jnp.isnan(rates), jnp.nan, self.rates_on(channel))
        return Transmission(
            self.precoder,
            rates,
            jnp.asarray(self.power, float),
            jnp.asarray(self.iterations, jnp.int32),
            jnp.asarray(self.converged),
            self.assignment,
            self.warm_start,
            self.extra_streams if self.extra_streams.size or goal.objective.reads_delivery else None,
            estimate=self.estimate if self.estimate_on is None else self.estimate_on(channel),
        )


def _times(airtime: Scalar, rates_on: Callable[[Matrix], Rates], channel: Matrix) -> Rates:
    return airtime * rates_on(channel)
