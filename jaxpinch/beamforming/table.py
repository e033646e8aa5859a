"""The one table that chooses the solver for a beamformer and an objective."""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, PRNGKeyArray

from jaxpinch.channels import rate, sinr
from jaxpinch.engine import power_of, unwrapped
from jaxpinch.errors import InputError
from jaxpinch.objectives import Goal, Objective, Rates
from jaxpinch.scene import System, is_pooled
from .linear import Beamformer, Beamforming, beamform, traits_of
from .optimiser.scheme import KeptBeams, Optimised
from .pooled import Pooled
from .scheme import FixedBeams, Scheme, of_unit_length
from .streams import Matrix, Streams, Transmission
from .uplink import BestLinear
from .user_arrays.schemes import for_user_arrays
from .wmmse import WMMSE


class OwnPowers(Scheme):
    """The precoder is sent as it is."""

    wraps_beamformer = keeps_own_powers = True

    beamformer: Beamformer

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        found = beamform(self.beamformer, known, goal.target_rate, key)
        return _as_it_is(found, rate(cast(Array, found.sinr)))


class OnBudget(OwnPowers):
    """For WMMSE, which keeps the budget by construction and knows its rates. A search then never forms the precoder."""

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        found, rates = cast(WMMSE, self.beamformer)._with_rates(known, goal.target_rate)
        # In float32, rounding the precoder changes what it delivers.
        is_sure = rates is not None and known.dtype == jnp.complex128
        return _as_it_is(found, cast(Array, rates) if is_sure else _linear_rates(found.precoder, known))

    def is_sound(self, sent: Transmission) -> Bool[Array, ""]:
        return jnp.isfinite(sent.rates).all()


def _as_it_is(found: Beamforming, rates: Rates) -> Streams:
    precoder, iterations, converged, _ = found
    return Streams(precoder, rates, power_of(precoder).sum(), Partial(_linear_rates, precoder), iterations, converged)


def _linear_rates(precoder: Matrix, channel: Matrix) -> Rates:
    return rate(sinr(channel, precoder))


class OwnBeams(Scheme):
    """The precoder's directions, with powers that serve the objective."""

    wraps_beamformer = True

    beamformer: Beamformer

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        directions = beamform(self.beamformer, known, goal.target_rate, key).precoder
        streams = self.keeping(directions, known).design(known, goal, key)
        return streams._replace(rates=jnp.where(jnp.isfinite(directions).all(), streams.rates, jnp.nan))

    def keeping(self, directions: Matrix, known: Matrix) -> Scheme:
        return FixedBeams(directions)


class OwnBeamsOptimised(OwnBeams):
    """The same, where the optimiser chooses the powers and any extra streams."""

    def keeping(self, directions: Matrix, known: Matrix) -> Scheme:
        return KeptBeams(of_unit_length(FixedBeams(directions).beams(known)))


class WithoutTarget(Scheme):
    wraps_beamformer = True

    inner: Scheme

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        return self.inner.design(known, goal.replace_unchecked(target_rate=0.0), key)


SOLVERS: dict[str, tuple[type[Scheme], ...]] = {
    # By the objective: for a beamformer that only gives beams, one that selects users, and one that also converges.
    "none": (OwnPowers, OnBudget, OnBudget),
    "sum rate": (OwnBeams, OnBudget, OnBudget),
    "rates and power": (OwnBeams, OwnBeams, BestLinear),
    "limits or other receivers": (OwnBeamsOptimised, OwnBeamsOptimised, Optimised),
}


def scheme_in(system: System, beamformer: Beamformer, objective: Objective | None) -> Scheme:
    """The one door at which a beamformer and an objective become a scheme."""
    if system.antennas_per_user > 1:
        if is_pooled(system):
            raise InputError("a pooled band cannot go with antennas_per_user above 1")
        return for_user_arrays(beamformer)
    if not is_pooled(system):
        return scheme_for(beamformer, objective)
    if isinstance(unwrapped(beamformer), Scheme):
        raise InputError(f"a pooled band needs a linear downlink, not {type(unwrapped(beamformer)).__name__}")
    return Pooled(beamformer)


def scheme_for(beamformer: Beamformer, objective: Objective | None) -> Scheme:
    """For users of one antenna, on one subcarrier."""
    if isinstance(unwrapped(beamformer), Scheme):
        return cast(Scheme, beamformer)
    traits = traits_of(beamformer)
    kind: Callable[..., Scheme] = SOLVERS[_asked_by(objective)][(traits.beams == "select") + traits.converges]
    if kind is OnBudget and type(beamformer) is not WMMSE:  # A subclass may answer in its own way.
        kind = OwnPowers
    scheme = kind() if kind in (BestLinear, Optimised) else kind(beamformer)
    drops_target = traits.beams == "select" and not traits.holds_target and not scheme.keeps_own_powers
    return WithoutTarget(scheme) if drops_target else scheme


def _asked_by(objective: Objective | None) -> str:
    if objective is None:
        return "none"
    if objective.reads_delivery:
        return "limits or other receivers"
    return "sum rate" if objective.is_plain_sum_rate else "rates and power"
