"""The one door at which a beamformer and an objective become a scheme."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from jaxpinch.beamforming.adapters import OnBudget, OwnBeams, OwnPowers, WithoutTarget
from jaxpinch.beamforming.best_linear import BestLinear
from jaxpinch.beamforming.linear import MRC, RZF, ZF, RandomBeams
from jaxpinch.beamforming.noma import NOMA
from jaxpinch.beamforming.result import Beamformer
from jaxpinch.beamforming.scheme import Scheme, Transmission
from jaxpinch.beamforming.time_sharing import TimeSharing
from jaxpinch.beamforming.uplink import UplinkMMSE, UplinkSIC
from jaxpinch.beamforming.waveguide_division import WaveguideDivision
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import checks
from jaxpinch.engine.plugins import as_pytree, resolve, unwrapped
from jaxpinch.errors import InputError, warn
from jaxpinch.objectives.base import Objective
from jaxpinch.objectives.goal import Goal

DEFAULT_BEAMFORMER = "wmmse"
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


def resolve_beamformer(beamformer: str | Beamformer) -> Any:
    return as_pytree(resolve("beamformer", beamformer, _WITH_DEFAULTS))


def scheme_for(beamformer: Any, objective: Objective | None) -> Scheme:
    if isinstance(unwrapped(beamformer), Scheme):
        return beamformer
    if not isinstance(beamformer, WMMSE):
        return OwnPowers(beamformer) if objective is None else OwnBeams(beamformer)
    if objective is None or objective.is_plain_sum_rate:
        return (OnBudget if type(beamformer) is WMMSE else OwnPowers)(beamformer)
    scheme = BestLinear() if _runs_to_its_end(beamformer) else OwnBeams(beamformer)
    return scheme if beamformer.qos else WithoutTarget(scheme)


def check_serving(beamformer: Any, goal: Goal, num_waveguides: int, num_users: int) -> None:
    """Refuse a combination that makes no sense, before any work."""
    goal.objective.check(num_users, goal.target_rate)
    scheme = scheme_for(beamformer, goal.stated)
    scheme.check(num_waveguides, num_users, goal)
    if _runs_to_its_end(beamformer) and not scheme.keeps_own_powers:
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
    return sent._replace(
        power=jnp.asarray(sent.power, float),
        iterations=jnp.asarray(sent.iterations, jnp.int32),
        converged=jnp.asarray(sent.converged),
    )


def _runs_to_its_end(beamformer: Any) -> bool:
    """Such a WMMSE stands for the best linear downlink, whatever the objective."""
    return isinstance(beamformer, WMMSE) and beamformer.iterations is None and beamformer.rule == "exact"
