"""Ways of serving users by name, and their checks."""

import functools
from typing import cast

from jaxpinch.engine import checks
from jaxpinch.engine.records import as_pytree, resolve
from jaxpinch.errors import InputError, warn
from jaxpinch.objectives.goal import Goal
from .beamformer import Beamformer, traits_of
from .common_stream import Multicast, RateSplitting
from .linear import MRC, RZF, ZF, RandomBeams
from .noma import NOMA
from .table import scheme_for
from .time_sharing import TimeSharing
from .uplink import UplinkMMSE, UplinkSIC
from .waveguide_division import WaveguideDivision
from .wmmse import WMMSE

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


def resolve_beamformer(beamformer: str | Beamformer) -> Beamformer:
    return as_pytree(resolve("beamformer", beamformer, _WITH_DEFAULTS))


def check_serving(beamformer: Beamformer, goal: Goal, num_waveguides: int, num_users: int) -> None:
    """Refuse a combination that makes no sense, before any work."""
    goal.check(num_users)
    scheme = scheme_for(beamformer, goal.stated)
    scheme.check(num_waveguides, num_users, goal)
    if (traits := traits_of(beamformer)).converges and not scheme.keeps_own_powers:
        if not traits.holds_target and goal.objective.power_rule == "least":
            raise InputError("'min-power' is the least power for the target, so it cannot go with WMMSE(qos=False)")
        for name in ("tolerance", "max_iterations"):
            checks.warn_if_set(
                cast(WMMSE, beamformer), name, "here, as it belongs to the iteration for the plain sum rate"
            )


def check_unused(beamformer: Beamformer, sender: str) -> None:
    """For a method that does its own transmission. Only the default beamformer shows that none was chosen."""
    if not scheme_for(beamformer, None).wraps_beamformer:
        raise InputError(f"{sender} does its own transmission, so it cannot go with {beamformer!r}")
    if not checks.is_traced(beamformer) and beamformer != resolve_beamformer(DEFAULT_BEAMFORMER):
        warn(f"{sender} does its own transmission, so it ignores the beamformer {beamformer!r}")
