"""The registered tasks. A version's settings are spelled out here and never change; new ones make a new version."""

import dataclasses
from typing import Any

from jaxpinch.errors import InputError, unknown_name
from jaxpinch.files.validation import Settings
from jaxpinch.placement.rollout import Motion
from jaxpinch.scene import RandomLayout, RandomWaypoint, System
from .environment import Env
from .mobile_environment import MobileEnv
from .rewards import PenalizedSumRate

_SYSTEM_V0 = System(4, 30.0, 20.0, 2.5, 28e9, 1.4, power_dbm=30.0, noise_dbm=-120.0, target_rate=0.5)
_ENV_V0: Settings = {
    "num_users": 4,
    "layout": RandomLayout(4, 1.0),
    "beamformer": "wmmse",
    "reward": PenalizedSumRate(10.0, 0.01),
}
_MOTION_V0 = Motion(RandomWaypoint(1.0), steps=50, step_s=0.2, antenna_speed_m_per_s=2.0)

TASKS: dict[str, tuple[type[Env], Settings]] = {
    "jaxpinch/Placement-v0": (Env, _ENV_V0 | {"system": _SYSTEM_V0}),
    "jaxpinch/Mobile-v0": (MobileEnv, _ENV_V0 | {"system": _SYSTEM_V0, "motion": _MOTION_V0}),
}


def make_task(name: str, **settings: Any) -> Env:
    """A task with some settings changed: those of its environment, or by their bare names its system's and motion's."""
    kind, fields = TASKS[name]
    fields = fields | {key: settings.pop(key) for key in _names(kind) if key in settings}
    known = _names(kind)
    for part, record in (("system", System), ("motion", Motion)):
        if part in fields:
            if not isinstance(fields[part], record):
                raise InputError(f"{part} must be a jaxpinch.{record.__name__}, got {type(fields[part]).__name__}")
            known += _names(record)
            changes = {key: settings.pop(key) for key in _names(record) if key in settings}
            fields[part] = fields[part].replace(**changes) if changes else fields[part]
    if settings:
        raise unknown_name(f"setting of {name}", next(iter(settings)), known)
    return kind(**fields)


def _names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]
