"""Ways of serving users by name, their checks, and the call that all of them go through."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from jaxpinch.beamforming.adapters import runs_to_its_end, scheme_for
from jaxpinch.beamforming.linear import MRC, RZF, ZF, RandomBeams
from jaxpinch.beamforming.multicast import Multicast
from jaxpinch.beamforming.noma import NOMA
from jaxpinch.beamforming.rate_splitting import RateSplitting
from jaxpinch.beamforming.result import Beamformer
from jaxpinch.beamforming.scheme import Scheme, Transmission
from jaxpinch.beamforming.time_sharing import TimeSharing
from jaxpinch.beamforming.uplink import UplinkMMSE, UplinkSIC
from jaxpinch.beamforming.waveguide_division import WaveguideDivision
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import checks
from jaxpinch.engine.plugins import as_pytree, resolve
from jaxpinch.errors import InputError, warn
from jaxpinch.objectives.goal import Goal

DEFAULT_BEAMFORMER = "wmmse"
BEAMFORMERS = {
    "wmmse": WMMSE,
    "zf": ZF,
    "rzf": RZF,
    "mrc": MRC,
    "random": RandomBeams,
    "noma": NOMA,
    "multicast": Multicast,
    "rate-splitting": RateSplitting,
    "time-sharing": TimeSharing,
    "waveguide-division": WaveguideDivision,
    "uplink-mmse": UplinkMMSE,
    "uplink-sic": UplinkSIC,
}
_WITH_DEFAULTS = {name: functools.cache(kind) for name, kind in BEAMFORMERS.items()}


def resolve_beamformer(beamformer: str | Beamformer) -> Any:
    return as_pytree(resolve("beamformer", beamformer, _WITH_DEFAULTS))


def check_serving(beamformer: Any, goal: Goal, num_waveguides: int, num_users: int) -> None:
    """Refuse a combination that makes no sense, before any work."""
    goal.check(num_users)
    scheme = scheme_for(beamformer, goal.stated, goal.target_rate)
    scheme.check(num_waveguides, num_users, goal)
    if runs_to_its_end(beamformer) and not scheme.keeps_own_powers:
        if not beamformer.qos and goal.objective.power_rule == "least":
            raise InputError("'min-power' is the least power for the target, so it cannot go with WMMSE(qos=False)")
        for name in ("tolerance", "max_iterations"):
            checks.warn_if_set(beamformer, name, "here, as it belongs to the iteration for the plain sum rate")


def check_unused(beamformer: Any, sender: str) -> None:
    """For a method that does its own transmission. Only the default beamformer shows that none was chosen."""
    if not scheme_for(beamformer, None).wraps_beamformer:
        raise InputError(f"{sender} does its own transmission, so it cannot go with {beamformer!r}")
    if not checks.is_traced(beamformer) and beamformer != resolve_beamformer(DEFAULT_BEAMFORMER):
        warn(f"{sender} does its own transmission, so it ignores the beamformer {beamformer!r}")


def serve(
    scheme: Scheme,
    channel: Complex[Array, "*band K M"],
    known: Complex[Array, "*band K M"],
    goal: Goal,
    key: PRNGKeyArray,
) -> Transmission:
    """Design on `known`, and deliver on `channel`. With perfect knowledge, pass one array for both."""
    sent = scheme.serve(channel, known, goal, key)
    if not isinstance(sent, Transmission) or jnp.shape(sent.rates) != channel.shape[-1:]:
        raise InputError(f"a scheme's serve must return a jaxpinch.Transmission with {channel.shape[-1]} rates")
    if sent.verdict is None and (goal.objective.reads_delivery or scheme.copies(len(sent.rates)) > 1):
        sent = sent._replace(verdict=scheme.judge(sent, goal))
    return sent._replace(
        power=jnp.asarray(sent.power, float),
        iterations=jnp.asarray(sent.iterations, jnp.int32),
        converged=jnp.asarray(sent.converged),
    )
