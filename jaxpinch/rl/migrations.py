"""How earlier releases described a run in its checkpoint, so that it still resumes."""

import functools
from collections.abc import Callable, Mapping
from pathlib import Path

from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import Opaque
from jaxpinch.errors import warn
from jaxpinch.scene import RandomWaypoint
from .environment import Env
from .mobile_environment import MobileEnv

DERIVED_SINCE_0_3 = ("_rounding", "fence", "kept_indoors")
"""Until then, the fields that a record works out for itself counted as settings."""


def identity_as_stored(stored: Mapping[str, object], env: Env, identity: Callable[..., str]) -> str:
    """What the release that wrote this header would have made of the run. Each added a key to it."""
    if "numerics" in stored:
        return identity(env)
    if isinstance(env, MobileEnv) and type(env.motion.mobility) is RandomWaypoint:
        mobility = env.motion.mobility.replace_unchecked(indoors=None, fence=None)
        env = env.replace_unchecked(motion=env.motion.replace_unchecked(mobility=mobility))
    identity = functools.partial(identity, env, counts=lambda field: field.name not in DERIVED_SINCE_0_3)
    return identity() if "own_code" in stored else identity(_as_in_0_1)


def warn_of_old_rewards(path: Path, stored: Mapping[str, object], env: Env) -> None:
    if "own_code" not in stored and isinstance(env.beamformer, WMMSE) and env.beamformer.iterations is None:
        warn(f"{path} is from jaxpinch 0.1, whose WMMSE gave lower rewards in some drops; delete it to train anew")


def _as_in_0_1(value: object) -> object:
    """A user's callable went by its name and its attributes."""
    if not isinstance(value, Opaque):
        return str(getattr(value, "__qualname__", value))
    described = (value.target, tuple(getattr(value.target, "__dict__", {}).items()))
    try:
        hash(described)
    except TypeError:
        return "_Opaquetargetas_pytree.<locals>.<lambda>"
    return "_Opaquetarget", described
