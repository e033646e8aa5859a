"""The one door from a channel to a transmission, for every beamformer, scheme and objective."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxpinch.beamforming.best_linear import BestLinear
from jaxpinch.beamforming.linear import MRC, RZF, ZF, RandomBeams
from jaxpinch.beamforming.noma import NOMA
from jaxpinch.beamforming.result import beamform
from jaxpinch.beamforming.scheme import FixedBeams, Matrix, Scheme, Transmission
from jaxpinch.beamforming.time_sharing import TimeSharing
from jaxpinch.beamforming.uplink import UplinkMMSE, UplinkSIC
from jaxpinch.beamforming.waveguide_division import WaveguideDivision
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import checks
from jaxpinch.engine.arithmetic import power_of
from jaxpinch.engine.plugins import Opaque, as_pytree, resolve
from jaxpinch.errors import InputError
from jaxpinch.radio.objectives import Goal
from jaxpinch.radio.rates import rate, sinr

BEAMFORMERS = {
    "wmmse": WMMSE,
    "zf": ZF,
    "rzf": RZF,
    "mrc": MRC,
    "random": RandomBeams,
    "noma": NOMA,
    "time-sharing": TimeSharing,
    "waveguide-division": WaveguideDivision,
    "uplink-mmse": UplinkMMSE,
    "uplink-sic": UplinkSIC,
}
_WITH_DEFAULTS = {name: functools.cache(kind) for name, kind in BEAMFORMERS.items()}


def resolve_beamformer(beamformer: Any) -> Any:
    return as_pytree(resolve("beamformer", beamformer, _WITH_DEFAULTS))


def check_serving(beamformer: Any, goal: Goal, num_waveguides: int, num_users: int) -> None:
    """Refuse a combination that makes no sense, before any work."""
    goal.objective.check(num_users, goal.target_rate)
    if isinstance(scheme := _unwrapped(beamformer), Scheme):
        scheme.check(num_waveguides, num_users, goal)
    elif _optimises(beamformer) and not keeps_own_powers(beamformer, goal):
        if not beamformer.qos and goal.objective.power_rule == "least":
            raise InputError("'min-power' is the least power for the target, so it cannot go with WMMSE(qos=False)")
        for name in ("tolerance", "max_iterations"):
            checks.warn_if_set(beamformer, name, "here, as it belongs to the iteration for the plain sum rate")


def keeps_own_powers(beamformer: Any, goal: Goal) -> bool:
    """Whether the beamformer's precoder is sent as it is."""
    if isinstance(_unwrapped(beamformer), Scheme):
        return False
    return goal.stated is None or (isinstance(beamformer, WMMSE) and goal.stated.is_plain_sum_rate)


def serve(beamformer: Any, channel: Matrix, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Transmission:
    """Design on `known`, and deliver on `channel`. With perfect knowledge, pass one array for both."""
    if keeps_own_powers(beamformer, goal):
        precoder, iterations, converged, delivered = beamform(beamformer, known, goal.target_rate, key)
        rates = rate(delivered if channel is known else sinr(channel, precoder))
        return Transmission(precoder, rates, power_of(precoder).sum(), iterations, converged)
    if isinstance(beamformer, WMMSE) and not beamformer.qos:
        goal = goal.replace_unchecked(target_rate=0.0)
    scheme = _unwrapped(beamformer)
    if _optimises(beamformer):
        scheme = BestLinear()
    elif not isinstance(scheme, Scheme):
        scheme = FixedBeams(beamform(beamformer, known, goal.target_rate, key).precoder)
    sent = scheme.serve(channel, known, goal, key)
    if not isinstance(sent, Transmission) or jnp.shape(sent.rates) != channel.shape[1:]:
        raise InputError(f"a scheme's serve must return a jaxpinch.Transmission with {channel.shape[1]} rates")
    return sent._replace(
        power=jnp.asarray(sent.power, float),
        iterations=jnp.asarray(sent.iterations, jnp.int32),
        converged=jnp.asarray(sent.converged),
    )


def _optimises(beamformer: Any) -> bool:
    """WMMSE that is free to run to its end stands for the best linear downlink, whatever the objective."""
    return isinstance(beamformer, WMMSE) and beamformer.iterations is None and beamformer.rule == "exact"


def _unwrapped(beamformer: Any) -> Any:
    return beamformer.target if isinstance(beamformer, Opaque) else beamformer
